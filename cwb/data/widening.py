"""A wider grid, for predictions that the fit's own grid would cut off."""

import math
from typing import Any

import numpy as np

from cwb.grid import Grid, support
from cwb.regression import Fit
from cwb.spaces.units import checked_bounds

# Tail probabilities. The grid is widened if it would cut off more than `_NOTICED_TAIL` of a
# prediction, and is then made wide enough to cut off at most `_KEPT_TAIL`.
_NOTICED_TAIL = 2e-3
_KEPT_TAIL = 1e-4
_MARGIN_CELLS = 4
_MOST_CELLS = 2**20
# A grid's end cuts a response off if the density there exceeds this share of its peak.
_CUT_OFF = 0.1


def wider_grid(fit: Fit, at: Any, *, lower: Any = None, upper: Any = None) -> Grid | None:
    """A grid that holds the predictions at ``at``, for `predict`'s ``grid``.

    It extends the fit's grid in whole cells, and is coarser only if it would be too large. It
    stops at the bounds of the support. An end that cuts the responses off stays too, since their
    tails past it are unknown, and so does a grid with a mask.

    Args:
        fit: What `fit` returned.
        at: Concrete queries, as in `predict`.
        lower: Bounds that the fit's grid does not record: a number, or a number or ``None`` for
            each variable, in order or by name. ``-inf`` frees an end that cuts the responses off.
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
    given = checked_bounds(lower, upper, y.names, grid.ndim).T
    outward = np.array([-1, 1]) * np.array(grid.spacing)[:, None]
    bounds = np.where(np.isnan(given) | grid.bounded, support(grid), given)
    cells_to_bound = np.maximum((bounds - grid.bounds) / outward, 0)
    added = np.zeros((grid.ndim, 2))
    for axis, (low, high) in enumerate(grid.bounds):
        heights = y.marginal_density(axis, grid.axes[axis])
        cuts_off = (heights[:, [0, -1]] > _CUT_OFF * heights.max(axis=1)[:, None]).any(axis=0)
        cells_to_bound[axis, cuts_off & np.isnan(given[axis])] = 0
        levels = np.array([_KEPT_TAIL, _NOTICED_TAIL, 1 - _NOTICED_TAIL, 1 - _KEPT_TAIL])
        # Approximate each predicted marginal by the weighted quantiles, sorted in case they fold.
        ends = np.sort(weights @ y.marginal_quantiles(axis, levels), axis=1)
        beyond = np.array([low - ends[:, :2].min(axis=0), ends[:, :1:-1].max(axis=0) - high])
        to_keep, to_notice = beyond.T / grid.spacing[axis]
        added[axis] = np.where(to_notice > 1e-6, np.ceil(to_keep) + _MARGIN_CELLS, 0)
    added = np.minimum(added, cells_to_bound)
    if not added.any():
        return None
    reaches_bound = (added == cells_to_bound) & (added > 0)
    box = np.where(reaches_bound, bounds, grid.bounds + added * outward)
    points = np.array(grid.shape) + np.ceil(added.sum(axis=1))
    most = max(_MOST_CELLS, math.prod(grid.shape))
    coarsening = max(1.0, (points.prod() / most) ** (1 / grid.ndim))
    shape = np.clip(np.round(points / coarsening), 2, max(4096, *grid.shape)).astype(int)
    return Grid(box, shape.tolist(), scale=grid.scale, bounded=box == bounds)
