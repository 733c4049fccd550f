"""The correlation matrix of a Gaussian copula, from the ranks of points with masses."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.backends import map_costly
from cwb.transport import atoms, clouds, sorting
from cwb.transport.line import cumulative
from cwb.transport.matrices import root
from cwb.transport.slicing import unit_rows


@jax.jit
def correlations(
    points: Float[Array, "n m d"], masses: Float[Array, "n m"]
) -> Float[Array, "n d d"]:
    """The normal scores' correlations, less the weakening that ties cause.

    A score is the mean of a normal variable over the levels that its value spans. Ties leave it a
    share of the variance that it would have had, and to first order they multiply a covariance by
    both variables' shares. A constant variable is independent of the rest.
    """

    def of_one(item: tuple) -> Array:
        points, masses = item
        scores, kept = jax.vmap(_normal_scores, (1, None))(points, masses)
        standard = unit_rows(scores * jnp.sqrt(jnp.where(masses > 0, masses, 1)) * (masses > 0))
        latent = standard * jax.lax.rsqrt(jnp.where(kept > 0, kept, 1))[:, None]
        return jnp.where(jnp.eye(len(kept), dtype=bool), 1, matmul(latent, latent.T).clip(-1, 1))

    # Pairs are corrected one by one, so together they may not be positive semidefinite.
    factors = jax.vmap(unit_rows)(root(map_costly(of_one, (points, masses), points[0].size)))
    return clouds.scatter(factors.mT, jnp.ones(factors.shape[:2]))


def _normal_scores(values: Array, masses: Array) -> tuple[Array, Array]:
    """The scores, and their variance as a share of that which they would have without ties."""
    scores = _normal_means(*atoms.level_spans(values, masses))
    ordered = masses[sorting.order(values)]
    cdf = cumulative(ordered)
    untied = matmul(ordered, _normal_means(cdf[:-1], cdf[1:]) ** 2)
    return scores, matmul(masses, scores**2) / jnp.where(untied > 0, untied, 1)


def _normal_means(low: Array, high: Array) -> Array:
    """The mean of the normal quantile function between two levels."""
    eps = jnp.finfo(low.dtype).eps

    def quantile(level: Array) -> Array:
        return ndtri(level.clip(eps, 1 - eps))

    def height(level: Array) -> Array:
        return jnp.where((level > 0) & (level < 1), norm.pdf(quantile(level)), 0)

    # Over a narrow span the difference would be mostly rounding.
    is_wide = high - low > eps**0.5
    mean = (height(low) - height(high)) / jnp.where(is_wide, high - low, 1)
    return jnp.where(is_wide, mean, quantile((low + high) / 2))
