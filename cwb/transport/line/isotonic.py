"""The projection of a function onto the non-decreasing ones."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cwb.backends import by_backend
from cwb.transport.line.pooling import pool_adjacent_violators, split_blocks

_Rows = Float[Array, "k m"]


def isotonic(rows: _Rows, widths: Float[Array, " m"]) -> tuple[_Rows, Float[Array, " k"]]:
    """Weighted isotonic regression of each row, and the share of levels that it pooled."""
    pooled, is_folded = projection(rows, widths)
    return pooled, share_of(is_folded, widths)


def projection(rows: _Rows, widths: Float[Array, " m"]) -> tuple[_Rows, Bool[Array, "k m"]]:
    """The same regression, and the levels of the blocks that it moved by more than rounding."""
    pooled, moved = _pooled(rows, widths)
    return pooled, moved > _rounding(rows)


def sizeable_folds(
    rows: _Rows, pooled: _Rows, widths: Float[Array, " m"], least: float
) -> Bool[Array, "k m"]:
    """The levels of blocks that hold ``least`` of the mass, and moved by that share of the spread.

    Any negative weight makes many small dips in the quantiles of raw samples, which are no fold.
    """
    rows, pooled = jax.lax.stop_gradient((rows, pooled))
    blocks = _blocks(rows, pooled)
    mass, moved = _block_sums(widths, blocks), _block_sums(widths * (pooled - rows) ** 2, blocks)
    deviations = pooled - pooled[:, :1]
    deviations -= (widths * deviations).sum(axis=1, keepdims=True)
    variance = (widths * deviations**2).sum(axis=1, keepdims=True)
    return (mass >= least) & (moved > mass * (least**2 * variance + _rounding(rows) ** 2))


def share_of(flags: Bool[Array, "k m"], widths: Float[Array, " m"]) -> Float[Array, " k"]:
    return jnp.minimum((widths * flags).sum(axis=1), 1)


def _rounding(rows: _Rows) -> Float[Array, "k 1"]:
    return 16 * jnp.finfo(rows.dtype).eps * abs(rows).max(axis=1, keepdims=True)


def _blocks(rows: _Rows, pooled: _Rows) -> jax.Array:
    """The number of each level's block."""
    changed = pooled != rows
    joined = (pooled[:, 1:] == pooled[:, :-1]) & (changed[:, 1:] | changed[:, :-1])
    return jnp.pad(jnp.cumsum(~joined, axis=1), ((0, 0), (1, 0)))


def _block_sums(terms: Array, blocks: jax.Array) -> _Rows:
    """At each level, the sum over its block."""
    add = jax.vmap(lambda row, block: jnp.zeros_like(row).at[block].add(row)[block])
    return add(jnp.broadcast_to(terms, blocks.shape), blocks)


@jax.custom_jvp
def _pooled(rows: _Rows, widths: Float[Array, " m"]) -> tuple[_Rows, _Rows]:
    return _pool(rows, widths)


@_pooled.defjvp
def _pooled_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The projection is locally linear: it averages over each pooled block."""
    (rows, widths), (pooled, moved) = primals, _pooled(*primals)
    blocks = _blocks(rows, pooled)
    change = _block_sums(widths * tangents[0], blocks) / _block_sums(widths, blocks)
    return (pooled, moved), (change, jnp.zeros_like(moved))


@jax.custom_batching.custom_vmap
def _pool(rows: _Rows, widths: jax.Array) -> tuple[_Rows, _Rows]:
    # A new function each time, or JAX would keep its trace for every shape.
    return by_backend(
        rows, widths, cpu=functools.partial(_in_turn), accelerator=jax.vmap(split_blocks, (0, None))
    )


@_pool.def_vmap
def _pool_batch(_: int, __: list[bool], rows: jax.Array, widths: jax.Array) -> tuple:
    """A batch is only more rows. In lockstep, every row would copy its stack at every trip."""
    pooled, moved = _pool(rows.reshape(-1, rows.shape[-1]), widths)
    return (pooled.reshape(rows.shape), moved.reshape(rows.shape)), (True, True)


def _in_turn(rows: _Rows, widths: jax.Array) -> tuple[_Rows, _Rows]:
    """Pool the rows that need it, one after another."""

    def pool(row: jax.Array) -> tuple:
        falls = (row[1:] < row[:-1]).any()
        return jax.lax.cond(
            falls, lambda: pool_adjacent_violators(row, widths), lambda: (row, 0 * row)
        )

    return jax.lax.map(pool, rows)
