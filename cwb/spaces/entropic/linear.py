"""`Linear`: transport maps found once, and the densities that their sums stand for."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import along, apply_per_axis
from cwb.compiling import quick_jit
from cwb.grid import Grid, scaled_axes
from cwb.result import Result, Status, closed_form, iterated, void
from cwb.solvers import Linear, Solver, with_blur
from cwb.spaces.base import invalid
from cwb.spaces.densities import Densities
from cwb.spaces.entropic.frame import as_densities, make_plan
from cwb.transport import sinkhorn
from cwb.transport.barycenter import Barycenters
from cwb.transport.blur import default_blur
from cwb.transport.folds import folded_share
from cwb.transport.nodes import interpolation
from cwb.transport.pushforward import derivatives, spread


class Reference(NamedTuple):
    """The equal-weight barycenter on its working grid, from which `Linear`'s maps start."""

    amplitude: jax.Array  # the root of each point's mass
    positions: jax.Array  # the mean map, (d, *points)
    steps: jax.Array
    blur: jax.Array


def embed(y: Densities, solver: Solver | None) -> tuple[jax.Array, Result]:
    """Each response's map from the equal-weight barycenter, as a vector in L² of that measure."""
    solver = Linear() if solver is None else solver
    blur = default_blur(y.mass, y.grid) if solver.blur is None else solver.blur
    return _embed(y, with_blur(Linear(None, solver.tol, solver.max_iterations), blur))


@quick_jit()
def _embed(y: Densities, solver: Solver) -> tuple[jax.Array, Result]:
    bad = invalid(y).any()
    mass, weights = jnp.where(bad, 1, y.mass), jnp.full(len(y), 1 / len(y))
    plan = dataclasses.replace(make_plan(y.grid, y.grid, solver, len(y)), strict=True, thinned=True)
    batch = Barycenters(plan, mass)
    found = Barycenters(plan, jax.lax.stop_gradient(mass)).potentials(weights, bad)
    problem = batch.problem(batch.levels.full, weights)
    log_q, maps = problem.sweep_with_maps(sinkhorn.differentiable(problem, found))
    maps += batch.responses.means.reshape(maps.shape[:2] + (1,) * y.dimension)
    amplitude = jnp.sqrt(problem.mass(problem.log_density(log_q)) + 1e-20)
    steps = jnp.stack([z[1] - z[0] for z in problem.rows])
    reference = Reference(amplitude, maps.mean(axis=0), steps, jnp.asarray(plan.blur.value, float))
    vectors = (amplitude * (maps - reference.positions)).reshape(len(y), -1)
    result = iterated(reference, found.error, found.iterations, plan.tol)
    return vectors, void(result, bad, Status.BAD_INPUT)


def restore(like: Densities, reference: Reference, vectors: jax.Array, grid: Grid | None) -> Result:
    """Push the reference along the map that each vector stands for."""
    grid = like.grid if grid is None else grid
    # A map that stretches would leave gaps between the points, so more are interpolated.
    finer = [
        interpolation(np.arange(count), np.linspace(0, count - 1, factor * count // 2), 4)
        for count in reference.amplitude.shape
        for factor in [4 if grid.ndim <= 2 else 3]
    ]
    mass = apply_per_axis(finer, reference.amplitude) ** 2
    mass, coarse_mass = mass / mass.sum(), reference.amplitude**2
    cells = tuple(range(1, grid.ndim + 1))

    def push(vector: jax.Array) -> Result:
        coarse = (
            reference.positions + vector.reshape(reference.positions.shape) / reference.amplitude
        )
        positions = apply_per_axis(finer, coarse)
        drift = (coarse_mass * coarse).sum(cells) - (mass * positions).sum(cells)
        positions += along(drift, 0, grid.ndim + 1)
        laid, edge = spread(
            mass, positions, reference.blur, scaled_axes(grid, like.grid), grid.mask
        )
        folded = folded_share(coarse_mass, derivatives(coarse, reference.steps))
        return closed_form(laid, folded=folded, edge=edge)

    return as_densities(jax.lax.map(push, vectors), grid, like)
