"""`Sinkhorn` and `Sharp` for a batch of weights, with their derivatives."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, indicator, is_eager, padded_size
from cwb.compiling import quick_jit, side_by_side
from cwb.grid import Grid, scaled_axes
from cwb.result import Result, Status, stack_results, void
from cwb.solvers import Sinkhorn, Solver, with_blur
from cwb.spaces.densities import Densities
from cwb.spaces.dispatch import degenerate_rows, replace_invalid
from cwb.transport import monge_ampere
from cwb.transport.blur import Blur, cell
from cwb.transport.nodes import Domain

# Each array of a solve may hold this many numbers. It keeps about fifteen of them.
MAX_WORKING_SIZE = 2**29


def barycenters(y: Densities, weights: AnyArray, solver: Solver, grid: Grid | None) -> Result:
    """The barycenter for each row of ``weights``, in turn, so that memory does not grow."""
    grids = y.grid, y.grid if grid is None else grid
    if not isinstance(solver, Sinkhorn):
        # No shape depends on this blur, so another one need not compile anew.
        solver = with_blur(solver, solver.blur, static=False)
    if is_eager(y, weights, solver):
        results = _on_host(*grids, np.asarray(y.mass), np.atleast_2d(weights), solver)
        result = stack_results(results) if weights.ndim == 2 else results[0]
    else:
        result = _traced(*grids, y.mass, weights, solver)
    return as_densities(result, grids[1], y)


def as_densities(result: Result, grid: Grid, like: Densities) -> Result:
    """``result``, with its masses as densities on ``grid``."""
    value = Densities.tree_unflatten((grid, like.names), (result.value,))
    return dataclasses.replace(result, value=value)


def domain_of(target: Grid, source: Grid) -> Domain:
    """``target`` in the scaled, centred coordinates of ``source``."""
    return Domain(scaled_axes(target, source), indicator(target.mask, target.shape))


def check_size(count: int, cells: int) -> None:
    """Refuse a solve that would not fit in memory."""
    if count * cells > MAX_WORKING_SIZE:
        raise ValueError(
            f"{count} responses on a working grid of {cells:,.0f} points would need about "
            f"{60 * count * cells / 1e9:,.0f} GB, over the limit of "
            f"{60 * MAX_WORKING_SIZE / 1e9:.0f} GB. Use a coarser grid, a larger blur or fewer "
            "responses"
        )


def _working_size(source: Grid, target: Grid, solver: Solver) -> int:
    own = 0 if isinstance(solver, Sinkhorn) else monge_ampere.working_size(source.ndim)
    return max(math.prod(source.shape), math.prod(target.shape), own)


def _on_host(
    source: Grid, target: Grid, mass: np.ndarray, weights: np.ndarray, solver: Solver
) -> list[Result]:
    """Run one compiled solve for each row, on the responses that have weight there.

    Their number is rounded up, so that neither more rows nor a few more responses compile anew.
    """
    count = int(np.count_nonzero(np.nan_to_num(weights), axis=1).max())
    size, cells = padded_size(count), _working_size(source, target, solver)
    check_size(count, cells)
    # A fault in a response that has no weight must show as it does under a trace.
    with np.errstate(all="ignore"):
        faults = Densities.tree_unflatten((source, None), (mass,)).faults()
    mass = np.zeros_like(mass) if np.any(list(faults.values())) else mass

    def prepare(chosen: np.ndarray) -> tuple[Any, jax.Array]:
        return _init(source, target, mass[np.resize(chosen, size)], solver)

    everyone = np.arange(len(mass))
    shared = prepare(everyone) if size >= len(mass) else None

    def solve(row: np.ndarray) -> Result:
        chosen = everyone if shared else np.argsort(row == 0, kind="stable")[:size]
        row = np.pad(row[chosen], (0, size - len(chosen)))
        result = _solve(source, target, shared or prepare(chosen), row, solver)
        if not _stalled_in_float32(result, solver):
            return result
        with jax.enable_x64(True):
            wide = _init(source, target, mass[np.resize(chosen, size)].astype(float), solver)
            again = _solve(source, target, wide, row.astype(float), solver)
        return jax.tree.map(lambda new, old: jnp.asarray(np.asarray(new, old.dtype)), again, result)

    return side_by_side(solve, list(weights), size * cells)


def _stalled_in_float32(result: Result, solver: Solver) -> bool:
    """Whether rounding may have stopped a solve, as heavy weights magnify it in a deep fold."""
    gave_up = (
        int(result.status) == Status.OUT_OF_ITERATIONS
        and int(result.iterations) < solver.max_iterations
    )
    can_widen = getattr(solver, "geometry", None) is None and jax.default_backend() != "tpu"
    return gave_up and result.error.dtype == np.float32 and can_widen


@quick_jit("source", "target")
def _traced(
    source: Grid, target: Grid, mass: jax.Array, weights: jax.Array, solver: Solver
) -> Result:
    check_size(len(mass), _working_size(source, target, solver))
    prepared = _init(source, target, mass, solver)
    solve = functools.partial(_solve, source, target, prepared, solver=solver)
    return jax.lax.map(solve, weights) if weights.ndim == 2 else solve(weights)


@quick_jit("source", "target")
def _init(source: Grid, target: Grid, mass: jax.Array, solver: Solver) -> tuple[Any, jax.Array]:
    y, bad = replace_invalid(Densities.tree_unflatten((source, None), (mass,)))
    return _method(source, target, solver).init(y.mass), bad


@quick_jit("source", "target")
def _solve(source: Grid, target: Grid, prepared: tuple, row: jax.Array, solver: Solver) -> Result:
    responses, bad = prepared
    # Faulty items are solved on harmless stand-ins, so that they neither loop nor spread NaN.
    degenerate = degenerate_rows(row)
    row = jnp.where(degenerate, jnp.arange(len(row)) == 0, row)
    result = _differentiable(source, target, responses, row / row.sum(), solver)
    error = jnp.where(jnp.isfinite(result.value.sum()), result.error, jnp.inf)
    status = jnp.where(jnp.isfinite(error), result.status, Status.DIVERGED.value)
    result = dataclasses.replace(result, error=error, status=status)
    return void(void(result, degenerate, Status.DEGENERATE_WEIGHTS), bad, Status.BAD_INPUT)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(
    source: Grid, target: Grid, responses: Any, row: jax.Array, solver: Solver
) -> Result:
    return _method(source, target, solver).solve(responses, row, False)


@_differentiable.defjvp
def _solve_jvp(source: Grid, target: Grid, primals: tuple, tangents: tuple) -> tuple:
    def solve(responses: Any, row: jax.Array, solver: Solver) -> Result:
        return _method(source, target, solver).solve(responses, row, True)

    return jax.jvp(solve, primals, tangents)


def _method(source: Grid, target: Grid, solver: Solver) -> Any:
    """The array code for ``solver``, with its ``init`` and ``solve``."""
    axes, domain = scaled_axes(source), domain_of(target, source)
    limits = solver.tol, solver.max_iterations
    if not isinstance(solver, Sinkhorn):
        from cwb.transport.sharp import Unregularised

        # In cells, so that determinants stay in range whatever the data's units.
        unit = cell(source)
        axes, points = (tuple(x / unit for x in side) for side in (axes, domain.axes))
        return Unregularised(axes, domain._replace(axes=points), solver.blur / unit, *limits)
    from cwb.transport.confined import Confined, OnGeometry

    if solver.geometry is None:
        return Confined(axes, domain, Blur.on(source, solver.blur), *limits)
    count = math.prod(source.shape)
    if tuple(solver.geometry.shape) != (count, count):
        raise ValueError(
            f"the geometry has shape {tuple(map(int, solver.geometry.shape))}, but the grid has "
            f"{count} points"
        )
    if target != source:
        raise ValueError("a geometry fixes the points of the answer, so it excludes another grid")
    return OnGeometry(solver.geometry, domain, *limits)
