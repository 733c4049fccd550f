"""The moments of the density that a tangent vector stands for, without laying it on a grid.

That density is a Gaussian at each moved point, read at the grid's points and renormalised. Each
Gaussian is a product over the axes, and so is a box, so its part inside has truncated normal
moments along each axis.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_host, as_jax, namespace, power_of_two
from cwb.backends import materialised
from cwb.batching import in_chunks
from cwb.compiling import compiled
from cwb.grid import Grid, centre, scaled_axes, within_support

# A density with less than this share of its mass in the domain is laid out as uniform.
_LEAST_KEPT = 1e-12


def moved_moments(
    reference: tuple, vectors: Float[AnyArray, "k size"], source: Grid, grid: Grid
) -> tuple[Float[AnyArray, "k d"], Float[AnyArray, "k d d"]]:
    """The means and covariances of what `tangent_space.restore` gives, on a grid with no mask."""
    amplitude, positions, _, blur = as_host(reference)
    inside = np.nonzero(within_support(grid, source))
    axes = [x[np.unique(kept)] for x, kept in zip(scaled_axes(grid, source), inside, strict=True)]
    steps = np.divide(grid.spacing, source.scale)
    middles, reaches = np.transpose([(x.mean(), np.ptp(x) / 2) for x in axes])
    fields = amplitude.ravel(), positions.reshape(grid.ndim, -1) - middles[:, None]
    fixed = as_jax([_padded(field) for field in fields])

    def moments(batch: AnyArray) -> tuple[jax.Array, jax.Array]:
        moves = _padded(batch.reshape(len(batch), grid.ndim, -1))
        return _in_box(*fixed, moves, blur, reaches, steps)

    means, covariances = as_host(in_chunks(moments, [vectors], entries=8 * fixed[1].size))
    means = centre(source) + (middles + means) * np.array(source.scale)
    return means, covariances * np.outer(source.scale, source.scale)


def _padded(field: AnyArray) -> AnyArray:
    """Points of no mass fill the last axis up to a power of two, so that few programs compile."""
    added = power_of_two(field.shape[-1]) - field.shape[-1]
    return namespace(field).pad(field, [(0, 0)] * (field.ndim - 1) + [(0, added)])


@compiled()
def _in_box(
    amplitude: Array, positions: Array, moves: Array, blur: Array, reach: Array, step: Array
) -> tuple[Float[Array, "k d"], Float[Array, "k d d"]]:
    """The moments on a lattice of this ``step``, which extends ``reach`` each way from zero."""
    # Laying mass on a grid spreads it by at least this share of a cell.
    width = jnp.maximum(blur, step / math.sqrt(8))[:, None]
    edge, curvature = (reach + step / 2)[:, None], (step[:, None] / width) ** 2 / 24

    def below(z: Array) -> tuple[Array, Array, Array]:
        """The sums of 1, z and z² up to an end: the integrals with Euler and Maclaurin's term."""
        bell, share = jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), jax.lax.erfc(-z * 0.5**0.5) / 2
        first, second = 1 + curvature * (1 - z**2), 1 + curvature * (2 - z**2)
        return share + curvature * z * bell, -first * bell, share - z * second * bell

    def truncated(points: Array) -> tuple[Array, Array, Array]:
        """Each Gaussian's share inside, and that part's mean and variance, along each axis."""
        # Reflect each point to the upper half, where a small share inside keeps its digits.
        side = jnp.where(points < 0, -1, 1)
        upper, lower = (below((end - side * points) / width) for end in (edge, -edge))
        shares, firsts, seconds = (a - b for a, b in zip(upper, lower, strict=True))
        is_inside = shares > _LEAST_KEPT
        offsets, squares = (sums / jnp.where(is_inside, shares, 1) for sums in (firsts, seconds))
        return (
            is_inside * shares,
            points + side * width * offsets,
            width**2 * (squares - offsets**2),
        )

    points = positions + moves / jnp.where(amplitude > 0, amplitude, 1)
    shares, centres, variances = materialised(truncated, points)
    masses = amplitude**2 * math.prod(jnp.split(shares, len(step), axis=1))
    kept = masses.sum(axis=2, keepdims=True)
    masses /= jnp.maximum(kept, _LEAST_KEPT)
    means = (masses * centres).sum(axis=2, keepdims=True)
    between = jnp.matmul(masses * (centres - means), (centres - means).mT, precision="highest")
    within = (masses * variances).sum(axis=2, keepdims=True)
    is_lost, uniform = kept < _LEAST_KEPT, jnp.diag(reach * (reach + step) / 3)
    covariances = jnp.where(is_lost, uniform, between + within * np.eye(len(step)))
    return jnp.where(is_lost, 0, means)[..., 0], covariances
