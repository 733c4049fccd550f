"""Laying mass on a grid, and what of it falls outside."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, along, apply_per_axis
from cwb.transport.grid.interpolation import deposit
from cwb.transport.grid.moments import moments
from cwb.transport.grid.nodes import Domain
from cwb.transport.numerics.matrices import invert


def spread(
    mass: jax.Array, positions: jax.Array, blur: AnyArray, target: Domain
) -> tuple[jax.Array, jax.Array]:
    """Lay a Gaussian of width ``blur`` at each of ``positions`` ``(d, *mass.shape)``.

    Returns the normalised masses, and the share that fell outside the domain.
    """
    # The mass is first shared among half cells, which takes up some of the Gaussian's variance.
    half = target.steps / 2
    margins = [max(8, len(x) // 4) for x in target.axes]
    z_axes = [
        x[0] + step * np.arange(-margin, 2 * len(x) + margin)
        for x, step, margin in zip(target.axes, half, margins, strict=True)
    ]
    first = np.array([z[0] for z in z_axes])
    cells = (positions.reshape(len(z_axes), -1) - first[:, None]) / half[:, None]
    shared = deposit(mass.ravel(), cells, [len(z) for z in z_axes])
    return lay(shared, z_axes, jnp.sqrt(jnp.maximum(blur**2 - half**2 / 4, half**2 / 4)), target)


def lay(
    mass: jax.Array, z_axes: Sequence[AnyArray], widths: jax.Array, target: Domain
) -> tuple[jax.Array, jax.Array]:
    """`spread` for masses on a product of ``z_axes``, with a width for each axis."""
    matrices = [
        _sampled_gaussians((z - x[0]) / step, widths[k] / step, len(x)).T
        for k, (z, x, step) in enumerate(zip(z_axes, target.axes, target.steps, strict=True))
    ]
    laid, kept = confine(apply_per_axis(matrices, mass), target)
    return laid, jnp.clip(1 - kept, 0, 1)


def confine(mass: jax.Array, target: Domain) -> tuple[jax.Array, jax.Array]:
    """The part of ``mass`` inside the domain, normalised, and its size."""
    kept = (mass * target.indicator).sum()
    # An answer that lies wholly outside must still be a density.
    inside = (mass + 1e-12 * (kept < 1e-12)) * target.indicator
    return inside / inside.sum(), kept


def tilt(mass: jax.Array, offsets: Sequence[AnyArray], strength: jax.Array) -> jax.Array:
    """Bring the mean of ``offsets`` to zero, by a Newton step on a factor ``exp(θ · offsets)``."""
    mean, covariance = moments(mass, offsets)
    # A point mass cannot be moved, and must not be amplified in the attempt.
    least = jnp.diag(jnp.stack([(z[1] - z[0]) ** 2 for z in offsets]) / 100 + mean**2)
    slopes = -strength * (invert(covariance + least) * mean).sum(axis=1)
    exponent = sum(along(slopes[k] * z, k, mass.ndim) for k, z in enumerate(offsets))
    tilted = mass * jnp.exp(jnp.clip(exponent, -1, 1))
    return tilted / tilted.sum()


def _sampled_gaussians(centres: jax.Array, width: AnyArray, count: int) -> jax.Array:
    """Gaussians at the points 0 to ``count - 1``, each summing to 1 over all whole numbers."""
    offsets = (centres - jnp.round(centres))[:, None]

    def bell(distances: AnyArray) -> jax.Array:
        return jnp.exp((offsets**2 - distances**2) / (2 * width**2))

    narrow = bell(np.arange(-6, 7) - offsets).sum(axis=1, keepdims=True)
    wide = math.sqrt(2 * math.pi) * width * jnp.exp(offsets**2 / (2 * jnp.maximum(width, 1) ** 2))
    return bell(np.arange(count) - centres[:, None]) / jnp.where(width > 1, wide, narrow)
