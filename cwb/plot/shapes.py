"""Density values to draw, for every type of distribution, and the range worth showing."""

import numpy as np
from scipy import interpolate, ndimage

from cwb.data.estimate.bandwidth import weighted_bandwidth
from cwb.plot import smoothing
from cwb.spaces import Distributions
from cwb.spaces.quantiles import cell_widths

_POINTS = 600
_TAIL = 0.002
_MARGIN = 0.08
# Quantile functions are smoothed as lightly as a sample of this size would be.
_NOMINAL_SAMPLE = 2000
_DRAWS = 20_000


def levels_of(y: Distributions) -> np.ndarray:
    """The probability levels at which to draw quantiles."""
    own = y.own_levels()
    return (np.arange(200) + 0.5) / 200 if own is None else own


def view(y: Distributions, axis: int) -> tuple[float, float]:
    """A range that holds nearly all of every item's mass, within the domain."""
    ends = y.marginal_quantiles(axis, np.array([_TAIL, 0.03, 0.97, 1 - _TAIL]))
    ends = ends[np.isfinite(ends).all(axis=1)]
    domain, grid = y.support_of(axis), y.own_grid()
    if not len(ends):
        return domain if np.isfinite(domain).all() else (0.0, 1.0)
    # Heavy tails would squeeze the bulk into a line.
    reach = np.ptp(ends[:, 1:3]) or np.inf
    low, high = max(ends.min(), ends[:, 1].min() - reach), min(ends.max(), ends[:, 2].max() + reach)
    margin = _MARGIN * (high - low) or max(0.5, 1e-3 * abs(high))
    if grid is not None:
        margin = max(margin, 2 * grid.spacing[axis])
    return float(max(low - margin, domain[0])), float(min(high + margin, domain[1]))


def curve(y: Distributions, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Points over the range worth showing, and each item's marginal density, ``(k, points)``."""
    points = np.linspace(*view(y, axis), _POINTS)
    heights = y.marginal_density(axis, points)
    if heights is not None:
        return points, heights
    own = y.own_points()
    return _kernel_estimates(y, axis) if own is None else _sample_curves(y, axis, *own)


def surface(y: Distributions, axes: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points along two axes, and each item's joint density there, ``(k, first, second)``.

    It is NaN outside a grid's mask.
    """
    grid, own = y.own_grid(), y.own_points()
    if own is not None:
        return _sample_surfaces(y, axes, *own)
    first, second = (_padded(*view(y, axis)) if grid is None else grid.axes[axis] for axis in axes)
    return first, second, y.joint_density(axes, (first, second))


def region_heights(density: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """For each probability, the density at the rim of the smallest region that holds it."""
    ordered = np.sort(density[np.isfinite(density)])[::-1]
    # Half of the cell at the rim lies inside the contour that passes through it.
    enclosed = (ordered.cumsum() - ordered / 2) / ordered.sum()
    return np.interp(probabilities, enclosed, ordered)


def _padded(low: float, high: float) -> np.ndarray:
    return np.linspace(low - (high - low) / 8, high + (high - low) / 8, 200)


def _sample_curves(
    y: Distributions, axis: int, samples: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    usable, values = np.flatnonzero(smoothing.is_drawable(samples, mass)), samples[..., axis]
    widths = np.array([smoothing.bandwidth(values[k], mass[k]) for k in usable])
    if widths.any():
        # The spike of a constant item would flatten the other curves.
        widths[widths == 0] = np.median(widths[widths > 0])
    ends = np.add(view(y, axis), np.array([-2, 2]) * widths.max(initial=0))
    low, high = ends.clip(*y.support_of(axis))
    points = np.linspace(low, high, _POINTS)
    rows = np.full((len(values), _POINTS), np.nan)
    for k, width in zip(usable, widths, strict=True):
        rows[k] = smoothing.curve(values[k], mass[k], width, points)
    return points, rows


def _sample_surfaces(
    y: Distributions, axes: tuple[int, int], samples: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ends = [np.clip(_padded(*view(y, axis))[[0, -1]], *y.support_of(axis)) for axis in axes]
    # An odd number puts a constant variable in the middle of a cell.
    first, second = (np.linspace(low, high, 201) for low, high in ends)
    values = np.full((len(samples), len(first), len(second)), np.nan)
    for k in np.flatnonzero(smoothing.is_drawable(samples, mass)):
        used = mass[k] > 0
        values[k] = smoothing.surface(samples[k, used][:, axes], mass[k, used], first, second)
    return first, second, values


def _kernel_estimates(y: Distributions, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed densities, since the raw slope of a quantile function is a comb on real data."""
    known, support = levels_of(y), y.support_of(axis)
    values = np.asarray(y.marginal_quantiles(axis, known), np.float64)
    usable = np.flatnonzero(np.isfinite(values).all(axis=1))
    size = min(_NOMINAL_SAMPLE, 4 * len(known))
    widths = [weighted_bandwidth(values[k], cell_widths(known), size, "sj") for k in usable]
    ends = np.add(view(y, axis), np.array([-2, 2]) * max(widths, default=0)).clip(*support)
    points, step = np.linspace(ends[0], ends[1], _POINTS, retstep=True)
    edges = np.append(points - step / 2, points[-1] + step / 2)
    levels = (np.arange(_DRAWS) + 0.5) / _DRAWS
    rows = np.full((len(values), _POINTS), np.nan)
    for k, width in zip(usable, widths, strict=True):
        # Continued past the outer levels, whose mass would otherwise pile up in a bump.
        line = interpolate.make_interp_spline(known, values[k], k=min(1, len(known) - 1))
        shares = np.histogram(line(levels).clip(*support), edges)[0] / _DRAWS
        # Reflection keeps mass inside a bounded support.
        rows[k] = ndimage.gaussian_filter1d(shares, max(width / step, 1), mode="reflect") / step
    return points, rows
