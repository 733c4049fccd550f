"""The normal distribution's density, probabilities and draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc, ndtr, ndtri

from cwb.arrays import matmul
from cwb.compiling import compiled
from cwb.transport.gaussian.factors import pivoted
from cwb.transport.line.lorenz import of_mean
from cwb.transport.numerics.matrices import factor, least_eigenvalue, symmetric


def whitened(covariance: jax.Array, *deviations: jax.Array) -> tuple[jax.Array, ...]:
    """The logarithm of the peak density, NaN if singular, and each ``(k, d)`` array whitened."""
    own = pivoted(covariance)
    # A pivot is the largest entry of its column.
    pivots = jnp.where(own.used, abs(own.matrix).max(axis=0), jnp.nan)
    log_peak = -jnp.log(np.sqrt(2 * np.pi) * pivots).sum()
    return log_peak, *(matmul(rows, own.inverse.T) for rows in deviations)


@compiled()
def density(means: jax.Array, covariances: jax.Array, points: jax.Array) -> jax.Array:
    """For each of a batch of Gaussians, at each of the ``points`` ``(..., d)``."""
    return jnp.exp(_log_density(means, covariances, points))


@compiled()
def enclosing_mass(means: jax.Array, covariances: jax.Array, points: jax.Array) -> jax.Array:
    """The mass inside the ellipse through each point, by the χ² law of its squared radius."""

    def of_one(mean: jax.Array, covariance: jax.Array) -> jax.Array:
        log_peak, white = whitened(covariance, points.reshape(-1, len(mean)) - mean)
        return gammainc(len(mean) / 2, (white**2).sum(axis=1) / 2) + 0 * log_peak

    masses = jnp.vectorize(of_one, signature="(d),(d,d)->(k)")(means, covariances)
    return masses.reshape(means.shape[:-1] + points.shape[:-1])


@compiled()
def share(means: jax.Array, covariances: jax.Array, levels: jax.Array) -> jax.Array:
    """The share of one variable's total between two ``levels``."""
    low, high = jnp.exp(-(ndtri(levels) ** 2) / 2) / np.sqrt(2 * np.pi)
    surplus = jnp.sqrt(covariances[..., 0, 0]) * (low - high)
    return levels[1] - levels[0] + of_mean(surplus, means[..., 0])


def _log_density(means: jax.Array, covariances: jax.Array, points: jax.Array) -> jax.Array:
    def of_one(mean: jax.Array, covariance: jax.Array) -> jax.Array:
        log_peak, white = whitened(covariance, points.reshape(-1, len(mean)) - mean)
        return log_peak - (white**2).sum(axis=1) / 2

    logs = jnp.vectorize(of_one, signature="(d),(d,d)->(k)")(means, covariances)
    return logs.reshape(means.shape[:-1] + points.shape[:-1])


@compiled()
@functools.partial(jnp.vectorize, signature="(d),(d,d),(d,e)->()")
def box_probability(mean: jax.Array, covariance: jax.Array, box: jax.Array) -> jax.Array:
    """Genz's method: each variable is integrated given those before it, over Sobol points."""
    from scipy.stats import qmc

    dimension, count = len(mean), 2**13
    uniform = qmc.Sobol(dimension, scramble=False).random(count) + 0.5 / count
    eps = jnp.finfo(covariance.dtype).eps
    ridge = 4 * eps * jnp.diag(covariance) + jnp.finfo(covariance.dtype).tiny ** 0.5
    covariance = symmetric(covariance) + jnp.diag(ridge)
    bounded = jnp.isfinite(box)
    box = jnp.where(bounded, box - mean[:, None], 0)
    probability, shift = jnp.ones(count), jnp.zeros((dimension, count))
    for k in range(dimension):
        column = covariance[k] / jnp.sqrt(covariance[k, k])  # of Cholesky's factor
        covariance -= jnp.outer(column, column)
        ends = ndtr((box[k, :, None] - shift[k]) / column[k])
        low, high = jnp.where(bounded[k, :, None], ends, jnp.array([[0.0], [1.0]]))
        probability *= high - low
        shift += column[:, None] * ndtri((low + uniform[:, k] * (high - low)).clip(eps, 1 - eps))
    return probability.mean()


@compiled("count")
def sample(means: jax.Array, covariances: jax.Array, key: jax.Array, count: int) -> jax.Array:
    """Independent draws, ``(..., count, d)``."""
    noise = jax.random.normal(key, (*means.shape[:-1], count, means.shape[-1]))
    return means[..., None, :] + matmul(noise, factor(covariances).mT)


@compiled()
def cell_probabilities(
    means: jax.Array, covariances: jax.Array, centre: jax.Array, spacing: jax.Array, mask: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The probabilities of a grid's cells within its ``mask``, and the same with a peak of 1."""
    cells = np.moveaxis(np.indices(mask.shape), 0, -1) - (np.array(mask.shape) - 1) / 2
    covariances = covariances / spacing / spacing[:, None]
    # A grid cannot hold a direction much thinner than a cell, so such items are widened.
    thinnest = least_eigenvalue(covariances)[..., None, None]
    covariances += jnp.maximum(1 / 12 - thinnest, 0) * jnp.eye(mask.ndim)
    logs = jnp.where(mask, _log_density((means - centre) / spacing, covariances, cells), -jnp.inf)
    peak = logs.max(axis=tuple(range(-mask.ndim, 0)), keepdims=True)
    return jnp.exp(logs), jnp.exp(logs - peak)
