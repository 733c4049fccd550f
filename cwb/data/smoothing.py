"""The Gaussian kernel density estimate of one sample, as mass on a grid.

The points are binned linearly, which keeps their mean, and the bins are convolved with the kernel,
so the cost is linear in the points. Everything here is measured in cells from the first grid point.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import fft

from cwb.data.moments import match_moments, moments_on_grid
from cwb.data.observations import Sample

# A kernel takes at most this share of the variance in any direction; the points keep the rest.
MAX_KERNEL_SHARE = 0.8
_BINNING_VARIANCE = 1 / 6
_KERNEL_REACH = 6.0
_FFT_NOISE = 1e-13


def estimate_mass(
    sample: Sample,
    bandwidths: np.ndarray,
    axes: Sequence[np.ndarray],
    *,
    shrink: bool,
    mask: np.ndarray | None = None,
    least_cells: float = 0.0,
) -> np.ndarray:
    """Smooth a sample that lies within `axes` into mass that sums to 1.

    Without `shrink` this is the product-kernel estimate, cut off at the domain's edge. With it
    the kernel has the sample's correlation and is `least_cells` wide where the sample has room
    for that, and the result has the sample's mean and covariance.
    """
    shape = tuple(axis.size for axis in axes)
    origin = np.array([axis[0] for axis in axes])
    spacing = np.array([(axis[-1] - axis[0]) / (axis.size - 1) for axis in axes])
    points = (sample.points - origin) / spacing
    binning = _BINNING_VARIANCE * np.eye(len(shape))

    if not shrink:
        kernel = np.diag((bandwidths / spacing) ** 2) - binning
        mass = _convolve(_bin(points, sample.shares, shape), kernel, reflect=False)
        return _restrict(mass, mask)

    mean = (sample.mean - origin) / spacing
    covariance = sample.covariance / np.outer(spacing, spacing)
    factors = bandwidths / np.where(sample.deviation > 0, sample.deviation, np.inf)
    kernel = covariance * np.outer(factors, factors) - binning
    kernel = _clip_eigenvalues(kernel, least_cells**2) + binning
    binned = _bin(mean + (points - mean) @ _contraction(covariance, kernel), sample.shares, shape)
    mass = _convolve(binned, covariance - moments_on_grid(binned)[1], reflect=True)
    return match_moments(_restrict(mass, mask), mean, covariance)


def _clip_eigenvalues(matrix: np.ndarray, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least)) @ vectors.T


def _contraction(covariance: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The map of centred row vectors that makes room for the kernel within the covariance."""
    variances, directions = np.linalg.eigh(covariance)
    deviations = np.sqrt(np.maximum(variances, 1e-6))
    whiten, restore = directions / deviations, (directions * deviations).T
    shares, vectors = np.linalg.eigh(whiten.T @ kernel @ whiten)
    kept = np.sqrt(1 - np.clip(shares, 0, MAX_KERNEL_SHARE))
    return whiten @ (vectors * kept) @ vectors.T @ restore


def _bin(points: np.ndarray, shares: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Share each point between the corners of its cell."""
    last = np.array(shape) - 1
    points = np.clip(points, 0, last)
    corner = np.minimum(points.astype(np.intp), last - 1)
    above = (points - corner).T
    portions = (1 - above, above)
    first = np.ravel_multi_index(tuple(corner.T), shape)
    mass = np.zeros(np.prod(shape))
    for offset in itertools.product((0, 1), repeat=len(shape)):
        part = shares
        for axis, side in enumerate(offset):
            part = part * portions[side][axis]
        mass += np.bincount(first + np.ravel_multi_index(offset, shape), part, mass.size)
    return mass.reshape(shape)


def _convolve(binned: np.ndarray, covariance: np.ndarray, *, reflect: bool) -> np.ndarray:
    """Spread mass with a Gaussian; what passes an edge is mirrored back, or lost."""
    covariance = _clip_eigenvalues(covariance, 1e-3)
    reach = np.ceil(_KERNEL_REACH * np.sqrt(np.diag(covariance))).astype(int)
    reach = np.minimum(reach, np.array(binned.shape) - 1)
    offsets = np.ix_(*(np.arange(-cells, cells + 1) for cells in reach))
    precision = np.linalg.inv(covariance)
    exponent = sum(
        precision[i, j] * offsets[i] * offsets[j] for i, j in np.ndindex(precision.shape)
    )

    occupied = [slice(index.min(), index.max() + 1) for index in np.nonzero(binned)]
    cropped = binned[tuple(occupied)]
    full = np.array(cropped.shape) + 2 * reach
    lengths = [fft.next_fast_len(int(length), real=True) for length in full]
    spectrum = fft.rfftn(cropped, lengths) * fft.rfftn(np.exp(-exponent / 2), lengths)
    mass = fft.irfftn(spectrum, lengths)[tuple(slice(length) for length in full)]
    mass[mass < _FFT_NOISE * mass.max()] = 0

    for axis, points in enumerate(binned.shape):
        home = np.arange(full[axis]) + occupied[axis].start - reach[axis]
        if reflect:
            home = np.where(home < 0, -1 - home, np.minimum(home, 2 * points - 1 - home))
        inside = (home >= 0) & (home < points)
        slices = np.moveaxis(mass, axis, 0)
        placed = np.zeros((points, *slices.shape[1:]))
        np.add.at(placed, home[inside], slices[inside])
        mass = np.moveaxis(placed, 0, axis)
    return mass


def _restrict(mass: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    mass = mass if mask is None else mass * mask
    return mass / mass.sum()
