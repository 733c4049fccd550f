"""What an entropic barycenter says of itself: its folds, the domain's edge, and stripes."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, einsum
from cwb.backends import materialised
from cwb.transport.grid.domain import Domain
from cwb.transport.numerics.matrices import definite_determinant

# A map counts as folded where it shrinks some direction by more than rounding below zero.
_FOLD_SLACK = 0.02
# The fourth difference of log b from which it changes too abruptly for its cells.
_KINK = 1.0


def folded_share(mass: jax.Array, jacobian: AnyArray) -> jax.Array:
    """The mass where ``jacobian``, of shape ``(d, d, *mass.shape)``, is not monotone."""
    axes = range(len(jacobian))
    matrix = [
        [(jacobian[j][k] + jacobian[k][j]) / 2 + _FOLD_SLACK * (j == k) for k in axes] for j in axes
    ]
    return jnp.where(definite_determinant(matrix) > 0, 0, mass).sum()


def map_jacobian(
    log_density: jax.Array, blur: AnyArray, steps: AnyArray, reach: Sequence[int]
) -> list[list[jax.Array]]:
    """The Jacobian of the plans' weighted map, ``z + blur² ∇ log b``.

    Its diagonal takes second differences over ``reach`` points. A difference of differences would
    span twice that, and miss the thin crease in which two modes meet.
    """
    mixed = derivatives(derivatives(log_density, steps, reach), steps, reach)

    def entry(j: int, k: int) -> jax.Array:
        lines = jnp.moveaxis(log_density, k, 0)
        span = min(reach[k], (len(lines) - 1) // 2)
        if j != k or not span:
            return (j == k) + blur**2 * mixed[j, k]
        inner = lines[2 * span :] - 2 * lines[span:-span] + lines[: -2 * span]
        curvature = jnp.pad(inner, [(span, span)] + [(0, 0)] * (lines.ndim - 1), "edge")
        return 1 + (blur / (span * steps[k])) ** 2 * jnp.moveaxis(curvature, 0, k)

    return [[entry(j, k) for k in range(len(steps))] for j in range(len(steps))]


def map_positions(log_density: jax.Array, blur: AnyArray, domain: Domain) -> jax.Array:
    """That map itself. A pile in the last cell does not seem to carry its neighbour outside."""
    points = jnp.stack(jnp.meshgrid(*domain.axes, indexing="ij"))
    return points + blur**2 * _gentler_slopes(log_density, domain.steps)


def outside_share(mass: jax.Array, positions: jax.Array, domain: Domain) -> jax.Array:
    """The mass whose position lies outside every cell of the domain."""
    return (mass * (1 - domain.holds(positions))).sum()


def smoothness(mass: jax.Array) -> jax.Array:
    """``(n, d)``: each response's overlap with itself one cell on. It is 0 for atoms."""
    amplitude, cells = jnp.sqrt(mass), tuple(range(1, mass.ndim))
    return jnp.stack([(amplitude * jnp.roll(amplitude, 1, k)).sum(cells) for k in cells], axis=1)


def stripes(
    mass: jax.Array,
    log_q: jax.Array,
    amplitudes: jax.Array,
    blur: AnyArray,
    steps: np.ndarray,
    source_steps: np.ndarray,
) -> jax.Array:
    """The L1 size of the ripple that the responses' lattice leaves in a stretched barycenter.

    Given z, plan i has the variance ``v = blur² (1 + blur² ∂² log q_i)`` along an axis. A Gaussian
    that narrow, summed over a lattice of spacing h, ripples by ``2 exp(-2π² v / h²)``. The ripples
    of different responses, times their ``amplitudes`` ``(n, d)``, add as if at random.
    """
    squares = jnp.zeros(mass.shape)
    for k in range(mass.ndim):
        curvature = jnp.diff(log_q, 2, axis=k + 1) / steps[k] ** 2
        variance = jnp.maximum(1 + blur**2 * curvature, 0) * (blur / source_steps[k]) ** 2
        each = materialised(jnp.exp, -4 * math.pi**2 * variance)
        ripples = einsum("n,n...->...", amplitudes[:, k] ** 2, each)
        ends = [(int(j == k),) * 2 for j in range(mass.ndim)]
        squares += jnp.pad(ripples, ends)
    return 4 / math.pi * (mass * jnp.sqrt(squares)).sum()


def creases(mass: jax.Array, log_q: jax.Array, weights: jax.Array) -> jax.Array:
    """In L1, how far the answers can differ that put a crease between other cells.

    Where a map jumps over a gap, its log q has a kink. A negative weight turns that into a crease,
    which the lattice can hold in several places. A fourth difference finds the kinks, since it
    vanishes for a map that is linear. The mass around one may move to its other side.
    """
    opposed = einsum("n,n...->...", jnp.minimum(weights, 0), log_q)
    is_kinked = jnp.zeros(mass.shape, bool)
    for k in np.flatnonzero(np.array(mass.shape) > 4).tolist():
        ends = [(2 * (j == k),) * 2 for j in range(mass.ndim)]
        is_kinked |= jnp.pad(abs(jnp.diff(opposed, 4, k)) > _KINK, ends)
    return jnp.where(is_kinked, mass, 0).sum()


def derivatives(field: jax.Array, steps: AnyArray, reach: Sequence[int] | None = None) -> jax.Array:
    """Differences along each of the last ``len(steps)`` axes, stacked in front.

    They are central, ``reach`` points to either side, and continue in a line towards the ends.
    """
    slopes = []
    for k in range(len(steps)):
        axis, count = k - len(steps), field.shape[k - len(steps)]
        half = min(1 if reach is None else reach[k], max((count - 1) // 2, 1))
        span = min(2 * half, count - 1)
        lines = jnp.moveaxis(field, axis, 0)
        inner = (lines[span:] - lines[:-span]) / (span * steps[k])
        padding = [(half, span - half)] + [(0, 0)] * (field.ndim - 1)
        slopes.append(jnp.moveaxis(jnp.pad(inner, padding, "reflect", reflect_type="odd"), 0, axis))
    return jnp.stack(slopes)


def _gentler_slopes(field: jax.Array, steps: np.ndarray) -> jax.Array:
    """Along each axis the lesser of the two one-sided differences, which ignores a spike nearby."""
    slopes = []
    for axis, step in enumerate(steps):
        inner = jnp.moveaxis(jnp.diff(field, axis=axis), axis, 0) / step
        behind, ahead = jnp.concatenate([inner[:1], inner]), jnp.concatenate([inner, inner[-1:]])
        slopes.append(jnp.moveaxis(jnp.where(abs(behind) < abs(ahead), behind, ahead), 0, axis))
    return jnp.stack(slopes)
