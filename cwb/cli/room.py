"""A grid with room for predictions that the fit's own grid would cut off."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cwb.data.estimate.smoothing import marginal
from cwb.grid import Grid
from cwb.plot.shapes import quantile_values
from cwb.regression import Fit
from cwb.spaces.densities import Densities

# The grid is widened when it would lose the first of these tails, and then holds the second.
_NOTICED_TAIL = 2e-3
_KEPT_TAIL = 1e-4
_MARGIN_CELLS = 4
_MOST_CELLS = 2**20
# Responses stop at an edge if they are still this high there, as a share of their peak.
_CUT_OFF = 0.1


def apparent_ends(y: Densities) -> np.ndarray:
    """Which ends of the axes are bounds of the data, ``(d, 2)``, told from the responses alone.

    A saved fit does not record them. But the free ends of a default grid are computed, so beside
    those a number that somebody could have typed is a bound. On any grid, so is an end that cuts
    the responses off.
    """
    typed = np.array([[float(f"{end:.10g}") == end for end in ends] for ends in y.grid.bounds])
    fixed = typed & ~typed.all()
    for item in np.asarray(y.mass):
        for axis in range(y.grid.ndim):
            heights = marginal(item, axis)
            fixed[axis] |= typed[axis] & (heights[[0, -1]] > _CUT_OFF * heights.max())
    return fixed


def given_ends(y: Densities, lower: Sequence[Any], upper: Sequence[Any]) -> np.ndarray:
    """Which ends of a default grid are the user's bounds, or the zero that was inferred."""
    ends = np.array(y.grid.bounds)
    return (ends == np.array([lower, upper], dtype=np.float64).T) | (ends == 0)


def closed(fit: Fit) -> Fit:
    """The fit with a full mask, which is how a file says that no end of its grid is free."""
    y = fit.y
    assert isinstance(y, Densities)
    grid = Grid(y.grid.bounds, y.grid.shape, mask=np.ones(y.grid.shape), scale=y.grid.scale)
    return dataclasses.replace(fit, y=Densities(y.mass, grid, names=y.names))


def roomy_grid(y: Densities, weights: np.ndarray, fixed: np.ndarray) -> Grid | None:
    """A wider grid for these rows of weights, or ``None`` if the responses' own will do.

    It extends the old grid in whole cells, except at the ends that are `fixed`, and is coarser
    only if it would be too large. A masked grid is a domain that somebody chose, so it stays.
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
        added[axis] = np.where((noticed > 1e-6) & ~fixed[axis], np.ceil(kept) + _MARGIN_CELLS, 0)
    if not added.any():
        return None
    bounds = np.array(grid.bounds) + added * [-1, 1] * np.array(grid.spacing)[:, None]
    points = np.array(grid.shape) + added.sum(axis=1)
    most = max(_MOST_CELLS, math.prod(grid.shape))
    coarsening = max(1.0, (points.prod() / most) ** (1 / grid.ndim))
    shape = np.clip(np.round(points / coarsening), 2, max(4096, *grid.shape)).astype(int)
    return Grid(bounds, shape.tolist(), scale=grid.scale)
