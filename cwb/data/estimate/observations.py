"""One group's observations, with the summaries that the estimates share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from cwb.data.estimate.bandwidth import weighted_bandwidth
from cwb.data.estimate.binning import Tally, tally

# The sample size assumed for proportions: large, so that the kernel smooths only over a bin.
_SIZE_OF_PROPORTIONS = 1e6
_ROWS_PER_COLUMN = 5


@dataclass(frozen=True)
class Sample:
    """Points of shape (n, d) in float64, with optional positive weights and the weights' kind."""

    points: np.ndarray
    weights: np.ndarray | None = None
    kind: Literal["sampling", "counts", "proportions"] = "sampling"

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
        # Average the differences from the first point, so that a constant column's mean is exact.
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
        if self.kind != "sampling":
            return float(self.weights.sum()) if self.kind == "counts" else _SIZE_OF_PROPORTIONS
        # Kish's effective size.
        return float(1 / (self.shares @ self.shares))

    @property
    def has_reliable_covariance(self) -> bool:
        """Whether there are enough rows that near collinearity is unlikely to be chance."""
        return min(self.size, len(self.points)) >= _ROWS_PER_COLUMN * self.points.shape[1]

    @cached_property
    def sheather_jones(self) -> np.ndarray:
        """Each column's Sheather-Jones bandwidth, cached since the grid and kernel both use it."""
        return self.bandwidths("sj")

    def bandwidths(self, rule: str) -> np.ndarray:
        """Each column's own bandwidth."""
        return np.array(
            [weighted_bandwidth(column, self.weights, self.size, rule) for column in self.points.T]
        )

    def tally(self, axis: int) -> Tally:
        """The distribution of one column."""
        return tally(self.points[:, axis], self.weights)

    def select(self, keep: np.ndarray) -> "Sample":
        """Some of the rows, by position or by a mask."""
        weights = None if self.weights is None else self.weights[keep]
        return replace(self, points=self.points[keep], weights=weights)
