"""Exact barycenters and distances of quantile functions."""

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import matmul, when
from cwb.result import Result, closed_form
from cwb.spaces.base import with_leaves
from cwb.spaces.quantiles import Quantiles, cell_edges, cell_widths


def barycenters(y: Quantiles, weights: jax.Array) -> Result:
    """The weighted means ``(k, m)`` of the quantile functions, made valid by `project`."""
    # Measured from one value, rounding in the weights' sum does not multiply a large offset.
    origin = jax.lax.stop_gradient(y.values[0, len(y.levels) // 2])
    return project(y, matmul(weights, y.values - origin), origin)


def project(like: Quantiles, rows: jax.Array, origin: jax.Array) -> Result:
    """The non-decreasing functions within the bounds that are nearest to ``origin + rows``."""
    widths = jnp.asarray(cell_widths(like.levels), rows.dtype)
    monotone, folded = isotonic(rows, widths)
    values = origin + monotone
    if like.lower is None and like.upper is None:
        return closed_form(with_leaves(like, values), folded.shape, folded=folded)
    low, high = like.support
    slack = 8 * jnp.finfo(rows.dtype).eps * (jnp.abs(origin) + jnp.abs(monotone))
    edge = matmul((values < low - slack) | (values > high + slack), widths)
    clipped = with_leaves(like, jnp.clip(values, low, high))
    return closed_form(clipped, folded.shape, folded=folded, edge=edge)


@jax.custom_jvp
def isotonic(rows: jax.Array, widths: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Weighted isotonic regression of each row, and the share of levels that it pooled."""

    def pool_rows() -> tuple[jax.Array, jax.Array]:
        pooled = jax.lax.map(lambda row: _pool_adjacent_violators(row, widths), rows)
        # Pooling that only mends rounding is no fold. A block's middle level may stay put.
        noise = 16 * jnp.finfo(rows.dtype).eps * jnp.abs(rows).max(axis=1, keepdims=True)
        moved = jnp.pad(jnp.abs(pooled - rows) > noise, ((0, 0), (1, 1)))
        return pooled, matmul(moved[:, 1:-1] | (moved[:, :-2] & moved[:, 2:]), widths)

    return when((rows[:, 1:] < rows[:, :-1]).any(), pool_rows, (rows, jnp.zeros_like(rows[:, 0])))


@isotonic.defjvp
def _isotonic_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The projection is locally linear: it averages over each pooled block."""
    rows, widths = primals
    pooled, folded = isotonic(rows, widths)
    changed = pooled != rows
    joined = (pooled[:, 1:] == pooled[:, :-1]) & (changed[:, 1:] | changed[:, :-1])
    blocks = jnp.pad(jnp.cumsum(~joined, axis=1), ((0, 0), (1, 0)))

    def average(row: jax.Array, block: jax.Array) -> jax.Array:
        total = jax.ops.segment_sum(row * widths, block, len(row))[block]
        return total / jax.ops.segment_sum(widths, block, len(row))[block]

    return (pooled, folded), (jax.vmap(average)(tangents[0], blocks), jnp.zeros_like(folded))


def _pool_adjacent_violators(row: jax.Array, widths: jax.Array) -> jax.Array:
    """One pass with a stack of blocks: each trip either merges the top two or opens a new one."""
    size = len(row)

    def trip(state: tuple) -> tuple:
        stack, depth, following, (mean, weight, start) = state
        below_mean, below_weight, below_start = stack[depth - 1]
        merge = below_mean > mean
        total = below_weight + weight
        merged = (below_mean + (mean - below_mean) * (weight / total), total, below_start)
        index = jnp.minimum(following, size - 1)
        opened = (row[index], widths[index], following.astype(row.dtype))
        stack = stack.at[depth].set(jnp.stack([mean, weight, start]), mode="promise_in_bounds")
        top = jax.tree.map(lambda a, b: jnp.where(merge, a, b), merged, opened)
        return stack, depth + jnp.where(merge, -1, 1), following + ~merge, top

    # The bottom of the stack is a block that nothing merges with.
    stack = jnp.full((size + 1, 3), -jnp.inf, row.dtype)
    first = (row[0], widths[0], jnp.zeros((), row.dtype))
    stack, depth, _, _ = jax.lax.while_loop(
        lambda state: state[2] <= size, trip, (stack, jnp.int32(1), jnp.int32(1), first)
    )
    starts = jnp.where(jnp.arange(1, size + 1) < depth, stack[1:, 2].astype(jnp.int32), size)
    return jax.lax.cummax(jnp.full_like(row, -jnp.inf).at[starts].set(stack[1:, 0], mode="drop"))


def squared_distance(a: Quantiles, b: Quantiles) -> Result:
    """The squared L² distance of two quantile functions, on the cells common to their levels."""
    edges_a, edges_b = cell_edges(a.levels), cell_edges(b.levels)
    edges = np.union1d(edges_a, edges_b)
    if np.array_equal(edges_a, edges_b):
        gap = a.values - b.values
    else:
        in_a, in_b = (np.searchsorted(e, edges[:-1], side="right") - 1 for e in (edges_a, edges_b))
        gap = a.values[in_a] - b.values[in_b]
    return closed_form((gap**2 * np.diff(edges)).sum())


def transport_map(a: Quantiles, b: Quantiles) -> Result:
    """Where each of ``a``'s values goes: to ``b``'s quantile at the same level."""
    return closed_form(b.values if a._levels == b._levels else b.to_quantiles(a.levels).values)
