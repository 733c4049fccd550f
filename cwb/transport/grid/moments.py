"""Normalisation, marginals and moments of masses on a product of axes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, einsum, matmul, namespace
from cwb.compiling import compiled


def normalise(mass: AnyArray, ndim: int) -> AnyArray:
    """Scale each item to sum to 1. Signs survive, so that bad input can still be seen."""
    xp, cells = namespace(mass), tuple(range(-ndim, 0))
    # Dividing by the peak first keeps the sum in range.
    peak = xp.abs(mass).max(axis=cells, keepdims=True)
    mass = mass / (jax.lax.stop_gradient(peak) if xp is jnp else peak)
    return mass / xp.abs(mass.sum(axis=cells, keepdims=True))


def marginals(mass: jax.Array, ndim: int) -> list[jax.Array]:
    """The masses along each axis."""
    cells = range(-ndim, 0)
    return [mass.sum(axis=tuple(j for j in cells if j != k)) for k in cells]


@compiled()
def moments(mass: jax.Array, axes: Sequence[AnyArray]) -> tuple[jax.Array, jax.Array]:
    """The means ``(..., d)`` and covariances ``(..., d, d)`` of normalised masses."""
    ndim = len(axes)
    margins = marginals(mass, ndim)
    means = [matmul(margin, x) for margin, x in zip(margins, axes, strict=True)]
    deviations = [x - mean[..., None] for x, mean in zip(axes, means, strict=True)]

    def covariance(j: int, k: int) -> jax.Array:
        if j == k:
            return (margins[k] * deviations[k] ** 2).sum(axis=-1)
        pair = mass.sum(axis=tuple(i - ndim for i in range(ndim) if i not in (j, k)))
        return einsum("...a,...ab,...b->...", deviations[j], pair, deviations[k])

    rows = [[covariance(min(j, k), max(j, k)) for k in range(ndim)] for j in range(ndim)]
    return jnp.stack(means, axis=-1), jnp.stack([jnp.stack(r, axis=-1) for r in rows], axis=-2)


def tails(mass: jax.Array, axes: Sequence[AnyArray], means: jax.Array, share: float) -> jax.Array:
    """``(n, d, 2)``: how far each marginal reaches below and above its mean, all but ``share``."""
    sides = []
    for k, (margin, x) in enumerate(zip(marginals(mass, len(axes)), axes, strict=True)):
        both, step = jnp.stack([margin, margin[:, ::-1]], axis=1), x[1] - x[0]
        logs = jnp.log(jnp.cumsum(both, axis=2) / share + 1e-6)
        # Interpolated, since heavy weights would magnify a rounding to whole cells.
        crossed = -logs[..., :-1] / jnp.maximum(jnp.diff(logs), 1e-6)
        beyond = jnp.clip(crossed, 0, 1).sum(axis=2)
        ends = jnp.stack([x[0], x[-1]]) + jnp.stack([step, -step]) * (beyond - 0.5)
        sides.append(jnp.abs(ends - means[:, k, None]))
    return jnp.stack(sides, axis=1)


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
