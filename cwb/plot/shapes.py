"""Density values to draw, for every type of distribution, and the range worth showing."""

from typing import Any

import numpy as np
from scipy import interpolate, ndimage, stats

from cwb.data.estimate.bandwidth import weighted_bandwidth
from cwb.spaces.densities import Densities
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.quantiles import Quantiles, cell_widths

_POINTS = 600
_TAIL = 0.002
_MARGIN = 0.08
# Quantile functions are smoothed as lightly as a sample of this size would be.
_NOMINAL_SAMPLE = 2000
_DRAWS = 20_000


def quantile_values(y: Any, axis: int, levels: np.ndarray) -> np.ndarray:
    """The quantiles of one axis, ``(k, len(levels))``."""
    if isinstance(y, Quantiles):
        return np.array([np.interp(levels, y.levels, row) for row in np.asarray(y.values)])
    if isinstance(y, Gaussians):
        means, variances = np.asarray(y.means)[:, axis], np.asarray(y.covariances)[:, axis, axis]
        return means[:, None] + np.sqrt(variances)[:, None] * stats.norm.ppf(levels)
    points = y.grid.axes[axis]
    edges = np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])
    totals = np.pad(_marginal_mass(y, (axis,)).cumsum(axis=1), [(0, 0), (1, 0)])
    return np.array([np.interp(levels, total, edges) + 0 * total[-1] for total in totals])


def view(y: Any, axis: int) -> tuple[float, float]:
    """A range that holds nearly all of every item's mass, within the domain."""
    ends = quantile_values(y, axis, np.array([_TAIL, 0.03, 0.97, 1 - _TAIL]))
    ends = ends[np.isfinite(ends).all(axis=1)]
    domain = (-np.inf, np.inf)
    if not isinstance(y, Gaussians):
        domain = y.grid.bounds[axis] if isinstance(y, Densities) else y.support
    if not len(ends):
        return domain if np.isfinite(domain).all() else (0.0, 1.0)
    # Heavy tails would squeeze the bulk into a line.
    reach = np.ptp(ends[:, 1:3]) or np.inf
    low, high = max(ends.min(), ends[:, 1].min() - reach), min(ends.max(), ends[:, 2].max() + reach)
    margin = _MARGIN * (high - low) or max(0.5, 1e-3 * abs(high))
    if isinstance(y, Densities):
        margin = max(margin, 2 * y.grid.spacing[axis])
    return float(max(low - margin, domain[0])), float(min(high + margin, domain[1]))


def curve(y: Any, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Points over the range worth showing, and each item's marginal density, ``(k, points)``."""
    if isinstance(y, Quantiles):
        return _kernel_estimates(y)
    points = np.linspace(*view(y, axis), _POINTS)
    if isinstance(y, Gaussians):
        means, variances = np.asarray(y.means)[:, axis], np.asarray(y.covariances)[:, axis, axis]
        deviations = np.maximum(np.sqrt(variances), points[1] - points[0])
        return points, stats.norm.pdf(points, means[:, None], deviations[:, None])
    rows = _marginal_mass(y, (axis,)) / y.grid.spacing[axis]
    # A coarse grid would show its corners; this interpolant neither overshoots nor goes below 0.
    with np.errstate(over="ignore"):
        smooth = interpolate.pchip_interpolate(
            y.grid.axes[axis], np.nan_to_num(rows), points, axis=1
        )
    return points, smooth + 0 * rows[:, :1]


def surface(y: Any, axes: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points along two axes, and each item's joint density there, ``(k, first, second)``.

    It is NaN outside a grid's mask.
    """
    if isinstance(y, Densities):
        values = _marginal_mass(y, axes) / np.prod([y.grid.spacing[k] for k in axes])
        if y.grid.mask is not None:
            values = np.where(_collapse(y.grid.mask[None], axes) > 0, values, np.nan)
        return y.grid.axes[axes[0]], y.grid.axes[axes[1]], values
    first, second = (_padded(*view(y, axis)) for axis in axes)
    steps = np.array([first[1] - first[0], second[1] - second[0]])
    cells = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1) / steps
    values = np.full((len(y), len(first), len(second)), np.nan)
    for k in np.flatnonzero(np.isfinite(y.means).all(axis=1)):
        covariance = y.covariances[k][np.ix_(axes, axes)] / np.outer(steps, steps)
        # A singular Gaussian is drawn about a cell wide.
        covariance += max(0.5 - np.linalg.eigvalsh(covariance)[0], 0) * np.eye(2)
        values[k] = stats.multivariate_normal(y.means[k, list(axes)] / steps, covariance).pdf(cells)
    return first, second, values / steps.prod()


def region_heights(density: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """For each probability, the density at the rim of the smallest region that holds it."""
    ordered = np.sort(density[np.isfinite(density)])[::-1]
    # Half of the cell at the rim lies inside the contour that passes through it.
    enclosed = (ordered.cumsum() - ordered / 2) / ordered.sum()
    return np.interp(probabilities, enclosed, ordered)


def _padded(low: float, high: float) -> np.ndarray:
    return np.linspace(low - (high - low) / 8, high + (high - low) / 8, 200)


def _collapse(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    arranged = np.moveaxis(array, [k + 1 for k in axes], range(1, len(axes) + 1))
    return arranged.sum(axis=tuple(range(len(axes) + 1, array.ndim)), dtype=np.float64)


def _marginal_mass(y: Densities, axes: tuple[int, ...]) -> np.ndarray:
    return _collapse(np.asarray(y.mass), axes)


def _kernel_estimates(y: Quantiles) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed densities, since the raw slope of a quantile function is a comb on real data."""
    values = np.asarray(y.values, np.float64)
    usable = np.flatnonzero(np.isfinite(values).all(axis=1))
    size = min(_NOMINAL_SAMPLE, 4 * len(y.levels))
    widths = [weighted_bandwidth(values[k], cell_widths(y.levels), size, "sj") for k in usable]
    ends = np.add(view(y, 0), np.array([-2, 2]) * max(widths, default=0)).clip(*y.support)
    points, step = np.linspace(ends[0], ends[1], _POINTS, retstep=True)
    edges = np.append(points - step / 2, points[-1] + step / 2)
    levels = (np.arange(_DRAWS) + 0.5) / _DRAWS
    rows = np.full((len(values), _POINTS), np.nan)
    for k, width in zip(usable, widths, strict=True):
        # Continued past the outer levels, whose mass would otherwise pile up in a bump.
        line = interpolate.make_interp_spline(y.levels, values[k], k=min(1, len(y.levels) - 1))
        shares = np.histogram(line(levels).clip(*y.support), edges)[0] / _DRAWS
        # Reflection keeps mass inside a bounded support.
        rows[k] = ndimage.gaussian_filter1d(shares, max(width / step, 1), mode="reflect") / step
    return points, rows
