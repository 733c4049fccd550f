"""One group's observations, with the summaries that the estimates share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwb.data.estimate.bandwidth import weighted_bandwidth

# Proportions do not say how many were counted: enough that only the bin width is smoothed over.
_SIZE_OF_PROPORTIONS = 1e6
_ROWS_PER_COLUMN = 5


@dataclass(frozen=True)
class Sample:
    """Points of shape (n, d) in float64, and their positive weights if they have any."""

    points: np.ndarray
    weights: np.ndarray | None = None

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def shares(self) -> np.ndarray:
        if self.weights is None:
            return np.broadcast_to(1 / len(self.points), len(self.points))
        return self.weights / self.weights.sum()

    @cached_property
    def mean(self) -> np.ndarray:
        # Measured from one of the points, so that a constant column has exactly no spread.
        return self.points[0] + self.shares @ (self.points - self.points[0])

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the empirical distribution, so with divisor n."""
        centred = self.points - self.mean
        return (centred.T * self.shares) @ centred

    @cached_property
    def deviation(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @cached_property
    def ends(self) -> np.ndarray:
        """The least and the greatest value of each column, ``(2, d)``."""
        # Column by column, which is ten times faster than reducing a few columns together.
        return np.array([(column.min(), column.max()) for column in self.points.T]).T

    @cached_property
    def size(self) -> float:
        """How many independent observations the sample is worth."""
        if self.weights is None:
            return len(self.points)
        if self._is_histogram():
            are_counts = np.array_equal(self.weights, np.round(self.weights))
            return float(self.weights.sum()) if are_counts else _SIZE_OF_PROPORTIONS
        return float(1 / (self.shares @ self.shares))

    @property
    def has_reliable_covariance(self) -> bool:
        """Whether there are enough rows that a thin direction is more than chance."""
        return min(self.size, len(self.points)) >= _ROWS_PER_COLUMN * self.points.shape[1]

    def _is_histogram(self) -> bool:
        """Whether the rows are the cells of an evenly spaced table, each listed once."""
        axes = [np.unique(column) for column in self.points.T]
        if not 0.1 <= len(self.points) / math.prod(axis.size for axis in axes) <= 1:
            return False
        for axis in axes:
            gaps = np.diff(axis)
            if gaps.size < 2 or np.isclose(gaps, np.median(gaps), 1e-2, 0).mean() < 0.7:
                return False
        return len(np.unique(self.points, axis=0)) == len(self.points)

    @cached_property
    def sheather_jones(self) -> np.ndarray:
        """The default bandwidths, which the grid and the kernel both ask for."""
        return self.bandwidths("sj")

    def bandwidths(self, rule: str) -> np.ndarray:
        """Each column's own bandwidth."""
        return np.array(
            [weighted_bandwidth(column, self.weights, self.size, rule) for column in self.points.T]
        )

    def select(self, keep: np.ndarray) -> "Sample":
        return Sample(self.points[keep], None if self.weights is None else self.weights[keep])


def column_names(names: Sequence[str] | None, dimension: int) -> Sequence[str]:
    """What messages call the columns."""
    return names or [f"column {axis}" for axis in range(dimension)]
