"""The wild bootstrap's multipliers, and the ends of an interval from its draws.

For a statistic that is linear in the embedding, such as a mean, the interval tends with the
number of resamples to Student's, with the leverage-corrected (HC2) standard error.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LEAST_KEPT = 1e-4
_MOST_FREEDOM = 200


@jax.jit
def residual_weights(rows: jax.Array, kept: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """How each prediction draws on the residuals.

    Args:
        rows: ``(k, n)``, the weights of the predictions.
        kept: ``(n,)``, the share of each response's variance that its residual keeps.

    Returns:
        The residuals' ``(k, n)`` weights; the degrees of freedom of each prediction's variance,
        as a lower bound on Satterthwaite's; and whether it leans on responses with no residual.
    """
    rows = jnp.nan_to_num(rows)
    seen = kept > _LEAST_KEPT
    inflation = jnp.where(seen, 1 / jnp.maximum(kept, _LEAST_KEPT), 0)
    shares = rows**2 / jnp.sum(rows**2, axis=1, keepdims=True)
    freedom = 1 / jnp.sum(shares**2 * inflation, axis=1)
    freedom = jnp.clip(jnp.nan_to_num(freedom), 1, len(kept))
    return rows * jnp.sqrt(inflation), freedom, jnp.sum(shares * ~seen, axis=1) > 0.01


@jax.jit(static_argnames=("resamples", "shape"))
def draw_multipliers(
    key: jax.Array, weights: jax.Array, freedom: jax.Array, resamples: int, shape: tuple[int, int]
) -> jax.Array:
    """``(*shape, n)`` multivariate Student multipliers. The first row is 0: the fit itself."""
    normal = jax.random.normal(key, (resamples, len(weights)))
    # Without this scale, intervals would treat the residuals' size as known, and be too short.
    scale = _student_scales(jnp.minimum(freedom, _MOST_FREEDOM), resamples)[:, None]
    padding = (1, math.prod(shape) - resamples - 1), (0, 0)
    return jnp.pad(normal * scale * weights, padding).reshape(*shape, -1)


@jax.jit(static_argnames=("resamples", "level", "simultaneous"))
def interval_ends(
    draws: Any, estimate: Any, resamples: int, level: float, simultaneous: bool
) -> tuple[Any, Any, jax.Array]:
    """The lower and upper ends around ``estimate``, and the number of draws that are not finite.

    ``draws`` has the two leading axes of `draw_multipliers`. Deviations are taken within the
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
        low, high = _keep_natural_limits(low, high, jnp.concatenate([table, point[None]]))

    def unravel(ends: jax.Array) -> Any:
        starts = [sum(leaf.size for leaf in leaves[:k]) for k in range(1, len(leaves))]
        parts = zip(jnp.split(ends, starts), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in parts])

    return unravel(low), unravel(high), jnp.sum(~finite.all(axis=1))


def _student_scales(freedom: jax.Array, count: int) -> jax.Array:
    """Evenly spaced quantiles of ``sqrt(freedom / χ²)``, by quadrature over its logarithm.

    They add less noise than random draws, and JAX's sampler of χ² takes seconds to compile.
    """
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
