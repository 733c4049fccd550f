"""Density values to draw, for every type of distribution, and the range worth showing.

`Quantiles` and `Samples` get kernel estimates, which are mirrored at the ends of that range. The
range stops at any bound, so no mass is drawn past the bound, and none is lost there.
"""

import numpy as np
from scipy import interpolate

from cwb.data.estimate.bandwidth import weighted_bandwidth
from cwb.data.estimate.binning import tally
from cwb.data.estimate.smoothing import kernel_density
from cwb.grid import Grid
from cwb.spaces import Distributions
from cwb.spaces.quantiles import cell_widths

# Points on each axis. The counts are odd, so that the middle point lies on a constant variable.
_CURVE_POINTS, _SURFACE_POINTS = 601, 201
_TAIL = 0.002
_MARGIN = 0.08
# A quantile function is smoothed from its values at `_FINE_LEVELS` levels, with the bandwidth of a
# sample of at most `_NOMINAL_SAMPLE` observations.
_FINE_LEVELS, _NOMINAL_SAMPLE = 20_000, 2000
# An atom's mass exceeds `_ATOM_SHARE`, and `_ATOM_RATIO` times the median mass of a value.
_ATOM_SHARE, _ATOM_RATIO = 0.05, 4
# The least bandwidth, as a share of the central 90% range. A barycenter smears an atom into a
# spike, for which Sheather and Jones's rule would choose far less.
_LEAST_BANDWIDTH = 0.025
# Above this correlation the kernel is turned along the diagonals, so as not to blur dependence.
_CORRELATED = 0.5


def levels_of(y: Distributions) -> np.ndarray:
    """The probability levels at which to draw quantiles."""
    levels = y.own_levels()
    return (np.arange(200) + 0.5) / 200 if levels is None else levels


def view(y: Distributions, axis: int) -> tuple[float, float]:
    """A range that holds nearly all of every item's mass, within the bounds or the grid."""
    ends = y.marginal_quantiles(axis, np.array([_TAIL, 0.03, 0.97, 1 - _TAIL]))
    ends, grid = ends[np.isfinite(ends).all(axis=1)], y.own_grid()
    domain = y.support_of(axis) if grid is None else grid.bounds[axis]
    if not len(ends):
        return domain if np.isfinite(domain).all() else (0.0, 1.0)
    # Show at most one central (3% to 97%) range beyond the bulk, so heavy tails do not squeeze it.
    reach = np.ptp(ends[:, 1:3]) or np.inf
    low, high = max(ends.min(), ends[:, 1].min() - reach), min(ends.max(), ends[:, 2].max() + reach)
    margin = _MARGIN * (high - low) or max(0.5, 1e-3 * abs(high))
    if grid is not None:
        margin = max(margin, 2 * grid.spacing[axis])
    return float(max(low - margin, domain[0])), float(min(high + margin, domain[1]))


def curves(y: Distributions, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Points over the range worth showing, and each item's marginal density, ``(k, points)``."""
    points = np.linspace(*view(y, axis), _CURVE_POINTS)
    if (heights := y.marginal_density(axis, points)) is not None:
        return points, heights
    values, mass, widths = _to_smooth(y, axis)
    if widths.any():
        # Give a constant item the median bandwidth, or its spike would flatten the other curves.
        widths[widths == 0] = np.median(widths[widths > 0])
    points = _widened(y, axis, 2 * widths.max(), _CURVE_POINTS)
    heights = np.full((len(y), _CURVE_POINTS), np.nan)
    for k in np.flatnonzero(is_drawable(values, mass)):
        heights[k] = _smoothed(values[k], mass[k], [points], np.diag(widths[[k]]))
    return points, heights


def surfaces(y: Distributions, pair: tuple[int, int]) -> tuple[list[np.ndarray], np.ndarray]:
    """Points along two axes, and each item's joint density there; NaN outside a grid's mask."""
    if (grid := y.own_grid()) is not None:
        axes = [grid.axes[axis] for axis in pair]
    else:
        axes = [_widened(y, axis, np.ptp(view(y, axis)) / 8, _SURFACE_POINTS) for axis in pair]
    if (samples := y.own_points()) is None:
        return axes, y.joint_density(pair, axes)
    heights = np.full((len(y), _SURFACE_POINTS, _SURFACE_POINTS), np.nan)
    for k in np.flatnonzero(is_drawable(*samples)):
        points, mass = samples[0][k][:, pair], samples[1][k]
        heights[k] = _smoothed(points, mass, axes, _bandwidth_matrix(points, mass))
    return axes, heights


def is_drawable(points: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Which items of a batch are not a failed prediction."""
    return np.isfinite(points).all(axis=(1, 2)) & (mass.sum(axis=1) > 0)


def _widened(y: Distributions, axis: int, margin: float, count: int) -> np.ndarray:
    """Points over the `view` and a margin, within the bounds."""
    low, high = np.add(view(y, axis), [-margin, margin]).clip(*y.support_of(axis))
    return np.linspace(low, high, count)


def _to_smooth(y: Distributions, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each item's values of one variable, ``(k, m, 1)``, their masses and a bandwidth."""
    widths = np.zeros(len(y))
    if (samples := y.own_points()) is not None:
        values, mass = samples[0][..., [axis]], samples[1]
        for k in np.flatnonzero(is_drawable(values, mass)):
            widths[k] = _bandwidth(values[k, :, 0], mass[k])
        return values, mass, widths
    # Smooth with a kernel: on real data, a quantile function's raw slope gives a spiky density.
    levels, fine = levels_of(y), (np.arange(_FINE_LEVELS) + 0.5) / _FINE_LEVELS
    quantiles = np.asarray(y.marginal_quantiles(axis, levels), np.float64)
    values, size = np.full((len(y), len(fine), 1), np.nan), min(_NOMINAL_SAMPLE, 4 * len(levels))
    for k in np.flatnonzero(np.isfinite(quantiles).all(axis=1)):
        widths[k] = weighted_bandwidth(quantiles[k], cell_widths(levels), size, "sj")
        # Extend the quantile function to 0 and 1, or the tails' mass would pile up in bumps.
        line = interpolate.make_interp_spline(levels, quantiles[k], k=min(1, len(levels) - 1))
        values[k, :, 0] = line(fine).clip(*y.support_of(axis))
    return values, np.full(values.shape[:2], 1 / len(fine)), widths


def _smoothed(
    points: np.ndarray, mass: np.ndarray, axes: list[np.ndarray], bandwidth: np.ndarray
) -> np.ndarray:
    """The density on the product of the ``axes``, for a kernel with this ``bandwidth`` matrix."""
    grid = Grid([x[[0, -1]] for x in axes], [len(x) for x in axes], bounded=True)
    # Widen the kernel by a cell, so that mass on a point or a line is visible.
    return kernel_density(points, mass, bandwidth @ bandwidth.T + np.diag(grid.spacing) ** 2, grid)


def _bandwidth(values: np.ndarray, mass: np.ndarray) -> float:
    """Sheather and Jones's bandwidth, leaving out any atoms, which would shrink it to nothing."""
    distinct, shares = tally(values[mass > 0], mass[mass > 0])
    atoms = distinct[shares > max(_ATOM_SHARE, _ATOM_RATIO * np.median(shares))]
    values, mass = (each[(mass > 0) & ~np.isin(values, atoms)] for each in (values, mass))
    bulk = np.quantile(values, [0.05, 0.95], weights=mass, method="inverted_cdf")
    width = weighted_bandwidth(values, mass, _effective_size(mass), "sj")
    return max(width, _LEAST_BANDWIDTH * float(np.ptp(bulk)))


def _bandwidth_matrix(points: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Sheather-Jones bandwidths along two directions. Scott's rule would merge clusters."""
    points = points - points[mass.argmax()]
    covariance = np.cov(points.T, aweights=mass, bias=True)
    deviations, directions = np.sqrt(np.diag(covariance)), np.eye(2)
    if abs(covariance[0, 1]) > _CORRELATED * deviations.prod():
        directions = deviations[:, None] * np.array([[1, 1], [1, -1]])
    widths = [_bandwidth(values, mass) for values in np.linalg.solve(directions, points.T)]
    # Widen for two dimensions, where the best bandwidth falls as n^(-1/6), not n^(-1/5).
    return directions * widths * _effective_size(mass) ** (1 / 5 - 1 / 6)


def _effective_size(mass: np.ndarray) -> float:
    return mass.sum() ** 2 / (mass**2).sum()
