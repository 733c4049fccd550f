"""`Sinkhorn` and `Sharp` for a batch of weights, with their diagnostics and derivatives."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, einsum, indicator, is_concrete, when
from cwb.grid import Grid, scaled_axes, scaled_spacing
from cwb.result import Result, iterated
from cwb.solvers import Solver
from cwb.spaces.densities import Densities
from cwb.spaces.entropic.frame import as_densities, make_plan
from cwb.transport import sinkhorn
from cwb.transport.barycenter import Answer, Barycenters
from cwb.transport.folds import folded_share
from cwb.transport.kernel import safe_log
from cwb.transport.moments import normalise
from cwb.transport.pushforward import derivatives, outside_share
from cwb.transport.start import Trail

_LEAST_SUBSET = 8


def subset_sizes(weights: AnyArray, windowed: bool) -> tuple[int, ...]:
    """How many of the heaviest responses a solve may take, when zero weights allow fewer than all.

    Concrete weights need one size. Traced ones get a few, and each row runs the least that fits.
    """
    count = weights.shape[-1]
    if is_concrete(weights):
        needed = max(int((np.abs(weights) > 0).sum(axis=-1).max()), _LEAST_SUBSET)
        octave = 2 ** math.ceil(math.log2(needed))
        size = 3 * octave // 4 if needed <= 3 * octave // 4 else octave
        return (size,) if size <= 0.6 * count else ()
    sizes = [size for size in (count // 16, count // 4) if size >= 2 * _LEAST_SUBSET]
    return (*sizes, count) if windowed and sizes else ()


def barycenters(
    y: Densities,
    weights: jax.Array,
    solver: Solver,
    grid: Grid | None,
    sizes: tuple[int, ...],
    skip: jax.Array,
) -> Result:
    """The barycenter for each row of ``weights``, in turn, so that memory does not grow."""
    grid = y.grid if grid is None else grid
    if getattr(solver, "geometry", None) is not None:
        result = _on_geometry(y, weights, solver, grid, skip)
    else:
        result = _barycenters(y.grid, grid, sizes, y.mass, weights, solver, skip)
    return as_densities(result, grid, y)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _barycenters(
    source: Grid,
    target: Grid,
    sizes: tuple[int, ...],
    mass: jax.Array,
    weights: jax.Array,
    solver: Solver,
    skip: jax.Array,
) -> Result:
    plan = make_plan(source, target, solver, max(sizes, default=len(mass)))

    if not sizes:
        batch = Barycenters(plan, mass)

        def solve(trail: Trail, item: tuple[jax.Array, jax.Array]) -> tuple[Trail, Result]:
            answer, trail = batch.solve(*item, trail)
            return trail, _result(answer, plan.tol)

        return jax.lax.scan(solve, batch.empty_trail(), (weights, skip))[1]

    def solve_on_subset(item: tuple[jax.Array, jax.Array]) -> Result:
        row, skip = item

        def heaviest(size: int) -> Result:
            chosen = jax.lax.top_k(jnp.abs(row), size)[1]
            batch = Barycenters(plan, mass[chosen])
            answer, _ = batch.solve(row[chosen], skip, batch.empty_trail())
            return _result(answer, plan.tol)

        result, needed = heaviest(sizes[0]), jnp.count_nonzero(row)
        if len(sizes) > 1:
            result = jax.tree.map(jnp.zeros_like, result)
            for smaller, size in zip((0, *sizes), sizes, strict=False):
                fits = (smaller < needed) & (needed <= size)
                result = when(fits, functools.partial(heaviest, size), result)
        return result

    return jax.lax.map(solve_on_subset, (weights, skip))


@_barycenters.defjvp
def _barycenters_jvp(
    source: Grid, target: Grid, _: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[Result, Result]:
    """Take no short cuts: a response with no weight still has a derivative."""
    mass, weights, solver, skip = primals
    plan = dataclasses.replace(make_plan(source, target, solver, len(mass)), strict=True)

    def solve_all(mass: jax.Array, weights: jax.Array) -> Result:
        batch, fixed = Barycenters(plan, mass), Barycenters(plan, jax.lax.stop_gradient(mass))

        def solve(item: tuple[jax.Array, jax.Array]) -> Result:
            row, skip = item
            found = fixed.potentials(jax.lax.stop_gradient(row), skip)
            return _result(batch.differentiable_answer(row, found), plan.tol)

        return jax.lax.map(solve, (weights, skip))

    return jax.jvp(solve_all, (mass, weights), tangents[:2])


def _result(answer: Answer, tol: float) -> Result:
    mass, folded, edge, error, iterations = answer
    error = jnp.where(jnp.isfinite(mass.sum()), error, jnp.inf)
    return iterated(mass, error, iterations, tol, folded=folded, edge=edge)


def _on_geometry(
    y: Densities, weights: jax.Array, solver: Any, grid: Grid, skip: jax.Array
) -> Result:
    """The plain iteration on the user's geometry, with no centring and no working grids."""
    count, axes = math.prod(y.grid.shape), scaled_axes(y.grid)
    if tuple(solver.geometry.shape) != (count, count):
        raise ValueError(
            f"the geometry has shape {tuple(map(int, solver.geometry.shape))}, but the grid has "
            f"{count} points"
        )
    if grid != y.grid:
        raise ValueError("a geometry fixes the points of the answer, so it excludes another grid")
    log_mass = safe_log(normalise(y.mass, grid.ndim))
    log_measure = safe_log(jnp.asarray(indicator(grid.mask, grid.shape)))
    shifts = jnp.zeros((len(y), grid.ndim))

    def solve(item: tuple[jax.Array, jax.Array]) -> Result:
        row, skip = item
        problem = sinkhorn.Problem(
            log_mass, log_measure, row, axes, axes, shifts, geometry=solver.geometry
        )
        fixed = jax.lax.stop_gradient(problem)
        start = sinkhorn.unsolved(fixed, jnp.zeros_like(log_mass))
        found = sinkhorn.solve(fixed, start, solver.tol, jnp.where(skip, 0, solver.max_iterations))
        log_q, means = problem.sweep_with_maps(sinkhorn.differentiable(problem, found))
        mass, positions = (
            problem.mass(problem.log_density(log_q)),
            einsum("n,n...->...", row, means),
        )
        folded = folded_share(mass, derivatives(positions, scaled_spacing(grid)))
        edge = outside_share(mass, positions, axes, grid.mask)
        return _result(Answer(mass, folded, edge, found.error, found.iterations), solver.tol)

    return jax.lax.map(solve, (weights, skip))
