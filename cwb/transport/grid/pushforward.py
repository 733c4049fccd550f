"""Laying mass on a grid, and what of it falls outside."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, apply_per_axis
from cwb.compiling import compiled
from cwb.transport.grid.domain import Domain
from cwb.transport.grid.interpolation import deposit
from cwb.transport.grid.moments import moments

# More would bring out the noise of rough responses.
_SHARPENINGS = 10


def spread(
    mass: jax.Array, positions: jax.Array, blur: AnyArray, target: Domain
) -> tuple[jax.Array, jax.Array]:
    """Lay a Gaussian of width ``blur`` at each of ``positions`` ``(d, *mass.shape)``.

    Returns the normalised masses, and the share that fell outside the domain.
    """
    # The mass is first shared among half cells, which takes up some of the Gaussian's variance.
    shape = np.array(target.indicator.shape)
    margins = np.maximum(8, shape // 4)
    cells = (positions.reshape(len(shape), -1) - target.first[:, None]) / target.steps[:, None]
    shared = deposit(mass.ravel(), 2 * cells + margins[:, None], 2 * (shape + margins))
    widths = jnp.sqrt(jnp.maximum((blur / target.steps) ** 2 - 1 / 16, 1 / 16))
    matrices = [
        _sampled_gaussians(jnp.arange(-margin, 2 * count + margin) / 2, widths[k], count).T
        for k, (count, margin) in enumerate(zip(shape, margins, strict=True))
    ]
    laid, kept = confine(apply_per_axis(matrices, shared), target)
    return laid, jnp.clip(1 - kept, 0, 1)


def confine(mass: jax.Array, target: Domain) -> tuple[jax.Array, jax.Array]:
    """The part of ``mass`` inside the domain, normalised, and its size."""
    kept = (mass * target.indicator).sum()
    # An answer that lies wholly outside must still be a density.
    inside = (mass + 1e-12 * (kept < 1e-12)) * target.indicator
    return inside / inside.sum(), kept


@compiled()
def deconvolved(mass: jax.Array, blurs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``mass`` less a blur of so many cells on each axis, and the L1 size of that change.

    This is the iteration of Richardson and Lucy, which keeps the mass and its sign.
    """
    lags = [jnp.arange(count)[:, None] - jnp.arange(count) for count in mass.shape]
    kernels = [jax.nn.softmax(-((lag / blurs[k]) ** 2) / 2, axis=0) for k, lag in enumerate(lags)]

    def sharpen(_: int, sharp: jax.Array) -> jax.Array:
        ratio = mass / (apply_per_axis(kernels, sharp) + 1e-12)
        return sharp * apply_per_axis([kernel.T for kernel in kernels], ratio)

    sharp = jax.lax.fori_loop(0, _SHARPENINGS, sharpen, mass)
    return sharp / sharp.sum(), jnp.abs(sharp - mass).sum()


@compiled()
def recentred(mass: jax.Array, mean: jax.Array, edge: jax.Array) -> jax.Array:
    """``mass`` shifted to a ``mean`` in cells. It is shared between cells linearly."""
    cells = [jnp.arange(count, dtype=mass.dtype) for count in mass.shape]
    shift = trust_in_mean(edge) * (mean - moments(mass, cells)[0])
    places = [jnp.clip(x + shift[k], 0, len(x) - 1) for k, x in enumerate(cells)]
    # Unlike a hat function, this has the right derivative at a shift of zero.
    lefts = [jnp.minimum(jnp.floor(x), len(x) - 2) for x in places]
    matrices = [
        (x[:, None] == left) * (left + 1 - place) + (x[:, None] == left + 1) * (place - left)
        for x, left, place in zip(cells, lefts, places, strict=True)
    ]
    return apply_per_axis(matrices, mass)


def trust_in_mean(edge: jax.Array) -> jax.Array:
    """How far the barycenter's mean is ``Σ w_i m_i``: fully, unless the domain cuts mass off."""
    return 1 / (1 + (edge / 5e-4) ** 2)


def _sampled_gaussians(centres: jax.Array, width: AnyArray, count: int) -> jax.Array:
    """Gaussians at the points 0 to ``count - 1``, each summing to 1 over all whole numbers."""
    offsets = (centres - jnp.round(centres))[:, None]

    def bell(distances: AnyArray) -> jax.Array:
        return jnp.exp((offsets**2 - distances**2) / (2 * width**2))

    narrow = bell(np.arange(-6, 7) - offsets).sum(axis=1, keepdims=True)
    wide = math.sqrt(2 * math.pi) * width * jnp.exp(offsets**2 / (2 * jnp.maximum(width, 1) ** 2))
    return bell(np.arange(count) - centres[:, None]) / jnp.where(width > 1, wide, narrow)
