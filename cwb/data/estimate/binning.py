"""Rows reduced to their distinct values, or to the points of a grid."""

import itertools
from typing import NamedTuple

import numpy as np


class Tally(NamedTuple):
    """A discrete distribution: ascending values, and the share of the mass on each."""

    values: np.ndarray
    shares: np.ndarray

    @property
    def deviation(self) -> float:
        return float(np.sqrt(self.shares @ (self.values - self.shares @ self.values) ** 2))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The least values at which the distribution function reaches the levels."""
        return self.values[np.searchsorted(np.cumsum(self.shares)[:-1], levels)]


def tally(values: np.ndarray, weights: np.ndarray | None) -> Tally:
    """The distribution of the values under these weights."""
    if weights is None:
        distinct, counts = np.unique(values, return_counts=True)
        return Tally(distinct, counts / values.size)
    distinct, position = np.unique(values, return_inverse=True)
    return Tally(distinct, np.bincount(position, weights) / weights.sum())


def linear_bins(points: np.ndarray, shares: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Split each point's mass among its cell's corners, keeping the mean. Points are in cells."""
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
