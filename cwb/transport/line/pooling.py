"""Isotonic regression in two forms: a loop over the levels, and a few rounds over all at once.

Each returns the projection, and at each level the farthest that a value of its block has moved.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def split_blocks(row: Float[Array, " m"], widths: Float[Array, " m"]) -> tuple[Array, Array]:
    """Start from one block, and split blocks until none can be.

    The projection is the slope of the convex hull of the row's integral. Each round cuts every
    block where that integral lies farthest below its chord, which is a corner of the hull. So the
    rounds number about the logarithm of the length, and a block that never falls is left alone.
    """
    places = jnp.arange(len(row))

    def ends_of(starts: Array) -> tuple[Array, Array]:
        closes = jnp.where(jnp.roll(starts, -1), places, len(row))
        return jax.lax.cummax(starts * places), jax.lax.cummin(closes, reverse=True)

    def split(state: tuple) -> tuple:
        starts, *_ = state
        first, last = ends_of(starts)
        falls = (row < jnp.roll(row, 1)) & ~starts
        terms = jnp.stack([widths * (row - row[first]), widths, falls.astype(row.dtype)])
        integral, mass, fallen = _running(jnp.add, terms, first)
        mean, is_pooled = integral[last] / mass[last], fallen[last] > 0
        depth = jnp.where(places < last, integral - mean * mass, 0)
        cuts = is_pooled & (depth < 0) & (depth == _running(jnp.minimum, depth, first)[last])
        return starts | jnp.roll(cuts, 1), jnp.where(is_pooled, row[first] + mean, row), cuts.any()

    start = jnp.zeros_like(row, bool).at[0].set(True), row, jnp.ones_like(row[0], bool)
    starts, pooled, _ = jax.lax.while_loop(lambda state: state[2], split, start)
    first, last = ends_of(starts)
    # Rounding may leave a block's mean a digit below the one before.
    return jax.lax.cummax(pooled), _running(jnp.maximum, abs(pooled - row), first)[last]


def _running(combine: Callable, values: Float[Array, "... m"], first: Array) -> Array:
    """A scan that starts anew at the ``first`` place of each block, by doubling its reach."""
    size = values.shape[-1]
    for reach in (2**power for power in range((size - 1).bit_length())):
        earlier = jnp.roll(values, reach, axis=-1)
        values = jnp.where(jnp.arange(size) - reach >= first, combine(values, earlier), values)
    return values


def pool_adjacent_violators(row: jax.Array, widths: jax.Array) -> tuple[Array, Array]:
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
    # A block is its mean, its weight, the index of its end, and its least and greatest values.
    singles = jnp.stack([row, widths, jnp.arange(1, size + 1, dtype=row.dtype), row, row], axis=1)
    singles = jnp.pad(singles, ((0, 1), (0, 0)), constant_values=jnp.inf)

    def trip(state: tuple) -> tuple:
        stack, depth, following, top, below = state
        sinks = below[0] > top[0]
        left, right = jnp.where(sinks, below, top), jnp.where(sinks, top, read(singles, following))
        merge, weight = left[0] > right[0], left[1] + right[1]
        mean = left[0] + (right[0] - left[0]) * (right[1] / weight)
        least, greatest = jnp.minimum(left[3], right[3]), jnp.maximum(left[4], right[4])
        merged = jnp.stack([mean, weight, right[2], least, greatest])
        stack = write(stack, top, depth)
        depth += (~merge).astype(depth.dtype) - sinks
        top = jnp.where(merge, merged, right)
        return stack, depth, following + ~sinks, top, read(stack, depth - 1)

    # Infinite blocks at the bottom of the stack and the end of the row merge with nothing.
    stack, one = jnp.full_like(singles, -jnp.inf), jnp.ones_like(row[0], jnp.int32)
    state = (stack, one, one, singles[0], stack[0])
    stack = jax.lax.while_loop(lambda state: state[2] <= size, trip, state)[0]

    def fill(depth: jax.Array, count: jax.Array) -> tuple:
        mean, _, end, least, greatest = read(stack, depth)
        return depth + (end == count), (mean, jnp.maximum(mean - least, greatest - mean))

    return jax.lax.scan(fill, one, singles[:-1, 2])[1]
