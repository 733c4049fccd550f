"""The default grid for a set of samples."""

from collections.abc import Callable, Sequence

import numpy as np

from cwb.data import limits
from cwb.data.notes import listed
from cwb.data.observations import Sample
from cwb.data.smoothing import MAX_KERNEL_SHARE
from cwb.grid import Grid

# Every new shape compiles, so axes take their lengths from a short list.
_LENGTHS = np.array(
    [8, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 768, 1024]
)
# An axis just over one of these lengths takes it, and not the next.
_ROUNDING_SLACK = 0.97
# Points per axis before rounding up, by dimension: as a rule, and at most for narrow samples.
_POINTS = {1: (250, 1000), 2: (82, 180), 3: (33, 42), 4: (19, 19), 5: (11, 11)}
_POINTS_IN_MANY_DIMENSIONS = (7, 7)
_CELLS_PER_DEVIATION = 3.0
_KERNEL_REACH = 3.0
_MARGIN = 0.02
_MAX_ROOM = 8.0
_SCALE_RATIO = 3.0

# From a summary of each sample, (n, d), to its fitted value at each query, (k, d).
Trend = Callable[[np.ndarray], np.ndarray]


def default_grid(
    samples: Sequence[Sample],
    bandwidths: np.ndarray,
    *,
    lower: np.ndarray,
    upper: np.ndarray,
    shrink: bool,
    trend: Trend | None,
    names: Sequence[str],
    notes: list[str],
) -> Grid:
    """A grid that holds the samples and their predictions, with about equal scaled spacings.

    Finite entries of `lower` and `upper` fix that end of an axis. `trend` says where the
    predictions that need room will lie.
    """
    low, high = _extent(samples, bandwidths, shrink, trend, notes)
    constant = low == high
    if constant.any():
        notes.append(f"Constant in every group: {listed(np.array(names)[constant])}.")
    spreads = _spreads(samples, high - low)
    # The padding gives a constant column a width; other columns never need it.
    low, high = low - constant * spreads, high + constant * spreads
    low = np.where(np.isfinite(lower), lower, low)
    high = np.where(np.isfinite(upper), upper, high)

    scale = np.ones_like(spreads)
    if spreads.max() > _SCALE_RATIO * spreads.min():
        scale = spreads
        units = ", ".join(f"{name} by {unit:.4g}" for name, unit in zip(names, scale, strict=True))
        notes.append(
            "The columns' spreads differ more than threefold, so the grid's scale divides each by "
            f"its standard deviation within groups ({units}). Results keep the data's units."
        )

    lengths = (high - low) / scale
    cell = _cell_size(lengths, _narrowest(samples, scale, ~constant))
    position = np.searchsorted(_LENGTHS, _ROUNDING_SLACK * lengths / cell + 1)
    shape = _LENGTHS[np.minimum(position, _LENGTHS.size - 1)]
    limits.check_grid(shape.tolist(), len(samples))

    # Rounding up leaves some axes points to spare, which become room at their free ends.
    step = (lengths / (shape - 1)).max() * scale
    spare = step * (shape - 1) - (high - low)
    free_below, free_above = np.isinf(lower), np.isinf(upper)
    share = spare / np.maximum(1, free_below.astype(int) + free_above)
    # Half a step puts a constant column's value on a grid point, as all lengths are even.
    shift = (constant & free_below & free_above) * step / 2
    low, high = low - free_below * share + shift, high + free_above * share + shift
    return Grid(
        list(zip(low.tolist(), high.tolist(), strict=True)),
        tuple(shape.tolist()),
        scale=tuple(scale.tolist()),
    )


def _extent(
    samples: Sequence[Sample],
    bandwidths: np.ndarray,
    shrink: bool,
    trend: Trend | None,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The box around every smoothed sample and every prediction."""
    means = np.array([sample.mean for sample in samples])
    deviations = np.array([sample.deviation for sample in samples])
    below = means - [sample.points.min(axis=0) for sample in samples]
    above = [sample.points.max(axis=0) for sample in samples] - means
    kept = np.ones_like(bandwidths)
    if shrink:
        bandwidths = np.minimum(bandwidths, np.sqrt(MAX_KERNEL_SHARE) * deviations)
        kept = np.sqrt(1 - (bandwidths / np.where(deviations > 0, deviations, 1)) ** 2)
    below = np.maximum(below, kept * below + _KERNEL_REACH * bandwidths)
    above = np.maximum(above, kept * above + _KERNEL_REACH * bandwidths)
    low, high = (means - below).min(axis=0), (means + above).max(axis=0)

    if trend is not None:
        centres = trend(means)
        # Where a tail's extrapolated length is negative the prediction has folded over.
        down, up = trend(below), trend(above)
        bulk = 4 * np.abs(trend(deviations))
        wanted_low = (centres - np.maximum.reduce([down, -up, bulk])).min(axis=0)
        wanted_high = (centres + np.maximum.reduce([up, -down, bulk])).max(axis=0)
        most = _MAX_ROOM * (high - low)
        if (wanted_low < low - most).any() or (wanted_high > high + most).any():
            notes.append(
                f"Some predictions lie more than {_MAX_ROOM:g} times the data's range away from "
                "the data, and the grid does not reach them. Check at=, or pass a wider grid=."
            )
        low, high = np.clip(wanted_low, low - most, low), np.clip(wanted_high, high, high + most)

    # A range within rounding error of the values themselves is no range.
    constant = high - low <= 1e-13 * np.abs(high)
    margin = _MARGIN * (high - low)
    return np.where(constant, low, low - margin), np.where(constant, low, high + margin)


def _spreads(samples: Sequence[Sample], lengths: np.ndarray) -> np.ndarray:
    """Each column's standard deviation within groups, or a stand-in where it has next to none."""
    within = np.sqrt(np.mean([sample.deviation**2 for sample in samples], axis=0))
    spreads = np.where(lengths > 0, np.maximum(within, lengths / 200), 0)
    stand_in = np.maximum(spreads.max() or 1.0, 1e-9 * np.abs(samples[0].mean))
    return np.where(spreads > 0, spreads, stand_in)


def _narrowest(samples: Sequence[Sample], scale: np.ndarray, varying: np.ndarray) -> float:
    """A width to resolve: that of most groups, in their narrowest direction and without tails."""
    if not varying.any():
        return np.inf
    widths = []
    for sample in samples:
        covariance = (sample.covariance / np.outer(scale, scale))[np.ix_(varying, varying)]
        width = np.sqrt(max(np.linalg.eigvalsh(covariance)[0], 0))
        if sample.weights is None:
            first, third = np.quantile(sample.points, [0.25, 0.75], axis=0)
            cores = (third - first) / 1.349 / scale
            width = cores[varying & (cores > 0)].min(initial=width)
        widths.append(width)
    # Point masses gain nothing from a finer grid.
    positive = [width for width in widths if width > 0] or [0.0]
    return float(min(np.median(positive), 2 * np.quantile(positive, 0.1)))


def _cell_size(lengths: np.ndarray, narrowest: float) -> float:
    usual, most = _POINTS.get(lengths.size, _POINTS_IN_MANY_DIMENSIONS)
    side = np.exp(np.log(lengths).mean())
    return float(np.clip(narrowest / _CELLS_PER_DEVIATION, side / most, side / usual))
