"""Points with the same ranks, whose covariance a few far values do not decide."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.transport.line import atoms
from cwb.transport.points import clouds
from cwb.transport.points.copulas import normal_scores

# In the spreads of `_fences`: 5.4 standard deviations of a normal variable.
_REACH = 8


def winsorised(points: Float[Array, "m d"], masses: Float[Array, " m"]) -> Float[Array, "m d"]:
    """Each centred variable, cut at far fences. One that lies within them is unchanged.

    Normal scores are mixed in by the share of the variance that was cut. That keeps the far values
    in order, and opens up the rest, which so long a tail squeezes together.
    """
    fixed = jax.lax.stop_gradient((points, masses))
    low, high = jax.vmap(_fences, (1, None))(*fixed)
    scores = jax.vmap(normal_scores, (1, None), 1)(*fixed)
    cut = clouds.centred(points.clip(low, high), masses)[1]
    whole, left = (matmul(fixed[1], jax.lax.stop_gradient(a) ** 2) for a in (points, cut))
    share = jnp.where(whole > 0, 1 - left / whole, 0)
    mixed = (cut + share * jnp.sqrt(left) * scores) / (1 + share)
    return clouds.centred(mixed, masses)[1]


def excess(points: Float[Array, "m d"], median: Float[Array, " d"]) -> Float[Array, " m"]:
    """Each point's distance from the median over twice that of the fences, or 1 if that is less."""
    even = jnp.full(len(points), 1 / len(points), points.dtype)
    reach = jax.vmap(_reach, (1, None))(points - median, even)
    return jnp.maximum((abs(points - median) / reach).max(axis=1) / 2, 1)


def _fences(values: Array, masses: Array) -> tuple[Array, Array]:
    median = atoms.median(values, masses)
    reach = _reach(values - median, masses)
    return median - reach, median + reach


def _reach(deviations: Array, masses: Array) -> Array:
    """The spread is a mean of roots, which neither an outlier nor an atom at the median upsets."""
    away = matmul(masses, (deviations != 0).astype(masses.dtype))
    spread = (matmul(masses, jnp.sqrt(abs(deviations))) / jnp.where(away > 0, away, 1)) ** 2
    return jnp.where(away > 0, _REACH * spread, jnp.inf)
