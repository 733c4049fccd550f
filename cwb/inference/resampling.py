"""The wild bootstrap's multipliers, and the ends of an interval from its draws.

For a statistic that is linear in the embedding, such as a mean, the interval tends with the
number of resamples to Student's, with the leverage-corrected (HC2) standard error.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import matmul
from cwb.compiling import quick_jit
from cwb.inference.serial import SerialNoise
from cwb.inference.shuffling import for_each_number
from cwb.inference.sizes import LEAST_KEPT

# With fewer degrees of freedom Student's distribution has no variance.
FEW_DEGREES = 2.0
_MOST_FREEDOM = 200


@jax.jit
def residual_weights(
    rows: jax.Array, kept: jax.Array, variances: Any = 1.0
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """How each estimate draws on the residuals.

    Args:
        rows: ``(k, n)``, the estimates' weights.
        kept: ``(n,)``, the share of each response's variance that its residual keeps.
        variances: Those variances up to a factor, as the fit's weights have them.

    Returns:
        A factor for each residual; the degrees of freedom of each estimate's variance, as a lower
        bound on Satterthwaite's; and whether it leans on responses with no residual.
    """
    seen = kept > LEAST_KEPT
    inflation = jnp.where(seen, 1 / jnp.maximum(kept, LEAST_KEPT), 0)
    parts = jnp.nan_to_num(rows) ** 2 * variances
    total = parts.sum(axis=1, keepdims=True)
    shares = parts / jnp.where(total > 0, total, 1)
    freedom = jnp.clip(1 / jnp.sum(shares**2 * inflation, axis=1), 1, len(kept))
    return jnp.sqrt(inflation), freedom, jnp.sum(shares * ~seen, axis=1) > 0.01


@quick_jit("resamples")
def independent_draws(key: jax.Array, weights: jax.Array, resamples: int) -> jax.Array:
    """``(resamples, k, n)`` normal multipliers of the residuals, for ``(k, n)`` weights."""
    return jax.random.normal(key, (resamples, weights.shape[1]))[:, None] * weights


@quick_jit("resamples")
def serial_draws(key: jax.Array, rows: jax.Array, noise: SerialNoise, resamples: int) -> jax.Array:
    """``(resamples, k, c)``: what fresh noise adds to each component, for ``(k, n)`` weights."""

    def draw(number: jax.Array) -> jax.Array:
        multipliers = jax.random.normal(jax.random.fold_in(key, number), (rows.shape[1], 1))
        return matmul(rows, noise.series(multipliers * noise.innovations, number))

    return for_each_number(draw, resamples, 4 * noise.innovations.size)


@jax.jit(static_argnames="shape")
def in_batches(draws: jax.Array, shape: tuple[int, int]) -> jax.Array:
    """Draws on two leading axes of this ``shape``. The first is 0: the fit itself."""
    padding = [(1, math.prod(shape) - len(draws) - 1)] + [(0, 0)] * (draws.ndim - 1)
    return jnp.pad(draws, padding).reshape(*shape, *draws.shape[1:])


@jax.jit(static_argnames=("resamples", "level", "simultaneous", "has_limits"))
def interval_ends(
    draws: Any, estimate: Any, resamples: int, level: float, simultaneous: bool, has_limits: bool
) -> tuple[Any, Any, jax.Array]:
    """The lower and upper ends around ``estimate``, and the number of draws that are not finite.

    ``draws`` has the two leading axes of `in_batches`. Deviations are taken within the
    embedding, so that its small offset from the fit's own solver drops out.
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

    def unravel(ends: jax.Array) -> Any:
        starts = [sum(leaf.size for leaf in leaves[:k]) for k in range(1, len(leaves))]
        parts = zip(jnp.split(ends, starts), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in parts])

    return unravel(low), unravel(high), jnp.sum(~finite.all(axis=1))


@quick_jit("count")
def student_scales(freedom: jax.Array, count: int) -> jax.Array:
    """Evenly spaced quantiles of ``sqrt(freedom / χ²)``, by quadrature over its logarithm.

    Without these, intervals would treat the residuals' size as known, and be too short. They add
    less noise than random draws, and JAX's sampler of χ² takes seconds to compile.
    """
    freedom = jnp.minimum(freedom, _MOST_FREEDOM)
    edges = np.linspace(-24, 4, 4097)
    middles = (edges[1:] + edges[:-1]) / 2
    below = jnp.cumsum(jax.nn.softmax(freedom / 2 * (middles - np.exp(middles))))
    return jnp.exp(-jnp.interp((np.arange(count) + 0.5) / count, below, edges[1:]) / 2)


def _largest(values: jax.Array, place: int) -> jax.Array:
    """The value that comes in this place from the top, along the last axis."""
    return jax.lax.top_k(values, place)[0].min(axis=-1)


def _band(deviations: jax.Array, finite: jax.Array, centre: jax.Array, outside: int) -> jax.Array:
    """Half-widths, in proportion to each entry's spread, that so many whole draws reach."""
    sizes = jnp.where(finite, jnp.abs(deviations), 0)
    # An entry that moves by rounding alone must not set the width of the others.
    spread = jnp.maximum(sizes.mean(axis=0), 4 * jnp.finfo(sizes.dtype).eps * jnp.abs(centre))
    ratios = jnp.where(finite, sizes / jnp.where(spread > 0, spread, 1), jnp.inf)
    return jnp.where(spread > 0, spread * _largest(ratios.max(axis=1), outside), 0)


def _keep_natural_limits(
    low: jax.Array, high: jax.Array, seen: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Keep the offset from carrying a probability, spread or correlation past its limits."""
    for floor in (-1, 0):
        low = jnp.where((seen >= floor).all(axis=0), jnp.maximum(low, floor), low)
    return low, jnp.where((seen <= 1).all(axis=0), jnp.minimum(high, 1), high)
