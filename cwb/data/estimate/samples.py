"""From samples of unequal sizes to distributions."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from cwb.data import limits
from cwb.data.estimate import fidelity
from cwb.data.estimate.bandwidth import checked_rule
from cwb.data.estimate.gridding import Trend, default_grid
from cwb.data.estimate.levels import empirical_atoms, quantile_values, smoothed_atoms
from cwb.data.estimate.observations import Sample
from cwb.data.estimate.smoothing import estimate_mass
from cwb.data.estimate.support import Part, crowds_zero, find_ties, split_at_atoms
from cwb.data.estimate.trimming import without_rows_off_grid, without_wild_values
from cwb.data.notes import warn_each
from cwb.grid import Grid
from cwb.phrases import counted
from cwb.spaces.densities import Densities
from cwb.spaces.quantiles import Quantiles

# With fewer rows, sampling noise outweighs the detail that a kernel blurs.
_ROWS_FOR_DETAIL = 100
# The narrowest default kernel in cells, for samples with that many rows and for the others. One
# under a cell would show the cells, and shrinking makes the extra smoothing cost no variance.
_LEAST_CELLS_FOR_DETAIL = 1.0
_LEAST_CELLS = 1.5
# Rows on a rarer atom than this have no say in the grid's resolution.
_LEAST_PART = 0.05


def from_samples(
    samples: Iterable[Any],
    *,
    weights: Iterable[Any] | None = None,
    grid: Grid | None = None,
    levels: Any = None,
    lower: Any = None,
    upper: Any = None,
    smoothing: Any = None,
    shrink: bool = True,
    names: Sequence[str] | None = None,
) -> Quantiles | Densities:
    """Estimate one distribution from each sample.

    This runs on the host, in float64, and not under ``jit``. Whatever is left out or rescaled is
    reported in a warning.

    Args:
        samples: ``n`` arrays of shape ``(rows,)`` or ``(rows, d)``; the rows may differ.
        weights: One array of non-negative weights or counts for each sample.
        grid: Where to put the densities. The default holds all the samples.
        levels: For one column, the number of quantile levels or the levels themselves.
        lower: The lower end of the support: a number, or one number or None for each column.
            Where it is None, densities stop at zero if the column is never negative and crowds
            zero; ``-inf`` leaves such a column open.
        upper: Its upper end.
        smoothing: The kernel's standard deviation: a rule of `kde_bandwidth`, a number, or one
            for each column. By default quantiles are not smoothed, and densities take
            Sheather–Jones bandwidths, widened for the dimension.
        shrink: Draw each sample towards its mean before smoothing, so that its mean and
            covariance survive. False gives the plain product-kernel estimate.
        names: The columns' names. Data frames bring their own.

    Returns:
        ``n`` `Quantiles` for one column, or `Densities` for more columns or with ``grid``.

    Example:
        >>> from_samples([[0, 3], [0, 6, 12]], levels=6).values.tolist()
        [[0.0, 0.0, 0.0, 3.0, 3.0, 3.0], [0.0, 0.0, 6.0, 6.0, 12.0, 12.0]]
    """
    notes: list[str] = []
    if isinstance(samples, str | dict) or hasattr(samples, "columns"):
        raise ValueError(
            "samples must be a list with one array a group; for a table, use from_table."
        )
    samples = list(samples)
    samples, own_names = _aligned_by_name(samples)
    responses, _ = estimate(
        _checked_samples(samples, weights),
        grid=grid,
        levels=levels,
        lower=lower,
        upper=upper,
        smoothing=smoothing,
        shrink=shrink,
        names=own_names if names is None else names,
        trend=None,
        notes=notes,
    )
    warn_each(notes)
    return responses


def estimate(
    samples: Sequence[Sample],
    *,
    grid: Grid | None,
    levels: Any,
    lower: Any,
    upper: Any,
    smoothing: Any,
    shrink: bool,
    names: Sequence[str] | None,
    trend: Trend | None,
    notes: list[str],
) -> tuple[Quantiles | Densities, np.ndarray]:
    """The distributions of clean samples, and the rows used of each. Remarks go to `notes`."""
    dimension = samples[0].points.shape[1]
    if names is not None:
        names = (names,) if isinstance(names, str) else tuple(names)
        if len(names) != dimension:
            raise ValueError(
                f"Got {counted(len(names), 'name')} for {counted(dimension, 'column')}."
            )
    labels = names or [f"column {axis}" for axis in range(dimension)]
    if grid is not None and (lower is not None or upper is not None):
        raise ValueError("A grid has its own bounds: pass grid=, or lower= and upper=, not both.")
    lows, highs = _checked_bounds(samples, lower, upper, labels)

    if dimension == 1 and grid is None:
        quantiles = _quantiles(samples, levels, lower, upper, smoothing, shrink, names, notes)
        return quantiles, np.array([len(sample.points) for sample in samples])
    if levels is not None:
        raise ValueError("levels= is for the quantiles of one column; densities take grid=.")

    if grid is None:
        samples = without_wild_values(samples, np.isfinite(highs - lows), labels, notes)
    else:
        check_given_grid(grid, dimension, len(samples))
        samples = without_rows_off_grid(samples, grid, notes)
    ties = [find_ties(samples, axis) for axis in range(dimension)]
    # The plain estimate, and a bandwidth given as a number, treat every row alike.
    keeps_atoms = shrink and (smoothing is None or isinstance(smoothing, str))
    groups = [split_at_atoms(each, ties) if keeps_atoms else [(1.0, each)] for each in samples]
    bandwidths = [_bandwidths([part for _, part in parts], smoothing, shrink) for parts in groups]
    if grid is None:
        lows, highs = _with_zero_bounds(samples, lower, upper)
        grid = default_grid(
            samples,
            np.array([widths.max(axis=0) for widths in bandwidths]),
            parts=[part for parts in groups for part in _main_parts(parts)],
            lower=lows,
            upper=highs,
            shrink=shrink,
            trend=trend,
            names=labels,
            notes=notes,
        )

    mass = np.zeros((len(samples), *grid.shape), jax.dtypes.canonicalize_dtype(np.float64))
    faults = []
    for item, sample, parts, widths in zip(mass, samples, groups, bandwidths, strict=True):
        fault = None
        for (share, part), width in zip(parts, widths, strict=True):
            held = _mass(part, width, grid, shrink=shrink, by_default=smoothing is None)
            item += share * held
            if shrink and share >= _LEAST_PART:
                fault = fault or fidelity.quantile_fault(part, held, grid, width, labels)
        added = None if shrink else widths[0]
        faults.append(fidelity.moment_fault(sample, item, grid, added, labels) or fault)
    fidelity.note_faults(faults, notes)
    fidelity.note_ties(samples, ties, grid, labels, notes, kept=keeps_atoms)
    return Densities(mass, grid, names=names), np.array([len(sample.points) for sample in samples])


def _main_parts(parts: Sequence[Part]) -> list[Sample]:
    least = min(_LEAST_PART, max(share for share, _ in parts))
    return [part for share, part in parts if share >= least]


def _mass(
    sample: Sample, bandwidths: np.ndarray, grid: Grid, *, shrink: bool, by_default: bool
) -> np.ndarray:
    is_detailed = sample.size >= _ROWS_FOR_DETAIL
    least_cells = _LEAST_CELLS_FOR_DETAIL if is_detailed else _LEAST_CELLS
    # One column can be estimated with a narrower kernel than several, which keeps its skew.
    sharpens = by_default and is_detailed and grid.ndim > 1
    return estimate_mass(
        sample,
        bandwidths,
        grid.axes,
        shrink=shrink,
        mask=grid.mask,
        least_cells=least_cells if by_default else 0.0,
        marginal_bandwidths=sample.sheather_jones if sharpens else None,
    )


def check_given_grid(grid: Grid, dimension: int, groups: int) -> None:
    """Refuse a grid that does not suit the columns, or is past the limits."""
    if not isinstance(grid, Grid):
        raise ValueError(f"grid must be a cwb.Grid, such as Grid(bounds, shape); got {grid!r}.")
    if grid.ndim != dimension:
        raise ValueError(
            f"The grid is {grid.ndim}-dimensional, for {counted(dimension, 'column')}."
        )
    limits.check_grid(grid.shape, groups)


def _quantiles(
    samples: Sequence[Sample],
    levels: Any,
    lower: Any,
    upper: Any,
    smoothing: Any,
    shrink: bool,
    names: Sequence[str] | None,
    notes: list[str],
) -> Quantiles:
    if smoothing is None:
        atoms = [empirical_atoms(sample) for sample in samples]
    else:
        widths = _bandwidths(samples, smoothing, shrink)[:, 0]
        (low,), (high,) = (
            _with_zero_bounds(samples, lower, upper) if shrink else _given_bounds(lower, upper, 1)
        )
        atoms = [
            smoothed_atoms(sample, width, low, high, shrink=shrink)
            for sample, width in zip(samples, widths, strict=True)
        ]
    values, chosen_levels = quantile_values(atoms, levels)
    deviations = values.std(axis=1, keepdims=True)
    if levels is None and (shrink or smoothing is None):
        _note_too_few_levels(samples, deviations, notes)
    step = np.finfo(jax.dtypes.canonicalize_dtype(np.float64)).eps * np.abs(values).max()
    if 0 < deviations.mean() < 100 * step:
        notes.append(
            f"Values near {values.mean():.6g} with a spread of {deviations.mean():.3g} lose digits "
            "in floating point. Subtract a round number from them, or enable jax_enable_x64."
        )
    bounds = [float(end) if np.isfinite(end) else None for (end,) in _given_bounds(lower, upper, 1)]
    return Quantiles(values, chosen_levels, bounds[0], bounds[1], names=names)


def _note_too_few_levels(samples: Sequence[Sample], held: np.ndarray, notes: list[str]) -> None:
    changed = fidelity.changed_spreads(samples, held).any(axis=1)
    if changed.any():
        notes.append(
            f"The levels are too few for {changed.sum():,} of {counted(len(samples), 'group')}, "
            "whose standard deviation is off by more than 5%. Pass more levels=, or take "
            "logarithms of a long tail."
        )


def _bandwidths(samples: Sequence[Sample], smoothing: Any, shrink: bool) -> np.ndarray:
    """The kernel's standard deviation for each sample and column."""
    dimension = samples[0].points.shape[1]
    if smoothing is None:
        # The best bandwidth falls as n^(-1/(d + 4)), more slowly than for one column.
        power = 1 / 5 - 1 / (dimension + 4) if shrink else 0
        return np.array([sample.sheather_jones * sample.size**power for sample in samples])
    if isinstance(smoothing, str):
        rule = checked_rule(smoothing)
        return np.array(
            [each.sheather_jones if rule == "sj" else each.bandwidths(rule) for each in samples]
        )
    widths = _per_column(smoothing, dimension, "smoothing", np.nan)
    if not (np.isfinite(widths) & (widths >= 0)).all():
        raise ValueError(f"smoothing must be finite and not negative; got {smoothing!r}.")
    return np.tile(widths, (len(samples), 1))


def _per_column(option: Any, dimension: int, name: str, default: float) -> np.ndarray:
    entries = [option] * dimension if np.ndim(option) == 0 else list(option)
    if len(entries) != dimension:
        raise ValueError(f"{name} needs one number, or one for each of {dimension} columns.")
    return np.array([default if entry is None else entry for entry in entries], dtype=np.float64)


def _given_bounds(lower: Any, upper: Any, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    return (
        _per_column(lower, dimension, "lower", -np.inf),
        _per_column(upper, dimension, "upper", np.inf),
    )


def _with_zero_bounds(
    samples: Sequence[Sample], lower: Any, upper: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds given, and zero at an end that was left open where the column stops there."""
    from_above, from_below = crowds_zero(samples)
    lows = _per_column(lower, from_above.size, "lower", np.nan)
    highs = _per_column(upper, from_above.size, "upper", np.nan)
    return (
        np.where(np.isnan(lows), np.where(from_above, 0.0, -np.inf), lows),
        np.where(np.isnan(highs), np.where(from_below, 0.0, np.inf), highs),
    )


def _checked_bounds(
    samples: Sequence[Sample], lower: Any, upper: Any, labels: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    lows, highs = _given_bounds(lower, upper, len(labels))
    if not (lows < highs).all():
        raise ValueError(f"lower must be below upper; got {lower!r} and {upper!r}.")
    for position, sample in enumerate(samples):
        outside = (sample.points < lows) | (sample.points > highs)
        if outside.any():
            row, axis = np.argwhere(outside)[0]
            raise ValueError(
                f"Sample {position} has {sample.points[row, axis]:.6g} in {labels[axis]}, outside "
                f"the bounds [{lows[axis]:g}, {highs[axis]:g}]. Widen them, or filter the rows."
            )
    return lows, highs


def _aligned_by_name(samples: list[Any]) -> tuple[list[Any], tuple[str, ...] | None]:
    """Put data frames' columns in the first one's order, and return its names."""
    if not samples or not all(hasattr(sample, "columns") for sample in samples):
        name = getattr(samples[0], "name", None) if samples else None
        shared = name and all(getattr(sample, "name", None) == name for sample in samples)
        return samples, (name,) if shared and isinstance(name, str) else None
    columns = list(samples[0].columns)
    for position, sample in enumerate(samples):
        if set(sample.columns) != set(columns):
            raise ValueError(
                f"Sample {position} has columns {list(sample.columns)}, not {columns}."
            )
    return [sample[columns] for sample in samples], tuple(map(str, columns))


def _checked_samples(samples: Sequence[Any], weights: Iterable[Any] | None) -> list[Sample]:
    if not samples:
        raise ValueError("There are no samples.")
    all_weights = [None] * len(samples) if weights is None else list(weights)
    if len(all_weights) != len(samples):
        raise ValueError(f"Got {len(all_weights)} arrays of weights for {len(samples)} samples.")
    checked: list[Sample] = []
    for position, (sample, weight) in enumerate(zip(samples, all_weights, strict=True)):
        points = np.asarray(sample, dtype=np.float64)
        if points.ndim not in (1, 2):
            raise ValueError(
                f"Sample {position} has shape {points.shape}, not (rows,) or (rows, d). "
                "Pass a list of samples, even for a single one."
            )
        if points.size == 0:
            raise ValueError(f"Sample {position} is empty.")
        points = points.reshape(len(points), -1)
        if checked and points.shape[1] != checked[0].points.shape[1]:
            raise ValueError(
                f"Sample {position} has {counted(points.shape[1], 'column')}, "
                f"but sample 0 has {checked[0].points.shape[1]}."
            )
        finite = np.isfinite(points).all(axis=1)
        if not finite.all():
            raise ValueError(f"Sample {position} has NaN or infinity in row {finite.argmin()}.")
        checked.append(Sample(points) if weight is None else _weighted(points, weight, position))
    return checked


def _weighted(points: np.ndarray, weight: Any, position: int) -> Sample:
    weights = np.asarray(weight, dtype=np.float64)
    if weights.shape != (len(points),):
        raise ValueError(
            f"Sample {position} needs weights of shape ({len(points)},), not {weights.shape}."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError(f"The weights of sample {position} must be finite, >= 0 and not all 0.")
    return Sample(points, weights).select(weights > 0)
