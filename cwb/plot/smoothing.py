"""Kernel estimates of points with masses, made for display.

The points are counted in the cells of a lattice and blurred there, so the cost hardly depends on
their number. The blur is reflected at the lattice's ends, which keeps mass within a bound.
"""

import numpy as np
from scipy import ndimage, signal

from cwb.data.estimate.bandwidth import tally, weighted_bandwidth

# A value is an atom if it holds this share of the mass, and so many times the usual value's.
_ATOM_SHARE, _ATOM_RATIO = 0.05, 4
# As a share of the bulk's range. A barycenter smears an atom into a spike that would set the width.
_NARROWEST = 0.025
# Beyond this correlation the kernel lies along the diagonals, or it would blur the dependence.
_CORRELATED = 0.5
# In standard deviations of the kernel.
_REACH = 4


def is_drawable(points: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Which items of a batch are not a failed prediction."""
    return np.isfinite(points).all(axis=(1, 2)) & (mass.sum(axis=1) > 0)


def bandwidth(values: np.ndarray, mass: np.ndarray) -> float:
    """Sheather and Jones's width for what is not in an atom, which would shrink it to nothing."""
    values, mass = values[mass > 0], mass[mass > 0]
    distinct, shares = tally(values, mass)
    atoms = distinct[shares > max(_ATOM_SHARE, _ATOM_RATIO * np.median(shares))]
    values, mass = (each[~np.isin(values, atoms)] for each in (values, mass))
    bulk = np.quantile(values, [0.05, 0.95], weights=mass, method="inverted_cdf")
    width = weighted_bandwidth(values, mass, _effective_size(mass), "sj")
    return max(width, _NARROWEST * float(np.ptp(bulk)))


def curve(values: np.ndarray, mass: np.ndarray, width: float, points: np.ndarray) -> np.ndarray:
    """The density of one variable at evenly spaced ``points``."""
    step = points[1] - points[0]
    shares = np.histogram(values, _edges(points), weights=mass)[0]
    return ndimage.gaussian_filter1d(shares, max(width / step, 1), mode="reflect") / step


def surface(
    points: np.ndarray, mass: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """The density of ``(m, 2)`` points on the product of two evenly spaced axes."""
    steps = np.array([first[1] - first[0], second[1] - second[0]])
    shares = np.histogramdd(points, (_edges(first), _edges(second)), weights=mass)[0]
    # A cell's width is added, so that a point or a line can be seen.
    covariance = _kernel_covariance(points / steps, mass) + np.eye(2)
    reach = np.minimum(np.ceil(_REACH * np.sqrt(np.diag(covariance))).astype(int), shares.shape)
    offsets = np.stack(np.meshgrid(*(np.arange(-r, r + 1) for r in reach), indexing="ij"), axis=-1)
    kernel = np.exp(-(offsets @ np.linalg.inv(covariance) * offsets).sum(axis=-1) / 2)
    mirrored = np.pad(shares, np.column_stack([reach, reach]), mode="symmetric")
    blurred = signal.fftconvolve(mirrored, kernel, mode="valid").clip(0)
    return blurred * shares.sum() / (blurred.sum() or 1) / steps.prod()


def _kernel_covariance(points: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """A width along each of two directions. Scott's rule would blur clusters into one."""
    points = points - points[mass.argmax()]
    covariance = np.cov(points.T, aweights=mass, bias=True)
    deviations, frame = np.sqrt(np.diag(covariance)), np.eye(2)
    if abs(covariance[0, 1]) > _CORRELATED * deviations.prod():
        frame = deviations[:, None] * np.array([[1, 1], [1, -1]])
    widths = [bandwidth(values, mass) for values in np.linalg.solve(frame, points.T)]
    # Widths fall as the fifth root of the size on the line, and as the sixth in the plane.
    factor = frame * widths * _effective_size(mass) ** (1 / 5 - 1 / 6)
    return factor @ factor.T


def _effective_size(mass: np.ndarray) -> float:
    return mass.sum() ** 2 / (mass**2).sum()


def _edges(points: np.ndarray) -> np.ndarray:
    half = (points[1] - points[0]) / 2
    return np.append(points - half, points[-1] + half)
