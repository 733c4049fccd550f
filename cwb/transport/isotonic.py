"""The projection of a function onto the non-decreasing ones."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


@jax.custom_jvp
def isotonic(
    rows: Float[Array, "k m"], widths: Float[Array, " m"]
) -> tuple[Float[Array, "k m"], Float[Array, " k"]]:
    """Weighted isotonic regression of each row, and the share of levels that it pooled."""
    return _project_rows(rows, widths)


@isotonic.defjvp
def _isotonic_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The projection is locally linear: it averages over each pooled block."""
    rows, widths = primals
    pooled, folded = isotonic(rows, widths)
    blocks = _blocks(rows, pooled)

    def average(row: jax.Array, block: jax.Array) -> jax.Array:
        total = jax.ops.segment_sum(row * widths, block, len(row))[block]
        return total / jax.ops.segment_sum(widths, block, len(row))[block]

    return (pooled, folded), (jax.vmap(average)(tangents[0], blocks), jnp.zeros_like(folded))


def folded_levels(rows: Float[Array, "k m"], pooled: Float[Array, "k m"]) -> Bool[Array, "k m"]:
    """The levels whose share `isotonic` gives: those of blocks that moved by more than rounding."""
    rows, pooled = jax.lax.stop_gradient((rows, pooled))
    largest = jax.vmap(lambda row, block: jax.ops.segment_max(row, block, len(row))[block])
    return largest(abs(pooled - rows), _blocks(rows, pooled)) > _noise(rows)[:, None]


def sizeable_folds(
    rows: Float[Array, "k m"], pooled: Float[Array, "k m"], widths: Float[Array, " m"], least: float
) -> Bool[Array, "k m"]:
    """The levels of blocks that hold ``least`` of the mass, and moved by that share of the spread.

    Any negative weight makes many small dips in the quantiles of raw samples, which are no fold.
    """
    rows, pooled = jax.lax.stop_gradient((rows, pooled))
    blocks = _blocks(rows, pooled)
    total = jax.vmap(lambda row, block: jax.ops.segment_sum(row * widths, block, len(row))[block])
    mass, moved = total(jnp.ones_like(rows), blocks), total((pooled - rows) ** 2, blocks)
    deviations = pooled - pooled[:, :1]
    deviations -= (widths * deviations).sum(axis=1, keepdims=True)
    variance = (widths * deviations**2).sum(axis=1, keepdims=True)
    return (mass >= least) & (moved > mass * (least**2 * variance + _noise(rows)[:, None] ** 2))


def _blocks(rows: jax.Array, pooled: jax.Array) -> jax.Array:
    """The number of each level's block."""
    changed = pooled != rows
    joined = (pooled[:, 1:] == pooled[:, :-1]) & (changed[:, 1:] | changed[:, :-1])
    return jnp.pad(jnp.cumsum(~joined, axis=1), ((0, 0), (1, 0)))


def _noise(rows: jax.Array) -> jax.Array:
    """Pooling that only mends rounding is no fold."""
    return 16 * jnp.finfo(rows.dtype).eps * jnp.abs(rows).max(axis=-1)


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
    noise = _noise(row)

    def fill(index: jax.Array, state: tuple) -> tuple:
        pooled, depth, shift, folded = state
        mean, weight, end = read(stack, depth)
        shift, closes = jnp.maximum(shift, jnp.abs(mean - read(row, index))), end == index + 1
        folded += jnp.where(closes & (shift > noise), weight, 0)
        return write(pooled, mean, index), depth + closes, jnp.where(closes, 0, shift), folded

    zero = jnp.zeros((), row.dtype)
    pooled, _, _, folded = jax.lax.fori_loop(0, size, fill, (jnp.zeros_like(row), one, zero, zero))
    return pooled, jnp.minimum(folded, 1)
