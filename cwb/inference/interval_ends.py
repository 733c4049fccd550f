"""The ends of an interval, or of a simultaneous band, from a statistic's bootstrap draws.

For a statistic that is linear in the embedding, such as a mean, the interval tends with the
number of resamples to Student's, with the leverage-corrected (HC2) standard error.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from cwb.compiling import compiled


@compiled("shape")
def in_batches(draws: jax.Array, shape: tuple[int, int]) -> jax.Array:
    """Reshape the draws into batches of this ``shape``, after a zero draw for the fit itself."""
    padding = [(1, math.prod(shape) - len(draws) - 1)] + [(0, 0)] * (draws.ndim - 1)
    return jnp.pad(draws, padding).reshape(*shape, *draws.shape[1:])


@compiled("resamples", "level", "simultaneous", "has_limits")
def interval_ends(
    draws: PyTree,
    estimate: PyTree,
    resamples: int,
    level: float,
    simultaneous: bool,
    has_limits: bool,
) -> tuple[PyTree, PyTree, jax.Array]:
    """The lower and upper ends around ``estimate``, and the number of draws that are not finite.

    ``draws`` has the two leading axes of `in_batches`. Deviations are taken within the
    embedding, whose small offset from the fit's own solver then drops out.
    """
    leaves, structure = jax.tree.flatten(estimate)
    point = jnp.concatenate([leaf.ravel() for leaf in leaves])
    table = jnp.concatenate(
        [leaf.reshape(math.prod(leaf.shape[:2]), -1) for leaf in jax.tree.leaves(draws)], axis=1
    )[: resamples + 1]
    deviations = table[1:] - table[0]
    finite = jnp.isfinite(deviations)
    outside = (1 - level) * (resamples + 1) + 1e-9
    if simultaneous:
        reach = _band(deviations, finite, table[0], math.floor(outside))
        low, high = point - reach, point + reach
    else:
        tail = math.floor(outside / 2)
        low = point - _largest(jnp.where(finite, -deviations, jnp.inf).T, tail)
        high = point + _largest(jnp.where(finite, deviations, jnp.inf).T, tail)
    if has_limits and not simultaneous:
        low, high = _keep_natural_limits(low, high, jnp.concatenate([table, point[None]]))

    def unravel(ends: jax.Array) -> PyTree:
        starts = [sum(leaf.size for leaf in leaves[:k]) for k in range(1, len(leaves))]
        parts = zip(jnp.split(ends, starts), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in parts])

    return unravel(low), unravel(high), jnp.sum(~finite.all(axis=1))


def _largest(values: jax.Array, place: int) -> jax.Array:
    """The ``place``-th largest value along the last axis."""
    return jax.lax.top_k(values, place)[0].min(axis=-1)


def _band(deviations: jax.Array, finite: jax.Array, centre: jax.Array, outside: int) -> jax.Array:
    """A band's half-widths: the multiple of each entry's spread that ``outside`` draws reach."""
    sizes = jnp.where(finite, jnp.abs(deviations), 0)
    # Floor each spread at rounding error, so that a constant entry cannot set the band's width.
    spread = jnp.maximum(sizes.mean(axis=0), 4 * jnp.finfo(sizes.dtype).eps * jnp.abs(centre))
    ratios = jnp.where(finite, sizes / jnp.where(spread > 0, spread, 1), jnp.inf)
    return jnp.where(spread > 0, spread * _largest(ratios.max(axis=1), outside), 0)


def _keep_natural_limits(
    low: jax.Array, high: jax.Array, draws: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Clip the interval at -1, 0 or 1 if no draw passes that limit, as for a probability."""
    for floor in (-1, 0):
        low = jnp.where((draws >= floor).all(axis=0), jnp.maximum(low, floor), low)
    return low, jnp.where((draws <= 1).all(axis=0), jnp.minimum(high, 1), high)
