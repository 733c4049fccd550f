"""The projection of a function onto the non-decreasing ones."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cwb.backends import by_backend
from cwb.transport.line.pooling import pool_adjacent_violators, rounding, split_blocks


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
    return largest(abs(pooled - rows), _blocks(rows, pooled)) > rounding(rows)[:, None]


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
    return (mass >= least) & (moved > mass * (least**2 * variance + rounding(rows)[:, None] ** 2))


def _blocks(rows: jax.Array, pooled: jax.Array) -> jax.Array:
    """The number of each level's block."""
    changed = pooled != rows
    joined = (pooled[:, 1:] == pooled[:, :-1]) & (changed[:, 1:] | changed[:, :-1])
    return jnp.pad(jnp.cumsum(~joined, axis=1), ((0, 0), (1, 0)))


@jax.custom_batching.custom_vmap
def _project_rows(rows: jax.Array, widths: jax.Array) -> tuple[jax.Array, jax.Array]:
    return by_backend(rows, widths, cpu=_in_turn, accelerator=_at_once)


@_project_rows.def_vmap
def _project_batch(_: int, __: list[bool], rows: jax.Array, widths: jax.Array) -> tuple:
    """A batch is only more rows. In lockstep, every row would copy its stack at every trip."""
    pooled, folded = _project_rows(rows.reshape(-1, rows.shape[-1]), widths)
    return (pooled.reshape(rows.shape), folded.reshape(rows.shape[:-1])), (True, True)


_at_once = jax.jit(jax.vmap(split_blocks, (0, None)))


def _in_turn(rows: jax.Array, widths: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Pool the rows that need it, one after another."""

    def unchanged(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        return rows, jnp.zeros_like(rows[..., 0])

    def pool(row: jax.Array) -> tuple[jax.Array, jax.Array]:
        return pool_adjacent_violators(row, widths)

    def each_row(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.lax.map(
            lambda item: jax.lax.cond(item[0], pool, unchanged, item[1]), (falls, rows)
        )

    falls = (rows[:, 1:] < rows[:, :-1]).any(axis=1)
    return jax.lax.cond(falls.any(), each_row, unchanged, rows)
