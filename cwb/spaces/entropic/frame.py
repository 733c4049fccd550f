"""From grids and solver settings to the scaled, centred coordinates of `cwb.transport`."""

import dataclasses
import math

from cwb.arrays import AnyArray
from cwb.grid import Grid, scaled_axes
from cwb.result import Result
from cwb.solvers import Sinkhorn, Solver
from cwb.spaces.densities import Densities
from cwb.transport.blur import cell
from cwb.transport.levels import Blur
from cwb.transport.plan import Plan

# Each array of a solve may hold this many numbers. It keeps about fifteen of them.
MAX_WORKING_SIZE = 2**29


def make_plan(source: Grid, target: Grid, solver: Solver, count: int) -> Plan:
    blur = make_blur(solver.blur, source)
    plan = Plan(
        scaled_axes(source),
        scaled_axes(target, source),
        target.mask,
        blur,
        solver.tol,
        solver.max_iterations,
        open_space=not isinstance(solver, Sinkhorn),
    )
    cells = max(math.prod(map(len, axes)) for axes in plan.level(None))
    if count * cells > MAX_WORKING_SIZE:
        raise ValueError(
            f"{count} responses on a working grid of {cells:,.0f} points would need about "
            f"{60 * count * cells / 1e9:,.0f} GB, over the limit of "
            f"{60 * MAX_WORKING_SIZE / 1e9:.0f} GB. Use a coarser grid, a larger blur or fewer "
            "responses"
        )
    return plan


def make_blur(blur: AnyArray, grid: Grid) -> Blur:
    """A traced blur is always a default one, which is never under a cell."""
    return Blur(blur, blur if isinstance(blur, float) else cell(grid))


def as_densities(result: Result, grid: Grid, like: Densities) -> Result:
    value = Densities.tree_unflatten((grid, like.names), (result.value,))
    return dataclasses.replace(result, value=value)
