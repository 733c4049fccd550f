"""Bandwidths for Gaussian kernel density estimates of one variable."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, optimize

RULES = ("sj", "sj_dpi", "nrd0", "nrd")
_RULE_OF_ALIAS = {"sj_ste": "sj", "ste": "sj", "dpi": "sj_dpi"}

_BINS_PER_BANDWIDTH = 250
_MAX_BINS = 2**20
# Pairs farther apart than this many pilot bandwidths add less than 1e-10 each.
_REACH = 8.5
# Hermite polynomials in the square of their argument, after the leading coefficient of 1.
_HERMITE = {4: (-6, 3), 6: (-15, 45, -15)}


def kde_bandwidth(sample: Any, rule: str = "sj") -> float:
    """Choose the standard deviation of a Gaussian kernel for a sample.

    Args:
        sample: Finite values, of shape ``(n,)``, at least two of them distinct.
        rule: ``"sj"`` solves Sheather and Jones's equation, ``"sj_dpi"`` is their direct
            plug-in value, and ``"nrd0"`` and ``"nrd"`` are R's rules of thumb. On rounded data,
            where the equation's root collapses, ``"sj"`` gives the plug-in value or half the
            rounding step, whichever is larger.

    Returns:
        The bandwidth, in the sample's units.

    Example:
        >>> round(kde_bandwidth([1.0, 2.0, 4.0, 8.0, 16.0], rule="nrd0"), 3)
        2.921
    """
    rule = checked_rule(rule)
    values = np.asarray(sample, dtype=np.float64)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"The sample must have shape (n,), not {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"Value {np.argmin(np.isfinite(values))} of the sample is not finite.")
    if values.size < 2 or values.min() == values.max():
        raise ValueError("A bandwidth needs a sample with at least two distinct values.")
    return weighted_bandwidth(values, None, values.size, rule)


def checked_rule(rule: str) -> str:
    """The name in `RULES` that `rule` stands for."""
    name = str(rule).lower().replace("-", "_")
    name = _RULE_OF_ALIAS.get(name, name)
    if name not in RULES:
        raise ValueError(f"Unknown bandwidth rule {rule!r}; choose from {', '.join(RULES)}.")
    return name


def tally(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in ascending order, and the share of the weight on each."""
    if weights is None:
        distinct, counts = np.unique(values, return_counts=True)
        return distinct, counts / values.size
    distinct, position = np.unique(values, return_inverse=True)
    return distinct, np.bincount(position, weights) / weights.sum()


def weighted_bandwidth(
    values: np.ndarray, weights: np.ndarray | None, size: float, rule: str
) -> float:
    """The bandwidth of a sample that counts as `size` observations; 0 if it is constant."""
    distinct, shares = tally(values, weights)
    if distinct.size < 2:
        return 0.0
    size = max(size, 2.0)
    span = distinct[-1] - distinct[0]
    # Every rule is equivariant, and this keeps seventh powers of any unit within range.
    points = (distinct - distinct[distinct.size // 2]) / span
    deviation = np.sqrt(shares @ (points - shares @ points) ** 2 * size / (size - 1))
    quartile_range = _quartile_range(points, shares, size)
    divisor = 1.34 if rule.startswith("nrd") else 1.349
    scale = min(deviation, quartile_range / divisor) or deviation
    if rule.startswith("nrd"):
        return float((0.9 if rule == "nrd0" else 1.06) * scale * size**-0.2 * span)

    equation = _SheatherJones(points / scale, shares, size)
    bandwidth = equation.plug_in()
    if rule == "sj":
        root = equation.largest_root()
        has_ties = distinct.size < 0.9 * size
        if root is not None and not (has_ties and root <= bandwidth / 2):
            bandwidth = root
        if distinct.size <= size / 2:
            # Below half the rounding step the estimate is a comb.
            step = np.median(np.diff(points))
            bandwidth = max(bandwidth, min(step, deviation) / 2 / scale)
    return float(bandwidth * scale * span)


def _quartile_range(points: np.ndarray, shares: np.ndarray, size: float) -> float:
    """Quartiles interpolated between order statistics, as R's default does."""
    ranks = np.array([0.25, 0.75]) * (size - 1)
    below = np.floor(ranks)
    cumulative = np.cumsum(shares)[:-1] * size
    low, high = (points[np.searchsorted(cumulative, below + step)] for step in (0.5, 1.5))
    first, third = low + (ranks - below) * (high - low)
    return float(third - first)


class _SheatherJones:
    """The two Sheather–Jones bandwidths of a sample whose robust scale is 1."""

    def __init__(self, points: np.ndarray, shares: np.ndarray, size: float) -> None:
        self.size = size
        self.distances, self.pair_shares = _pair_distances(points, shares, size)
        self.sixth = -self._functional(6, 1.23 * size ** (-1 / 9))

    def _functional(self, order: int, pilot: float) -> float:
        """Estimate the mean of the density's derivative of this order."""
        near = self.distances.searchsorted(_REACH * pilot)
        squares = (self.distances[:near] / pilot) ** 2
        first, *others = _HERMITE[order]
        polynomial = squares + first
        for coefficient in others:
            polynomial = polynomial * squares + coefficient
        total = self.pair_shares[:near] @ (polynomial * np.exp(-0.5 * squares))
        return total * self.size / (self.size - 1) / (pilot ** (order + 1) * np.sqrt(2 * np.pi))

    def _optimal(self, pilot: float) -> float:
        return (2 * np.sqrt(np.pi) * self.size * self._functional(4, pilot)) ** -0.2

    def plug_in(self) -> float:
        return self._optimal((2.394 / (self.size * self.sixth)) ** (1 / 7))

    def largest_root(self) -> float | None:
        fourth = self._functional(4, 1.24 * self.size ** (-1 / 7))
        ratio = 1.357 * (fourth / self.sixth) ** (1 / 7)
        start = 2.5 * self.size**-0.2
        return _root_below(lambda h: self._optimal(ratio * h ** (5 / 7)) - h, start)


def _root_below(function: Callable[[float], float], start: float) -> float | None:
    """Walk down from `start` to the first place where `function` turns positive."""
    high = start
    if function(high) > 0:
        return None
    while high > start / _BINS_PER_BANDWIDTH:
        low = high / 1.3
        if function(low) > 0:
            return optimize.brentq(function, low, high, xtol=1e-8 * low)
        high = low
    return None


def _pair_distances(
    points: np.ndarray, shares: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Ascending distances, and the share of all ordered pairs at each."""
    if points.size <= 64:
        # Each pair once, with both its orders' shares, after the pairs of a point with itself.
        left, right = np.nonzero(points[:, None] < points)
        distances = points[right] - points[left]
        order = np.argsort(distances)
        pair_shares = 2 * (shares[left] * shares[right])[order]
        return np.append(0.0, distances[order]), np.append(shares @ shares, pair_shares)
    reach = _REACH * 3 * size ** (-1 / 9)
    # Closing the gaps that no kernel spans keeps outliers from coarsening the bins.
    closed = np.concatenate([[0.0], np.cumsum(np.minimum(np.diff(points), reach))])
    width = max(size**-0.2 / _BINS_PER_BANDWIDTH, closed[-1] / _MAX_BINS)
    fraction, left = np.modf(closed / width)
    index = left.astype(np.intp)
    bins = index[-1] + 2
    binned = np.bincount(index, shares * (1 - fraction), bins)
    binned += np.bincount(index + 1, shares * fraction, bins)
    lags = min(bins, int(reach / width) + 1)
    length = fft.next_fast_len(int(bins + lags), real=True)
    pair_shares = fft.irfft(np.abs(fft.rfft(binned, length)) ** 2, length)[:lags]
    pair_shares[1:] *= 2
    return width * np.arange(lags), pair_shares
