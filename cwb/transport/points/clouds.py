"""Moments and smoothed densities of points with masses that sum to 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, einsum, matmul, namespace
from cwb.backends import batch_size
from cwb.compiling import compiled
from cwb.transport.numerics.matrices import cholesky


def heaviest(points: Float[AnyArray, "... m d"], masses: Float[AnyArray, "... m"]) -> AnyArray:
    """The first point of the greatest mass, ``(..., 1, d)``."""
    xp = namespace(points, masses)
    position = xp.asarray(masses).argmax(axis=-1)
    return xp.take_along_axis(xp.asarray(points), position[..., None, None], axis=-2)


def without_padding(points: Float[Array, "... m d"], masses: Float[Array, "... m"]) -> Array:
    """The points, with those of no mass moved onto one that has some."""
    return jnp.where(masses[..., None] == 0, heaviest(points, masses), points)


def centred(
    points: Float[Array, "... m d"], masses: Float[Array, "... m"]
) -> tuple[Float[Array, "... d"], Float[Array, "... m d"]]:
    """The mean, and the points less it."""
    # Measured from one of the points, so that a constant variable has exactly no spread.
    origin = jax.lax.stop_gradient(heaviest(points, masses))
    offset = einsum("...m,...md->...d", masses, points - origin)
    return origin[..., 0, :] + offset, points - origin - offset[..., None, :]


def scatter(
    deviations: Float[Array, "... m d"], masses: Float[Array, "... m"]
) -> Float[Array, "... d d"]:
    """The covariance of centred points."""
    return matmul((masses[..., None] * deviations).mT, deviations)


def kernel_share(masses: Float[AnyArray, "... m"], dimension: int) -> Float[AnyArray, "..."]:
    """Scott's rule: a kernel's covariance as a share of the points' own."""
    return (masses**2).sum(axis=-1) ** (2 / (dimension + 4))


@compiled()
def kernel_density(
    points: Float[Array, "m d"], masses: Float[Array, " m"], at: Float[Array, "k d"]
) -> Float[Array, " k"]:
    """The Gaussian kernel estimate by Scott's rule; NaN if the covariance is singular."""
    dimension = points.shape[1]
    mean, deviations = centred(points, masses)
    lower = cholesky(kernel_share(masses, dimension) * scatter(deviations, masses))
    white, queries = (
        jax.scipy.linalg.solve_triangular(lower, each.T, lower=True).T
        for each in (deviations, at - mean)
    )
    log_volume = jnp.log(np.sqrt(2 * np.pi) * jnp.diag(lower)).sum()

    def height(query: jax.Array) -> jax.Array:
        return matmul(jnp.exp(-((white - query) ** 2).sum(axis=1) / 2 - log_volume), masses)

    return jax.lax.map(height, queries, batch_size=batch_size(points.size))
