"""The tangent space at the equal-weight barycenter: from densities to their maps, and back."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, along, apply_per_axis, is_concrete
from cwb.backends import map_costly
from cwb.compiling import compiled
from cwb.grid import Grid, OnGrid, scaled_axes
from cwb.limits import check_size
from cwb.result import Result, closed_form, iterated
from cwb.transport.gaussian import linear_maps
from cwb.transport.grid import sinkhorn
from cwb.transport.grid.blur import Blur
from cwb.transport.grid.diagnostics import derivatives, folded_share
from cwb.transport.grid.geometry import SeparableGeometry
from cwb.transport.grid.kernel import safe_log, tiling
from cwb.transport.grid.moments import moments, normalise, tails
from cwb.transport.grid.nodes import Domain, interpolation
from cwb.transport.grid.pushforward import spread

# The blurred barycenter reaches this many blurs beyond the responses, less this share of each.
_PADDING, _TAIL = 4, 1e-5


class Reference(NamedTuple):
    """The equal-weight barycenter on its working grid, from which the maps start."""

    amplitude: Float[Array, "*z"]  # the root of each point's mass
    positions: Float[Array, " d *z"]  # the mean map
    step: Float[Array, ""]
    blur: Float[Array, ""]


def embed(
    y: OnGrid, blur: Blur, tol: float, max_iterations: int
) -> tuple[Float[Array, "n size"], Result]:
    """Each response's map from the equal-weight barycenter, as a vector in L² of that measure."""
    least, axes = blur.least, scaled_axes(y.grid)
    lengths = np.array([np.ptp(x) for x in axes])
    if is_concrete(y):
        # Points that no mass can reach are left out, which changes nothing else.
        lengths = np.fmin(lengths, np.asarray(_reach(y)).sum(axis=1))
    step = min(least, _widest_step(y.grid))
    shape = tuple(8 * math.ceil(((side + 2 * _PADDING * least) / step + 4) / 8) for side in lengths)
    check_size(len(y.mass), max(math.prod(shape), math.prod(y.grid.shape)))
    return _embed(y, blur.value, least, tol, max_iterations, shape)


def _widest_step(grid: Grid) -> float:
    """Points a blur apart will do, but a wide blur does not make the responses smooth."""
    return min(np.ptp(x) for x in scaled_axes(grid)) / (40 if grid.ndim <= 2 else 20)


@compiled()
def _reach(y: OnGrid) -> jax.Array:
    """``(d, 2)``: how far the equal-weight barycenter reaches below and above its mean."""
    mass, axes = jax.lax.stop_gradient(normalise(y.mass, y.grid.ndim)), scaled_axes(y.grid)
    return tails(mass, axes, moments(mass, axes)[0], _TAIL).mean(axis=0)


@compiled("least", "tol", "max_iterations", "shape")
def _embed(
    y: OnGrid, blur: AnyArray, least: float, tol: float, max_iterations: int, shape: tuple[int, ...]
) -> tuple[jax.Array, Result]:
    mass, axes = normalise(y.mass, y.grid.ndim), scaled_axes(y.grid)
    means, covariances = moments(jax.lax.stop_gradient(mass), axes)
    step = jnp.minimum(blur, _widest_step(y.grid))
    firsts = jnp.floor(-(_reach(y)[:, 0] + _PADDING * blur) / step)
    z_axes = [step * (firsts[k] + np.arange(count)) for k, count in enumerate(shape)]
    middle = means.mean(axis=0)
    y_axes = tuple(x - middle[k] for k, x in enumerate(axes))
    spacing = min(least, _widest_step(y.grid))
    tilings = tuple(
        tiling(spacing * np.arange(n), x, least) for n, x in zip(shape, axes, strict=True)
    )

    weights = jnp.full(len(y.mass), 1 / len(y.mass))
    maps = linear_maps.entropic_maps(covariances, weights, blur)
    geometry = SeparableGeometry(z_axes, y_axes, 2 * blur**2, tilings)
    problem = sinkhorn.Problem(
        geometry, safe_log(mass), means - middle, jnp.zeros(shape), weights, weights, maps
    )
    found = sinkhorn.solve(problem, linear_maps.potentials(maps, blur, z_axes), tol, max_iterations)
    log_q, images = problem.barycentric_projections(sinkhorn.differentiable(problem, found), y_axes)
    images += means.reshape(images.shape[:2] + (1,) * y.grid.ndim)
    amplitude = jnp.sqrt(problem.mass(log_q) + 1e-20)
    reference = Reference(amplitude, images.mean(axis=0), step, jnp.asarray(blur, float))
    vectors = (amplitude * (images - reference.positions)).reshape(len(y.mass), -1)
    return vectors, iterated(reference, found.error, found.iterations, tol)


def restore(
    reference: Reference, vectors: Float[Array, "k size"], source: Grid, grid: Grid
) -> Result:
    """Push the reference along the map that each vector stands for, onto ``grid``."""
    # A map that stretches would leave gaps between the points, so more are interpolated.
    finer = [
        interpolation(np.arange(count), np.linspace(0, count - 1, factor * count // 2), 4)
        for count in reference.amplitude.shape
        for factor in [4 if grid.ndim <= 2 else 3]
    ]
    mass = apply_per_axis(finer, reference.amplitude) ** 2
    mass, coarse_mass = mass / mass.sum(), reference.amplitude**2
    cells, steps = tuple(range(1, grid.ndim + 1)), [reference.step] * grid.ndim

    def push(vector: jax.Array) -> Result:
        coarse = (
            reference.positions + vector.reshape(reference.positions.shape) / reference.amplitude
        )
        positions = apply_per_axis(finer, coarse)
        drift = (coarse_mass * coarse).sum(cells) - (mass * positions).sum(cells)
        positions += along(drift, 0, grid.ndim + 1)
        laid, edge = spread(mass, positions, reference.blur, Domain.of(grid, source))
        folded = folded_share(coarse_mass, derivatives(coarse, steps))
        return closed_form(laid, folded=folded, edge=edge)

    return map_costly(push, vectors, 3**grid.ndim * mass.size)
