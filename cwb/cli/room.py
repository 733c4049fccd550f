"""A grid with room for predictions that the fit's own grid would cut off."""

import math

import numpy as np

from cwb.grid import Grid
from cwb.plot.shapes import quantile_values
from cwb.spaces.densities import Densities

# The grid is widened when it would lose the first of these tails, and then holds the second.
_NOTICED_TAIL = 2e-3
_KEPT_TAIL = 1e-4
_MARGIN_CELLS = 4
_MOST_CELLS = 2**20


def roomy_grid(y: Densities, weights: np.ndarray) -> Grid | None:
    """A wider grid for these rows of weights, or ``None`` if the responses' own will do.

    It extends the old grid in whole cells, and is coarser only if it would be too large. A masked
    grid is a domain that somebody chose, so it stays.
    """
    grid = y.grid
    weights = weights[np.isfinite(weights).all(axis=1)]
    if grid.mask is not None or not len(weights):
        return None
    added = np.zeros((grid.ndim, 2))
    for axis, (low, high) in enumerate(grid.bounds):
        levels = np.array([_KEPT_TAIL, _NOTICED_TAIL, 1 - _NOTICED_TAIL, 1 - _KEPT_TAIL])
        # A prediction's marginal is close to the barycenter of the marginals; a folded one is
        # turned over.
        ends = np.sort(weights @ quantile_values(y, axis, levels), axis=1)
        beyond = np.array([low - ends[:, :2].min(axis=0), ends[:, :1:-1].max(axis=0) - high])
        kept, noticed = beyond.T / grid.spacing[axis]
        added[axis] = np.where(noticed > 1e-6, np.ceil(kept) + _MARGIN_CELLS, 0)
    if not added.any():
        return None
    bounds = np.array(grid.bounds) + added * [-1, 1] * np.array(grid.spacing)[:, None]
    points = np.array(grid.shape) + added.sum(axis=1)
    most = max(_MOST_CELLS, math.prod(grid.shape))
    coarsening = max(1.0, (points.prod() / most) ** (1 / grid.ndim))
    shape = np.clip(np.round(points / coarsening), 2, max(4096, *grid.shape)).astype(int)
    return Grid(bounds, shape.tolist(), scale=grid.scale)
