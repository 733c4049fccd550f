"""A wider grid, for predictions that the fit's own grid would cut off."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cwb.data.estimate.smoothing import marginal
from cwb.grid import Grid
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


def _given_ends(grid: Grid, lower: Any, upper: Any) -> np.ndarray:
    """Which ends of a default grid are the user's bounds, or the zero that was inferred."""
    ends = np.array(grid.bounds)
    given = [np.broadcast_to(np.array(side, np.float64), grid.ndim) for side in (lower, upper)]
    return (ends == np.transpose(given)) | (ends == 0)


def with_ends_recorded(fit: Fit, lower: Sequence[Any], upper: Sequence[Any]) -> Fit:
    """If no end of its grid is free, the fit with a full mask, which is how a file says that."""
    grid = fit.y.own_grid()
    if grid is None or not _given_ends(grid, lower, upper).all():
        return fit
    grid = Grid(grid.bounds, grid.shape, mask=np.ones(grid.shape), scale=grid.scale)
    return dataclasses.replace(fit, y=Densities(fit.y.mass, grid, names=fit.y.names))


def wider_grid(fit: Fit, at: Any, *, lower: Any = None, upper: Any = None) -> Grid | None:
    """A grid that holds the predictions at ``at``, for `predict`'s ``grid``.

    It extends the fit's grid in whole cells, and is coarser only if it would be too large. An end
    that is a bound of the data stays, and so does a grid with a mask.

    Args:
        fit: What `fit` returned.
        at: Concrete queries, as in `predict`.
        lower: The bounds given to `from_table`: one for each variable, or ``None`` in its place.
            If neither this nor ``upper`` is given, bounds are told from the responses.
        upper: Likewise.

    Returns:
        The grid, or ``None`` if the fit's own will do, or it has none.

    >>> import cwb
    >>> y = cwb.Gaussians([[4], [6]], [[[1]]] * 2).to_densities(cwb.Grid([(0, 10)], (41,)))
    >>> cwb.wider_grid(cwb.fit([0, 1], y), 4)
    Grid([(0, 16.75)], (68,))
    """
    y, grid = fit.y, fit.y.own_grid()
    weights = np.atleast_2d(fit.design.weights(fit.design.parse(at)))
    weights = weights[np.isfinite(weights).all(axis=1)]
    if grid is None or grid.mask is not None or not len(weights):
        return None
    fixed = apparent_ends(y) if lower is None and upper is None else _given_ends(grid, lower, upper)
    added = np.zeros((grid.ndim, 2))
    for axis, (low, high) in enumerate(grid.bounds):
        levels = np.array([_KEPT_TAIL, _NOTICED_TAIL, 1 - _NOTICED_TAIL, 1 - _KEPT_TAIL])
        # A prediction's marginal is close to the barycenter of the marginals; a folded one is
        # turned over.
        ends = np.sort(weights @ y.marginal_quantiles(axis, levels), axis=1)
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
