"""Quantile functions of samples with one column."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cwb import limits
from cwb.data.estimate.binning import Tally
from cwb.data.estimate.columns import Columns
from cwb.data.estimate.fidelity import SPREAD_TOLERANCE
from cwb.data.estimate.observations import Sample
from cwb.data.estimate.options import EstimateOptions
from cwb.data.estimate.smoothing import estimate_mass
from cwb.grid import Grid
from cwb.phrases import counted
from cwb.spaces.quantiles import Quantiles
from cwb.spaces.units import opened

_DEFAULT_COUNTS = (200, 1000, 5000)
_SPREAD_KEPT, _DISTANCES_KEPT = 0.995, 0.95
_COMPARED_GROUPS = 50
_SMOOTHING_POINTS = (2048, 2**17)
# A level this close to a cumulative share equals it but for rounding.
_SLACK = 1e-12


def estimate_quantiles(
    samples: Sequence[Sample],
    options: EstimateOptions,
    columns: Columns,
    names: Sequence[str] | None,
    notes: list[str],
) -> Quantiles:
    """Each sample's own quantile function, or with `smoothing` that of its kernel estimate."""
    is_plain_kernel = options.smoothing is not None and not options.shrink
    # The plain kernel spills past zero, so it gets no bound that was not given.
    given = opened(columns.bounds).ravel()
    lower, upper = given if is_plain_kernel else columns.support(samples).ravel()
    if options.smoothing is None:
        groups = [sample.tally(0) for sample in samples]
    else:
        groups = [
            _smoothed(sample, width, lower, upper, shrink=options.shrink)
            for sample, (width,) in zip(samples, options.bandwidths(samples), strict=True)
        ]
    values, levels = _quantile_values(groups, options.levels)
    if options.levels is None and not is_plain_kernel:
        _note_too_few_levels(samples, values, notes)
    return Quantiles(values, levels, *given, names=names).with_inferred_bounds(lower, upper)


def _note_too_few_levels(samples: Sequence[Sample], values: np.ndarray, notes: list[str]) -> None:
    means, deviations = np.array([(each.mean[0], each.deviation[0]) for each in samples]).T
    rounding = 1e-12 * np.abs(means) + 1e-6 * deviations.max()
    changed = np.abs(values.std(axis=1) - deviations) > SPREAD_TOLERANCE * deviations + rounding
    if changed.any():
        notes.append(
            f"The levels are too few for {changed.sum():,} of {counted(len(samples), 'group')}, "
            "whose standard deviation is off by more than 5%. Pass more levels=, or take "
            "logarithms of a long tail."
        )


def _smoothed(
    sample: Sample, bandwidth: float, lower: float, upper: float, *, shrink: bool
) -> Tally:
    """The sample's kernel estimate within the bounds, on points far closer than the bandwidth."""
    if bandwidth == 0 or (shrink and sample.deviation[0] == 0):
        return sample.tally(0)
    low = max(sample.points.min() - 6 * bandwidth, lower)
    high = min(sample.points.max() + 6 * bandwidth, upper)
    grid = Grid([(low, high)], int(np.clip(200 * (high - low) / bandwidth, *_SMOOTHING_POINTS)))
    mass = estimate_mass(sample, np.array([bandwidth]), grid, shrink=shrink)
    return Tally(grid.axes[0][mass > 0], mass[mass > 0])


def _quantile_values(groups: Sequence[Tally], levels: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Each group's quantiles, and the levels unless they are the midpoints.

    A count of levels gives the quantile function's average over each level's cell, which keeps
    the mean exactly. The default is the first count that keeps the standard deviations, and the
    squared distances between the groups.
    """
    if levels is None:
        deviations = np.array([group.deviation for group in groups])
        some = slice(None, None, -(-len(groups) // _COMPARED_GROUPS))
        apart = _scatter(_cell_averages(groups[some], _DEFAULT_COUNTS[-1]))
        for count in _DEFAULT_COUNTS:
            values = _cell_averages(groups, count)
            keeps_spread = (values.std(axis=1) >= _SPREAD_KEPT * deviations).all()
            keeps_distances = _scatter(values[some]) >= _DISTANCES_KEPT * apart
            if (keeps_spread and keeps_distances) or values.size > 10**7:
                break
        return values, None
    if np.ndim(levels) == 0:
        if not isinstance(levels, int | np.integer) or levels < 2:
            raise ValueError(f"levels must be a count of 2 or more, or a list; got {levels!r}.")
        return _cell_averages(groups, int(levels)), None
    levels = np.asarray(levels, dtype=np.float64)
    limits.check_levels(len(groups), levels.size)
    return np.stack([group.quantiles(levels - _SLACK) for group in groups]), levels


def _scatter(values: np.ndarray) -> float:
    """The Fréchet variance of quantile functions, or 0 where that is only rounding."""
    scatter = values.var(axis=0).mean()
    return float(scatter * (scatter > 1e-20 * (values**2).mean()))


def _cell_averages(groups: Sequence[Tally], count: int) -> np.ndarray:
    limits.check_levels(len(groups), count)
    edges = np.linspace(0, 1, count + 1)
    averages = np.empty((len(groups), count))
    for row, group in zip(averages, groups, strict=True):
        centre = group.shares @ group.values
        cumulative = np.append(0, np.cumsum(group.shares))
        integral = np.append(0, np.cumsum(group.shares * (group.values - centre)))
        means = centre + count * np.diff(np.interp(edges, cumulative, integral))
        # Holding each average between its cell's end quantiles removes rounding from atoms.
        first, last = group.quantiles(edges[:-1] + _SLACK), group.quantiles(edges[1:] - _SLACK)
        row[:] = np.clip(means, first, last)
    return averages
