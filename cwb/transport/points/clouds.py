"""Moments, densities, probabilities and draws of points with masses that sum to 1.

The moments are written for NumPy and JAX alike.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, matmul, namespace
from cwb.backends import batch_size
from cwb.compiling import compiled, numpy_if_concrete
from cwb.transport.gaussian.probabilities import whitened


def heaviest(points: Float[AnyArray, "... m d"], masses: Float[AnyArray, "... m"]) -> AnyArray:
    """The first point of the greatest mass, ``(..., 1, d)``."""
    xp = namespace(points, masses)
    position = xp.asarray(masses).argmax(axis=-1)
    return xp.take_along_axis(xp.asarray(points), position[..., None, None], axis=-2)


def without_padding(points: Float[Array, "... m d"], masses: Float[Array, "... m"]) -> Array:
    """The points, with those of no mass moved onto one that has some."""
    return jnp.where(masses[..., None] == 0, heaviest(points, masses), points)


@jax.default_matmul_precision("highest")
def centred(
    points: Float[AnyArray, "... m d"], masses: Float[AnyArray, "... m"]
) -> tuple[Float[AnyArray, "... d"], Float[AnyArray, "... m d"]]:
    """The mean, and the points less it."""
    # Measured from one of the points, so that a constant variable has exactly no spread.
    origin = heaviest(points, masses)
    offset = masses[..., None, :] @ (points - origin)
    return (origin + offset)[..., 0, :], points - origin - offset


def less_mean(points: Float[Array, "... m d"]) -> Float[Array, "... m d"]:
    """The deviations of `centred`, for equal masses."""
    points -= points[..., :1, :]
    return points - points.mean(axis=-2, keepdims=True)


@jax.default_matmul_precision("highest")
def scatter(deviations: Float[AnyArray, "... m d"], masses: Float[AnyArray, "... m"]) -> AnyArray:
    """The covariance of centred points, ``(..., d, d)``."""
    return (masses[..., None] * deviations).mT @ deviations


def kernel_share(masses: Float[AnyArray, "... m"], dimension: int) -> Float[AnyArray, "..."]:
    """Scott's rule: a kernel's covariance as a share of the points' own."""
    return (masses**2).sum(axis=-1) ** (2 / (dimension + 4))


@compiled()
def kernel_density(
    points: Float[Array, "*k m d"], masses: Float[Array, "*k m"], at: Float[Array, "*s d"]
) -> Float[Array, "..."]:
    """Gaussian kernel estimates by Scott's rule, ``(*k, *s)``; NaN for a singular covariance."""
    flat = at.reshape(-1, points.shape[-1])
    heights = _each(lambda cloud, own: _kernel_sums(cloud, own, flat)[0], points, masses)
    return heights.reshape(masses.shape[:-1] + at.shape[:-1])


@compiled()
def held_out_density(points: Float[Array, "*k m d"], masses: Float[Array, "*k m"]) -> Array:
    """The same at each of the points, without its own kernel, which a new point lacks."""

    def of_one(points: Array, masses: Array) -> Array:
        heights, peak = _kernel_sums(points, masses, points)
        # A point of great mass stands for many, so it loses no more than a typical one.
        own = jnp.minimum(masses, (masses**2).sum())
        return jnp.maximum(heights - own * peak, 0) / jnp.where(own < 1, 1 - own, 1)

    return _each(of_one, points, masses).reshape(masses.shape)


def _each(function: Callable[[Array, Array], Array], points: Array, masses: Array) -> Array:
    items = points.reshape(-1, *points.shape[-2:]), masses.reshape(-1, masses.shape[-1])
    return jax.lax.map(lambda item: function(*item), items)


def _kernel_sums(points: Array, masses: Array, at: Float[Array, "s d"]) -> tuple[Array, Array]:
    """One sample's kernel estimate, and the height of one kernel."""
    mean, deviations = centred(points, masses)
    kernel = kernel_share(masses, len(mean)) * scatter(deviations, masses)
    log_peak, white, queries = whitened(kernel, deviations, at - mean)

    def height(query: jax.Array) -> jax.Array:
        return matmul(jnp.exp(log_peak - ((white - query) ** 2).sum(axis=1) / 2), masses)

    return jax.lax.map(height, queries, batch_size=batch_size(white.size)), jnp.exp(log_peak)


@compiled("count")
def sample(points: Array, masses: Array, key: jax.Array, count: int) -> Float[Array, "... count d"]:
    """Points drawn independently by mass."""
    rows = masses.reshape(-1, masses.shape[-1])
    chosen = jax.vmap(lambda key, row: jax.random.choice(key, len(row), (count,), p=row))(
        jax.random.split(key, len(rows)), rows
    )
    return jnp.take_along_axis(points, chosen.reshape(*masses.shape[:-1], count, 1), -2)


@numpy_if_concrete
def box_probability(points: AnyArray, masses: AnyArray, box: Float[AnyArray, "d 2"]) -> AnyArray:
    """The mass in a closed box."""
    return (((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=-1) * masses).sum(axis=-1)


@compiled("shape")
def histogram(points: Array, masses: Array, centre: Array, spacing: Array, shape: tuple) -> Array:
    """The mass in each cell of a grid."""
    cells = jnp.floor((points - centre) / spacing + np.array(shape) / 2)
    inside = ((cells >= 0) & (cells < np.array(shape))).all(axis=-1)
    places = jnp.ravel_multi_index(jnp.unstack(cells.astype(int), axis=-1), shape, "clip")
    count = jnp.vectorize(
        lambda at, mass: jnp.bincount(at, mass, length=math.prod(shape)), signature="(m),(m)->(c)"
    )
    return count(places, inside * masses).reshape(masses.shape[:-1] + shape)
