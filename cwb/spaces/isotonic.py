"""Exact barycenters and distances of quantile functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import matmul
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
    return _project_rows(rows, widths)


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


@jax.custom_batching.custom_vmap
def _project_rows(rows: jax.Array, widths: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Pool the rows that need it, one after another."""

    def unchanged(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        return rows, jnp.zeros_like(rows[..., 0])

    def pool(row: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _pool_adjacent_violators(row, widths)

    def each_row(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.lax.map(
            lambda item: jax.lax.cond(item[0], pool, unchanged, item[1]), (falls, rows)
        )

    falls = (rows[:, 1:] < rows[:, :-1]).any(axis=1)
    return jax.lax.cond(falls.any(), each_row, unchanged, rows)


@_project_rows.def_vmap
def _project_batch(_: int, __: list[bool], rows: jax.Array, widths: jax.Array) -> tuple:
    """A batch is only more rows. In lockstep, every row would copy its stack at every trip."""
    pooled, folded = _project_rows(rows.reshape(-1, rows.shape[-1]), widths)
    return (pooled.reshape(rows.shape), folded.reshape(rows.shape[:-1])), (True, True)


def _pool_adjacent_violators(row: jax.Array, widths: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One pass with a stack of blocks: each trip merges the top with a neighbour, or moves on.

    Each trip touches a few numbers, and writes the stack before it reads it. XLA then compiles the
    whole loop to one kernel, which is fifty times faster than a loop that it interprets.
    """
    size = len(row)
    read = functools.partial(
        jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )
    write = functools.partial(
        jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False
    )
    # A block is its mean, its weight and the index at which it ends.
    singles = jnp.stack([row, widths, jnp.arange(1, size + 1, dtype=row.dtype)], axis=1)
    singles = jnp.pad(singles, ((0, 1), (0, 0)), constant_values=jnp.inf)

    def trip(state: tuple) -> tuple:
        stack, depth, following, top, below = state
        sinks = below[0] > top[0]
        left, right = jnp.where(sinks, below, top), jnp.where(sinks, top, read(singles, following))
        merge, weight = left[0] > right[0], left[1] + right[1]
        merged = jnp.stack([left[0] + (right[0] - left[0]) * (right[1] / weight), weight, right[2]])
        stack = write(stack, top, depth)
        depth += (~merge).astype(depth.dtype) - sinks
        top = jnp.where(merge, merged, right)
        return stack, depth, following + ~sinks, top, read(stack, depth - 1)

    # Infinite blocks at the bottom of the stack and the end of the row merge with nothing.
    stack, one = jnp.full((size + 1, 3), -jnp.inf, row.dtype), jnp.int32(1)
    state = (stack, one, one, singles[0], stack[0])
    stack = jax.lax.while_loop(lambda state: state[2] <= size, trip, state)[0]
    # Pooling that only mends rounding is no fold.
    noise = 16 * jnp.finfo(row.dtype).eps * jnp.abs(row).max()

    def fill(index: jax.Array, state: tuple) -> tuple:
        pooled, depth, shift, folded = state
        mean, weight, end = read(stack, depth)
        shift, closes = jnp.maximum(shift, jnp.abs(mean - read(row, index))), end == index + 1
        folded += jnp.where(closes & (shift > noise), weight, 0)
        return write(pooled, mean, index), depth + closes, jnp.where(closes, 0, shift), folded

    zero = jnp.zeros((), row.dtype)
    pooled, _, _, folded = jax.lax.fori_loop(0, size, fill, (jnp.zeros_like(row), one, zero, zero))
    return pooled, jnp.minimum(folded, 1)


def squared_distance(a: Quantiles, b: Quantiles) -> Result:
    """The squared L² distance of two quantile functions, on the cells common to their levels."""
    edges_a, edges_b = cell_edges(a.levels), cell_edges(b.levels)
    edges = np.union1d(edges_a, edges_b)
    if np.array_equal(edges_a, edges_b):
        gap = a.values - b.values
    else:
        in_a, in_b = (np.searchsorted(e, edges[:-1], side="right") - 1 for e in (edges_a, edges_b))
        gap = a.values[in_a] - b.values[in_b]
    # The second pass takes up the rounding of a long sum.
    rough = (gap**2 * np.diff(edges)).sum()
    return closed_form(rough + ((gap**2 - rough) * np.diff(edges)).sum())


def transport_map(a: Quantiles, b: Quantiles) -> Result:
    """Where each of ``a``'s values goes: to ``b``'s quantile at the same level."""
    return closed_form(b.values if a._levels == b._levels else b.to_quantiles(a.levels).values)
