"""`Sharp`'s rough answer where no smooth maps exist: `Sinkhorn`'s, less its blur."""

import dataclasses
import math

import jax
import numpy as np

from cwb.arrays import AnyArray, as_host, namespace
from cwb.grid import Grid, scaled_axes, scaled_spacing
from cwb.modules import replaced
from cwb.result import Result
from cwb.solvers.grids import GridSolver, GridState
from cwb.solvers.sinkhorn import Sinkhorn
from cwb.transport.grid.blur import cell
from cwb.transport.grid.moments import moments
from cwb.transport.grid.pushforward import confine, deconvolved, recentred

# By the number of axes, the most points along one. These are the problems on which Sinkhorn's
# iteration takes hundreds of sweeps, which on a fine grid would be minutes.
_SIDES, _SIDE_BEYOND = {2: 96, 3: 32, 4: 12}, 8


def entropic_fallback(
    solver: GridSolver, state: GridState, weights: AnyArray, differentiated: bool, spent: AnyArray
) -> Result:
    """The masses on the state's target. The mismatch includes the size of the deconvolution."""
    y, (source, target) = state.y, _working_grids(state.y.grid, state.target)
    if source != y.grid:
        y = replaced(y, mass=y.cell_probabilities(source), grid=source)
    least = 0 if source == state.y.grid else cell(source)
    blur = namespace(solver.blur).maximum(solver.blur, least)
    sinkhorn = Sinkhorn(None, solver.tol, solver.max_iterations).with_blur(blur)
    result = as_host(sinkhorn.masses(sinkhorn.init(y, target), weights, differentiated, spent))
    mass, change = as_host(deconvolved(result.value, blur / scaled_spacing(target)))
    # A ridge that is thinner than a cell clings to the grid's points, which moves the mean.
    means = moments(state.y.mass, scaled_axes(state.y.grid))[0]
    mean = (weights[:, None] * means).sum(axis=0)
    first = np.array([x[0] for x in scaled_axes(target, state.y.grid)])
    mass = recentred(mass, (mean - first) / scaled_spacing(target), result.edge)
    if target != state.target:
        mass = replaced(y, mass=mass, grid=target).cell_probabilities(state.target)
    mass, kept = confine(as_host(mass), state.domains()[1])
    return dataclasses.replace(
        result,
        value=mass.astype(change.dtype),
        edge=(1 - (1 - result.edge) * kept).clip(0, 1).astype(change.dtype),
        mismatch=(result.mismatch + change).clip(0, 2),
        fallback=jax.device_put(True),
    )


def _working_grids(source: Grid, target: Grid) -> tuple[Grid, ...]:
    """The two grids in the units of ``source``, with larger cells if they have too many.

    The target loses its mask, which cuts `Sharp`'s answers off and does not confine them.
    """
    grids = source, dataclasses.replace(target, scale=source.scale, mask=None)
    side = _SIDES.get(source.ndim, _SIDE_BEYOND)
    if max(math.prod(grid.shape) for grid in grids) <= 1.5 * side**source.ndim:
        return grids
    step = max((scaled_spacing(grid) * grid.shape).max() for grid in grids) / side

    def coarsened(grid: Grid) -> Grid:
        shape = np.ceil(np.minimum(scaled_spacing(grid) / step, 1) * grid.shape - 1e-6).astype(int)
        return dataclasses.replace(grid, shape=shape.clip(2).tolist(), mask=None)

    return tuple(map(coarsened, grids))
