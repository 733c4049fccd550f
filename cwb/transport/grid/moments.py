"""Normalisation, marginals and moments of masses on a product of axes."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, as_host, namespace


def normalise(mass: AnyArray, ndim: int) -> AnyArray:
    """Scale each item to sum to 1. Signs survive, so that bad input can still be seen."""
    xp, cells = namespace(mass), tuple(range(-ndim, 0))
    # Dividing by the peak first keeps the sum in range.
    peak = xp.abs(mass).max(axis=cells, keepdims=True)
    mass = mass / (jax.lax.stop_gradient(peak) if xp is jnp else peak)
    return mass / xp.abs(mass.sum(axis=cells, keepdims=True))


def marginals(mass: AnyArray, ndim: int) -> list[AnyArray]:
    """The masses along each axis."""
    cells = range(-ndim, 0)
    return [mass.sum(axis=tuple(j for j in cells if j != k), dtype=float) for k in cells]


@jax.default_matmul_precision("highest")
def moments(mass: AnyArray, axes: Sequence[AnyArray]) -> tuple[AnyArray, AnyArray]:
    """The means ``(..., d)`` and covariances ``(..., d, d)`` of normalised masses."""
    xp, ndim, (mass, axes) = namespace(mass, axes), len(axes), as_host((mass, axes))
    margins = marginals(mass, ndim)
    means = [margin @ x for margin, x in zip(margins, axes, strict=True)]
    deviations = [x - mean[..., None] for x, mean in zip(axes, means, strict=True)]

    @functools.cache
    def covariance(j: int, k: int) -> AnyArray:
        if j == k:
            return (margins[k] * deviations[k] ** 2).sum(axis=-1)
        pair = mass.sum(axis=tuple(i - ndim for i in range(ndim) if i not in (j, k)))
        return xp.einsum("...a,...ab,...b->...", deviations[j], pair, deviations[k])

    rows = [[covariance(min(j, k), max(j, k)) for k in range(ndim)] for j in range(ndim)]
    return xp.stack(means, axis=-1), xp.stack([xp.stack(r, axis=-1) for r in rows], axis=-2)


def tails(mass: AnyArray, axes: Sequence[AnyArray], share: float) -> AnyArray:
    """``(n, d, 2)``: how far each marginal reaches below and above its mean, all but ``share``."""
    xp, sides = namespace(mass, axes), []
    for margin, x in zip(marginals(mass, len(axes)), axes, strict=True):
        both, step = xp.stack([margin, margin[:, ::-1]], axis=1), x[1] - x[0]
        logs = xp.log(xp.cumsum(both, axis=2) / share + 1e-6)
        # Interpolated, so that the reach is continuous in the masses.
        crossed = -logs[..., :-1] / xp.maximum(xp.diff(logs), 1e-6)
        beyond = xp.clip(crossed, 0, 1).sum(axis=2)
        ends = xp.stack([x[0], x[-1]]) + xp.stack([step, -step]) * (beyond - 0.5)
        sides.append(abs(ends - (margin * x).sum(axis=1, keepdims=True)))
    return xp.stack(sides, axis=1)


def affine_directions(amplitude: AnyArray, positions: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Orthonormal shifts and stretches of ``(d, m)`` points, whose masses have these roots.

    Each is a field of ``d × m`` displacements times the roots, flattened.
    """
    xp = namespace(amplitude, positions)
    amplitude, positions = xp.asarray(amplitude, float), xp.asarray(positions, float)
    found = [amplitude / xp.linalg.norm(amplitude)]
    for axis in positions:
        field = amplitude * (axis - axis[xp.argmax(amplitude)])
        for earlier in found * 2:
            field = field - xp.sum(field * earlier) * earlier
        length = xp.linalg.norm(field)
        found.append(field / xp.where(length > 0, length, 1))
    each_axis = xp.eye(len(positions))
    return xp.kron(each_axis, found[0]), xp.kron(each_axis, xp.stack(found[1:]))
