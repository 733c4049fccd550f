"""Second attempts at the concrete barycenters that float32, or the grid, could not resolve.

They are compiled only when an item needs them, which a traced call cannot know.
"""

import dataclasses
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from cwb.arrays import AnyArray, apply_per_axis, indicator, is_concrete
from cwb.grid import Grid, scaled_spacing
from cwb.result import Result, Status
from cwb.solvers import Sinkhorn, Solver
from cwb.spaces.densities import Densities
from cwb.spaces.entropic.frame import as_densities
from cwb.transport.sinkhorn import is_heavy

Solve = Callable[[Densities, np.ndarray, Grid], Result]

# A solve that stalls above this error has more wrong with it than rounding.
_ROUNDING_REACH = 0.03
# Each point of the answer draws on a patch of a response, with the variance blur² / stretch. The
# response's lattice shows as stripes when that is under this many cells².
_LEAST_PATCH = 0.4
# A covariance can hide this much stretch: of separate modes, or beside a fold or an edge.
_HIDDEN_STRETCH = 5.0
# The responses may hold this many numbers once their cells are halved.
_MOST_HALVED = 2**24


def mend(result: Result, y: Densities, weights: AnyArray, solver: Solver, solve: Solve) -> Result:
    """Replace the stalled and the striped items of ``result`` by float64 solves that converge."""
    if not is_concrete(result) or jax.default_backend() == "tpu":
        return result
    if getattr(solver, "geometry", None) is not None:
        return result
    weights, grid = np.asarray(weights, np.float64), result.value.grid
    stalled = _stalled(result, solver)
    usable = stalled | (np.asarray(result.status) == Status.CONVERGED)
    # At lighter weights a result is promised to be the lattice's own, stripes or not.
    far = usable & is_heavy(weights)
    if not (stalled | far).any():
        return result
    mended = jax.tree.map(np.array, result)
    for index in map(tuple, np.argwhere(stalled | far)):
        item = jax.tree.map(operator.itemgetter(index), mended)
        striped = far[index] and _striped(item, y, weights[index], solver.blur)
        with jax.enable_x64(True):
            if striped:
                finer = _on_half_cells(_widened(y), weights[index], grid, solver, solve)
                item = finer if finer.converged else item
            if not item.converged:
                item = solve(_widened(y), weights[index], grid)
            for old, new in zip(jax.tree.leaves(mended), jax.tree.leaves(item), strict=True):
                old[index] = new
    return jax.tree.map(jnp.asarray, mended)


def _widened(y: Densities) -> Densities:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), y)


def _stalled(result: Result, solver: Solver) -> np.ndarray:
    """Which items stopped, close by, at float32's rounding."""
    status, iterations, error = map(np.asarray, (result.status, result.iterations, result.error))
    gave_up = (status == Status.OUT_OF_ITERATIONS) & (iterations < solver.max_iterations)
    return gave_up & (error < _ROUNDING_REACH) & (error.dtype == np.float32)


def _striped(item: Result, y: Densities, weights: np.ndarray, blur: float) -> bool:
    """Whether ``item`` may magnify the responses' lattice, and there is room for a finer one."""
    sizes = [math.prod(2 * n + 1 for n in grid.shape) for grid in (y.grid, item.value.grid)]
    if len(y) * max(sizes) > _MOST_HALVED:
        return False
    units, shares = np.outer(y.grid.scale, y.grid.scale), np.abs(weights) / np.abs(weights).sum()
    before = np.tensordot(shares, y.covariance(), 1) / units + blur**2 * np.eye(y.dimension)
    growth = scipy.linalg.eigvalsh(np.asarray(item.value.covariance()) / units, before).max()
    stretch = max(abs(growth) ** 0.5, _HIDDEN_STRETCH)
    return bool(blur**2 < _LEAST_PATCH * stretch * scaled_spacing(y.grid).max() ** 2)


def _on_half_cells(
    y: Densities, weights: np.ndarray, grid: Grid, solver: Solver, solve: Solve
) -> Result:
    """The barycenter of the responses interpolated linearly to half the spacing, on ``grid``."""
    finer = Densities(_split(y.mass, y.grid), _halved(y.grid), names=y.names)
    if not isinstance(solver, Sinkhorn):
        return solve(finer, weights, grid)
    # Sinkhorn's answer is its working grid, on which a crease needs the finer points too.
    result, domain = solve(finer, weights, _halved(grid)), indicator(grid.mask, grid.shape)
    shares = result.value.mass / jnp.maximum(_split(domain, grid), 1e-9)
    mass = domain * apply_per_axis([_splitting(n).T for n in grid.shape], shares)
    return as_densities(dataclasses.replace(result, value=mass), grid, y)


def _halved(grid: Grid) -> Grid:
    """The points of ``grid`` and the borders of its cells."""
    bounds = np.array(grid.bounds) + np.outer(grid.spacing, [-0.5, 0.5])
    mask = None if grid.mask is None else np.asarray(_split(grid.mask.astype(float), grid)) > 0
    return Grid(bounds, [2 * n + 1 for n in grid.shape], mask=mask, scale=grid.scale)


def _split(mass: AnyArray, grid: Grid) -> jax.Array:
    return apply_per_axis([_splitting(n) for n in grid.shape], mass)


def _splitting(count: int) -> np.ndarray:
    """The matrix that leaves half of each point's mass there, and a quarter at either border."""
    distances = np.abs(np.arange(2 * count + 1)[:, None] - 1 - 2 * np.arange(count))
    return np.maximum(2 - distances, 0) / 4
