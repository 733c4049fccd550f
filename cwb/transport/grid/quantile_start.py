"""A start for Sinkhorn's iteration that has each response's own margins.

Along one axis, transport is a matter of matching quantiles. That knows of skew, of heavy tails and
of the grid's edge. A Gaussian start knows none of them, and negative weights magnify what it gets
wrong in the tails until the mass lies in a far corner. Gaussians still give the dependence.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, along, einsum, matmul
from cwb.compiling import for_each_precision
from cwb.transport.gaussian import linear_maps
from cwb.transport.grid.domain import Axes
from cwb.transport.grid.moments import marginals

# Past this many standard deviations on every axis, the margins take over from the Gaussians.
_BULK = 2.5
# In blurs: where the weighted quantiles fall back by this much, they count for half.
_REVERSAL = 0.04


class _Levels(NamedTuple):
    scores: np.ndarray  # normal ones, out to the least masses that float32 holds
    logits: np.ndarray
    shares: np.ndarray  # the mass about each level


@for_each_precision
def _levels() -> _Levels:
    scores = np.linspace(-12, 12, 97)
    odds = [math.erfc(-s) / math.erfc(s) for s in scores / math.sqrt(2)]
    density = np.exp(-(scores**2) / 2)
    return _Levels(scores, np.log(odds), density / density.sum())


def centred_quantiles(mass: Float[Array, " n *cells"], axes: Axes) -> Float[Array, "n d levels"]:
    """The quantiles of each margin of normalised masses, less their mean."""
    found, interpolate = [], jax.vmap(jnp.interp, (None, 0, None))
    for margin, x in zip(marginals(mass, len(axes)), axes, strict=True):
        # Each tail is summed from its own end, or the upper one would be lost to rounding.
        both = jnp.pad(jnp.stack([margin, margin[:, ::-1]]), [(0, 0), (0, 0), (1, 0)])
        below, above = jnp.log(jnp.cumsum(both, axis=2) + 1e-36)
        edges = (x[1] - x[0]) * np.arange(len(x) + 1)
        found.append(interpolate(_levels().logits, below - above[:, ::-1], edges))
    return _centred(jnp.stack(found, axis=1))


def potentials(
    quantiles: Float[Array, "n d levels"],
    weights: Float[Array, " n"],
    maps: Float[Array, "n d d"],
    blur: AnyArray,
    z_axes: Sequence[jax.Array],
) -> jax.Array:
    """Potentials ``(n, *z)`` that match `centred_quantiles`, and ``maps`` in the bulk."""
    ndim, quantiles = len(z_axes), quantiles / blur
    mean = einsum("n,nks->ks", weights, quantiles)
    rises = jnp.diff(mean, prepend=mean[:, :1])
    # Matching quantiles says nothing of a fold, so there the Gaussians alone give the start.
    trust = 1 / (1 + (_mean(jnp.maximum(-rises, 0)).max() / _REVERSAL) ** 4)
    moves = trust * (quantiles - mean)
    knots = _centred(jnp.cumsum(jnp.maximum(rises, 0), axis=1))
    spread = jnp.sqrt(_mean(knots**2))[:, None]
    knots += _levels().scores / (jnp.hypot(spread, 1) + spread)  # wider by the blur
    variances = _mean(knots**2)

    total, squared_radius = jnp.zeros(()), jnp.zeros(())
    for k, z in enumerate(z_axes):
        others = [j + 1 for j in range(ndim) if j != k]
        total -= jnp.expand_dims(_integrals(knots[k], moves[:, k], z / blur), others)
        squared_radius += along(z / blur, k, ndim) ** 2 / variances[k]
    slopes = _mean(moves * knots) / variances
    remainder = linear_maps.potentials(maps - slopes[..., None] * np.eye(ndim), blur, z_axes)
    # Beyond the bulk the remainder goes on in a line, as Huber's loss does.
    beyond = 1 - jax.lax.rsqrt(jnp.maximum(squared_radius / (ndim * _BULK**2), 1))
    return total + (1 - trust * beyond**2) * remainder


def _mean(values: jax.Array) -> jax.Array:
    return matmul(values, _levels().shares)


def _centred(quantiles: jax.Array) -> jax.Array:
    return quantiles - _mean(quantiles)[..., None]


def _integrals(knots: jax.Array, values: jax.Array, points: jax.Array) -> jax.Array:
    """From 0 to each point, of broken lines ``(n, knots)`` that are level beyond their ends."""
    start, end = knots[:-1, None], knots[1:, None]

    def under_ramps(x: AnyArray) -> jax.Array:
        risen = jnp.clip(x, start, end) - start
        return risen**2 / (2 * jnp.maximum(end - start, 1e-6)) + jnp.maximum(x - end, 0)

    return values[:, :1] * points + matmul(jnp.diff(values), under_ramps(points) - under_ramps(0))
