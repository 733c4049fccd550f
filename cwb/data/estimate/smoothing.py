"""The Gaussian kernel density estimate of one sample, as mass on a grid.

The points are binned linearly, which keeps their mean, and the bins are convolved with the kernel,
so the cost is linear in the points. Everything here is measured in cells from the first grid point.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft

from cwb.data.estimate.binning import linear_bins
from cwb.data.estimate.moments import match_moments, moments_on_grid
from cwb.data.estimate.observations import Sample
from cwb.grid import Grid, in_cells

# The kernel supplies at most this share of the variance in any direction; the points, the rest.
MAX_KERNEL_SHARE = 0.8
# The sample size from which fine detail is worth keeping; below it, sampling noise dominates.
_ROWS_FOR_DETAIL = 100
# The least default bandwidth in cells, for samples of at least `_ROWS_FOR_DETAIL` and for smaller
# ones. A narrower kernel would show the cells; shrinking keeps the variance right.
_LEAST_CELLS_FOR_DETAIL, _LEAST_CELLS = 1.0, 1.5
_BINNING_VARIANCE = 1 / 6
_KERNEL_REACH = 6.0
_FFT_NOISE = 1e-13
_RAKING_SWEEPS = 3
# The factor on the bandwidth of a bias-corrected marginal, to offset the correction's added noise.
_CORRECTED_WIDENING = 1.25


def kernel_density(
    points: Float[np.ndarray, "m d"],
    weights: Float[np.ndarray, " m"],
    kernel: Float[np.ndarray, "d d"],
    grid: Grid,
) -> Float[np.ndarray, " *shape"]:
    """The plain estimate's density at the grid's points, for a kernel of this covariance.

    The kernel is mirrored at the ends that `grid.bounded` marks. Mass past the others is lost, and
    so are points off the grid.

    >>> even = (np.arange(100.0)[:, None] + 0.5) / 100
    >>> kernel_density(even, np.ones(100), np.array([[0.04]]), Grid([(0, 1)], 3, bounded=True))
    array([1., 1., 1.])
    """
    cells, spacing = in_cells(grid, points), np.array(grid.spacing)
    inside = (weights > 0) & ((cells >= -0.5) & (cells <= np.array(grid.shape) - 0.5)).all(axis=1)
    if not inside.any():
        return np.zeros(grid.shape)
    binned = linear_bins(cells[inside], weights[inside] / weights.sum(), grid.shape)
    kernel = kernel / np.outer(spacing, spacing) - _BINNING_VARIANCE * np.eye(grid.ndim)
    for axis, end in np.argwhere(grid.bounded):
        # Double the mass on a bound, since reflection does not copy the edge point.
        np.moveaxis(binned, axis, 0)[-end] *= 2
    margins = np.array(grid.bounded) * _reach(kernel, grid.shape)[:, None]
    mass = _convolve(np.pad(binned, margins, "reflect"), kernel, reflect=False)
    on_grid = tuple(slice(m, m + n) for m, n in zip(margins[:, 0], grid.shape, strict=True))
    return mass[on_grid] / spacing.prod()


def estimate_mass(
    sample: Sample, bandwidths: np.ndarray, grid: Grid, *, shrink: bool, is_default: bool = False
) -> np.ndarray:
    """Smooth a sample that lies on the grid into mass that sums to 1.

    Without `shrink` this is the product-kernel estimate, cut off at the domain's edge. With it
    the kernel has the sample's correlation, and the result has the sample's mean and covariance.
    Default bandwidths are widened to a cell or so, and the marginals of a large sample are then
    each column's own estimate, corrected for its bias.
    """
    shape, spacing = grid.shape, np.array(grid.spacing)
    if not shrink:
        unbounded = Grid(grid.bounds, shape)
        density = kernel_density(sample.points, sample.shares, np.diag(bandwidths**2), unbounded)
        return _restrict(density, grid.mask)

    is_detailed = sample.size >= _ROWS_FOR_DETAIL
    least_cells = is_default * (_LEAST_CELLS_FOR_DETAIL if is_detailed else _LEAST_CELLS)
    points, mean = in_cells(grid, sample.points), in_cells(grid, sample.mean)
    identity = np.eye(grid.ndim)
    binning = _BINNING_VARIANCE * identity
    covariance = sample.covariance / np.outer(spacing, spacing)
    factors = bandwidths / np.where(sample.deviation > 0, sample.deviation, np.inf)
    kernel = covariance * np.outer(factors, factors) - binning
    kernel = _clip_eigenvalues(kernel, least_cells**2) + binning
    contraction = _contraction(covariance, kernel)
    kernel = covariance - contraction.T @ covariance @ contraction
    # Shrink the points less where mirroring at an edge reduces the variance that the kernel adds.
    # Shrinking in full would empty the cells along a bound.
    gain = _variance_gain(points, sample.shares, np.diag(kernel), np.array(shape) - 1)
    contraction = identity + (contraction - identity) * gain
    binned = linear_bins(mean + (points - mean) @ contraction, sample.shares, shape)
    added_by_binning = moments_on_grid(binned)[1] - contraction.T @ covariance @ contraction
    filled = _fill_edges(binned.copy(), points, sample.shares)
    mass = _restrict(_convolve(filled, kernel - added_by_binning, reflect=True), grid.mask)

    # Rake to each column's own estimate, whose narrower kernel keeps the column's skew.
    if is_default and is_detailed and grid.ndim > 1:
        widths = np.maximum(_CORRECTED_WIDENING * sample.sheather_jones / spacing, least_cells)
        targets = {
            axis: _corrected_marginal(points[:, [axis]], sample.shares, shape[axis], widths[axis])
            for axis in np.flatnonzero(sample.deviation > 0).tolist()
        }
        mass = _rake(mass, targets)
    stretch = _stretch_by_edges(filled - binned, mean, np.diag(covariance))
    return match_moments(mass, mean, covariance * np.outer(stretch, stretch))


def marginal(mass: np.ndarray, axis: int) -> np.ndarray:
    """The mass at each point of one axis."""
    return mass.sum(axis=tuple(other for other in range(mass.ndim) if other != axis))


def density_at(distances: np.ndarray, shares: np.ndarray, bandwidths: np.ndarray) -> np.ndarray:
    """Each column's mirrored kernel estimate at an edge, from the rows' distances to it."""
    heights = np.zeros(bandwidths.size)
    for axis in np.flatnonzero(bandwidths > 0):
        near = np.abs(distances[:, axis]) < _KERNEL_REACH * bandwidths[axis]
        heights[axis] = shares[near] @ np.exp(
            -((distances[near, axis] / bandwidths[axis]) ** 2) / 2
        )
        heights[axis] *= np.sqrt(2 / np.pi) / bandwidths[axis]
    return heights


def _variance_gain(
    points: np.ndarray, shares: np.ndarray, variances: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """The share of the kernel's variance that each column gains between mirrors at 0 and `last`.

    By the heat equation it is 1, less the density at each mirror times its distance from the mean.
    """
    bandwidths = np.sqrt(np.maximum(variances, 0))
    lost = sum(
        density_at(distances, shares, bandwidths) * (shares @ distances)
        for distances in (points, last - points)
    )
    return np.clip(1 - lost, 0, 1)


def _fill_edges(binned: np.ndarray, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Add mass to edge points, which collect rows from one side only and so fall short.

    If the density runs straight from f at the edge to g at the next point, binning gives the edge f
    / 3 + g / 6, which is raised towards f. Rows exactly on the edge need no correction, and the
    addition is at most half the next point's mass, so that a pile at the edge is not inflated.
    """
    for axis, column in enumerate(points.T):
        slices = np.moveaxis(binned, axis, 0)
        for edge, inner, distances in ((0, 1, column), (-1, -2, len(slices) - 1 - column)):
            if (edge_mass := slices[edge].sum()) and np.ptp(column) > 0:
                near = (distances > 1e-6) & (distances < 1)
                collected, half = shares[near] @ (1 - distances[near]), slices[inner].sum() / 2
                slices[edge] *= 1 + np.clip(2 * collected - half, 0, half) / edge_mass
    return binned


def _stretch_by_edges(added: np.ndarray, mean: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """How much wider each axis is for the mass that was `added` at both of its ends.

    An edge point stands for a whole cell, half of it beyond the rows. A tail can take up that
    excess unseen. A density that is high at both ends has none, and would be bent instead.
    """
    both = np.array([marginal(added, axis)[[0, -1]].min() for axis in range(added.ndim)])
    squares = mean**2 + (np.array(added.shape) - 1 - mean) ** 2
    return np.sqrt(1 + both * (squares / variances.clip(_BINNING_VARIANCE) - 2).clip(0))


def _corrected_marginal(
    points: np.ndarray, shares: np.ndarray, count: int, bandwidth: float
) -> np.ndarray:
    """One column's kernel estimate, times the smoothed ratio of the rows to that estimate.

    The ratio cancels the kernel's bias to second order, so a steep flank stays steep.
    """
    binned = _fill_edges(linear_bins(points, shares, (count,)), points, shares)
    kernel = np.array([[bandwidth**2]])
    plain = _convolve(binned, kernel, reflect=True)
    # Add binning's variance to the kernel in the ratio, to cancel the blur from binning too.
    wider = _convolve(binned, kernel + _BINNING_VARIANCE, reflect=True)
    ratio = np.divide(binned, wider, out=np.zeros(count), where=wider > 0)
    return _restrict(plain * _convolve(ratio, kernel, reflect=True), None)


def _rake(mass: np.ndarray, targets: dict[int, np.ndarray]) -> np.ndarray:
    """Scale the slices across each axis in turn, so that the marginals approach their targets."""
    for _ in range(_RAKING_SWEEPS):
        for axis, target in targets.items():
            current = marginal(mass, axis)
            factors = np.divide(target, current, out=np.zeros_like(current), where=current > 0)
            mass = mass * factors.reshape(-1, *[1] * (mass.ndim - 1 - axis))
    return mass / mass.sum()


def _clip_eigenvalues(matrix: np.ndarray, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least)) @ vectors.T


def _contraction(covariance: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The matrix that shrinks centred rows so that adding the kernel restores their covariance."""
    variances, directions = np.linalg.eigh(covariance)
    deviations = np.sqrt(np.maximum(variances, 1e-6))
    whiten, restore = directions / deviations, (directions * deviations).T
    shares, vectors = np.linalg.eigh(whiten.T @ kernel @ whiten)
    factors = np.sqrt(1 - np.clip(shares, 0, MAX_KERNEL_SHARE))
    return whiten @ (vectors * factors) @ vectors.T @ restore


def _reach(covariance: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How many cells a kernel spans to either side, along each axis."""
    deviations = np.sqrt(np.diag(covariance).clip(0))
    return np.minimum(np.ceil(_KERNEL_REACH * deviations).astype(int), np.array(shape) - 1)


def _convolve(binned: np.ndarray, covariance: np.ndarray, *, reflect: bool) -> np.ndarray:
    """Spread mass with a Gaussian; what passes an outer cell is mirrored back, or lost."""
    covariance = _clip_eigenvalues(covariance, 1e-3)
    reach = _reach(covariance, binned.shape)
    offsets = np.ix_(*(np.arange(-cells, cells + 1) for cells in reach))
    precision = np.linalg.inv(covariance)
    exponent = sum(
        precision[i, j] * offsets[i] * offsets[j] for i, j in np.ndindex(precision.shape)
    )

    occupied = [slice(index.min(), index.max() + 1) for index in np.nonzero(binned)]
    cropped = binned[tuple(occupied)]
    full = np.array(cropped.shape) + 2 * reach
    lengths = [fft.next_fast_len(int(length), real=True) for length in full]
    kernel = np.exp(-exponent / 2)
    spectrum = fft.rfftn(cropped, lengths) * fft.rfftn(kernel / kernel.sum(), lengths)
    mass = fft.irfftn(spectrum, lengths)[tuple(slice(length) for length in full)]
    mass[mass < _FFT_NOISE * mass.max()] = 0

    for axis, count in enumerate(binned.shape):
        slices = np.moveaxis(mass, axis, 0)
        start = occupied[axis].start - reach[axis]
        under, over = max(-start, 0), max(start + len(slices) - count, 0)
        inside = slices[under : len(slices) - over]
        placed = np.zeros((count, *slices.shape[1:]))
        placed[start + under :][: len(inside)] = inside
        if reflect:
            placed[:under] += slices[:under][::-1]
            placed[count - over :] += slices[len(slices) - over :][::-1]
        mass = np.moveaxis(placed, 0, axis)
    return mass


def _restrict(mass: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    mass = mass if mask is None else mass * mask
    return mass / mass.sum()
