"""The normal distribution's density, and the probability of a box."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from cwb.compiling import compiled
from cwb.transport.numerics.matrices import cholesky, symmetric


@compiled()
def log_density(means: jax.Array, covariances: jax.Array, points: jax.Array) -> jax.Array:
    """For each of a batch of Gaussians, at each of the ``points`` ``(..., d)``."""
    dimension = means.shape[-1]
    lower, points_by_axis = cholesky(covariances)[..., None], points.reshape(-1, dimension).T
    white: list[jax.Array] = []
    total = jnp.zeros(())
    for k in range(dimension):
        expected = means[..., k, None] + sum(lower[..., k, j, :] * white[j] for j in range(k))
        white.append((points_by_axis[k] - expected) / lower[..., k, k, :])
        total -= white[k] ** 2 / 2 + jnp.log(np.sqrt(2 * np.pi) * lower[..., k, k, :])
    return total.reshape(means.shape[:-1] + points.shape[:-1])


@compiled()
def box_probability(mean: jax.Array, covariance: jax.Array, box: jax.Array) -> jax.Array:
    """Genz's method: each variable is integrated given those before it, over Sobol points."""
    from scipy.stats import qmc

    dimension, count = len(mean), 2**13
    uniform = qmc.Sobol(dimension, scramble=False).random(count) + 0.5 / count
    eps = jnp.finfo(covariance.dtype).eps
    ridge = 4 * eps * jnp.diag(covariance) + jnp.finfo(covariance.dtype).tiny ** 0.5
    lower = cholesky(symmetric(covariance) + jnp.diag(ridge))
    bounded = jnp.isfinite(box)
    box = jnp.where(bounded, box - mean[:, None], 0)
    probability, shift = jnp.ones(count), jnp.zeros((dimension, count))
    for k in range(dimension):
        ends = ndtr((box[k, :, None] - shift[k]) / lower[k, k])
        low, high = jnp.where(bounded[k, :, None], ends, jnp.array([[0.0], [1.0]]))
        probability *= high - low
        shift += lower[:, k, None] * ndtri((low + uniform[:, k] * (high - low)).clip(eps, 1 - eps))
    return probability.mean()
