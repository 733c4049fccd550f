"""The tangent space at the equal-weight barycenter: from densities to their maps, and back."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import (
    AnyArray,
    along,
    apply_per_axis,
    as_host,
    as_jax,
    capacity,
    is_concrete,
    matmul,
)
from cwb.batching import each_item
from cwb.compiling import compiled
from cwb.grid import Grid, OnGrid, scaled_axes
from cwb.limits import check_size
from cwb.result import Result, closed_form, iterated
from cwb.transport.gaussian.linear_maps import entropic_maps, potentials
from cwb.transport.grid import sinkhorn
from cwb.transport.grid.blur import LEAST_PAIR_BLUR, Blur, cell
from cwb.transport.grid.diagnostics import derivatives, folded_share
from cwb.transport.grid.domain import Axes, Domain
from cwb.transport.grid.kernel import GaussianKernel, Tiling, safe_log, tiling
from cwb.transport.grid.moments import moments, normalise, tails
from cwb.transport.grid.nodes import interpolation
from cwb.transport.grid.plans import solve_pair, tolerance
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
    mass, axes, count = as_host(y.mass), scaled_axes(y.grid), len(y.mass)
    reach, lengths = tails(mass, axes, _TAIL).mean(axis=0), np.array([np.ptp(x) for x in axes])
    # Points a blur apart will do, but a wide blur does not make the responses smooth.
    widest = lengths.min() / (40 if y.grid.ndim <= 2 else 20)
    spacing, rounding, held = min(blur.least, widest), 16 if y.grid.ndim <= 2 else 8, count
    if is_concrete(mass):
        # Points that no mass can reach are left out, and the responses are repeated at no weight.
        lengths, held = np.fmin(lengths, reach.sum(axis=1)), capacity(count, 2**6 * mass[0].size)
    sides = (lengths + 2 * _PADDING * blur.least) / spacing + 4
    shape = tuple(rounding * math.ceil(side / rounding) for side in sides)
    check_size(count, max(math.prod(shape), math.prod(y.grid.shape)))
    tilings = tuple(
        tiling(spacing * np.arange(n), x, blur.least) for n, x in zip(shape, axes, strict=True)
    )
    mass, weights = mass[np.arange(held) % count], (np.arange(held) < count) / count
    settings = blur.value, widest, tol, max_iterations, shape, tilings
    vectors, reference = _embed(mass, weights, axes, reach[:, 0], *settings)
    return as_jax(as_host(vectors)[:count]), reference


@compiled("shape", "tilings")
def _embed(
    mass: jax.Array,
    weights: jax.Array,
    axes: Axes,
    reach: jax.Array,
    blur: AnyArray,
    widest_step: AnyArray,
    tol: AnyArray,
    max_iterations: AnyArray,
    shape: tuple[int, ...],
    tilings: tuple[Tiling, ...],
) -> tuple[jax.Array, Result]:
    mass, step = normalise(mass, len(axes)), jnp.minimum(jnp.asarray(blur, float), widest_step)
    means, covariances = moments(jax.lax.stop_gradient(mass), axes)
    firsts = jnp.floor(-(jax.lax.stop_gradient(reach) + _PADDING * blur) / step)
    z_axes = [step * (firsts[k] + np.arange(count)) for k, count in enumerate(shape)]
    middle = matmul(weights, means)
    y_axes = tuple(x - middle[k] for k, x in enumerate(axes))

    maps = entropic_maps(covariances, weights, blur)
    kernel = GaussianKernel(z_axes, y_axes, 2 * blur**2, tilings)
    problem = sinkhorn.Problem(
        kernel, safe_log(mass), means - middle, jnp.zeros(shape), weights, weights, maps
    )
    solution = sinkhorn.solve(problem, potentials(maps, blur, z_axes), tol, max_iterations)
    log_q, images = problem.barycentric_projections(
        sinkhorn.differentiable(problem, solution), y_axes
    )
    images += means.reshape(images.shape[:2] + (1,) * len(axes))
    amplitude = jnp.sqrt(problem.mass(log_q) + 1e-20)
    reference = Reference(amplitude, problem.weighted_sum(images), step, jnp.asarray(blur, float))
    vectors = (amplitude * (images - reference.positions)).reshape(len(mass), -1)
    return vectors, iterated(reference, solution.error, solution.iterations, tol)


def vectors_of(reference: Reference, home: Grid, new: OnGrid) -> Result:
    """The maps from the reference of responses on ``home`` to ``new`` ones, on any grid."""
    axes, counts = scaled_axes(new.grid, home), reference.amplitude.shape
    least = float(reference.blur) if is_concrete(reference.blur) else LEAST_PAIR_BLUR * cell(home)
    # The reference's points are at most a blur apart.
    tilings = (tiling(least * np.arange(n), x, least) for n, x in zip(counts, axes, strict=True))
    z_axes = [as_host(reference.step) * np.arange(count) for count in counts]
    kernel = GaussianKernel(z_axes, axes, 2 * as_host(reference.blur) ** 2, tuple(tilings))
    return each_item(_vector, (reference, kernel), [new.mass], entries=math.prod(counts), at_once=1)


def _vector(reference: Reference, kernel: GaussianKernel, mass: jax.Array) -> Result:
    plan = solve_pair(reference.amplitude**2, mass, kernel, jnp.zeros(mass.ndim))
    vector = (reference.amplitude * (plan.map() - reference.positions)).ravel()
    return iterated(vector, plan.solution.error, plan.solution.iterations, tolerance())


def restore(reference: Reference, target: Domain, vector: Float[Array, " size"]) -> Result:
    """Push the reference along the map that ``vector`` stands for, onto ``target``."""
    ndim = len(reference.positions)
    # A map that stretches would leave gaps between the points, so more are interpolated.
    finer = [
        interpolation(np.arange(count), np.linspace(0, count - 1, factor * count // 2), 4)
        for count in reference.amplitude.shape
        for factor in [4 if ndim <= 2 else 3]
    ]
    mass = apply_per_axis(finer, reference.amplitude) ** 2
    mass, coarse_mass, cells = mass / mass.sum(), reference.amplitude**2, range(1, ndim + 1)
    coarse = reference.positions + vector.reshape(reference.positions.shape) / reference.amplitude
    positions = apply_per_axis(finer, coarse)
    drift = (coarse_mass * coarse).sum(cells) - (mass * positions).sum(cells)
    laid, edge = spread(mass, positions + along(drift, 0, ndim + 1), reference.blur, target)
    folded = folded_share(coarse_mass, derivatives(coarse, [reference.step] * ndim))
    return closed_form(laid, folded=folded, edge=edge)
