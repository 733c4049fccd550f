"""Which group each row belongs to, and each group's predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cwb import limits
from cwb.data.table.ids import Ids
from cwb.phrases import counted, listed
from cwb.predictors.columns import find_column
from cwb.predictors.periods import SUFFIX_OF_PERIOD
from cwb.predictors.schema import Column, Schema


@dataclass(frozen=True)
class Variable:
    """One predictor's value in every row: a number, or the position of its label."""

    column: Column
    values: np.ndarray
    labels: Sequence[str] | None = None
    # Calendar periods are groups already.
    is_period: bool = False

    @property
    def name(self) -> str:
        return self.column.predictor


def _bins_by_name(bins: Any, variables: Sequence[Variable]) -> dict[str, Any]:
    """The count or edges for each predictor that is binned."""
    if bins is None:
        return {}
    numeric = [variable for variable in variables if variable.labels is None]
    if not numeric:
        raise ValueError("bins= (--bins) needs a predictor that holds numbers or dates.")
    if isinstance(bins, Mapping):
        names = [variable.name for variable in numeric]
        return {names[find_column(name, names)]: each for name, each in bins.items()}
    chosen = [variable for variable in numeric if not variable.is_period] or numeric
    return {variable.name: bins for variable in chosen}


def check_bins(bins: Any) -> None:
    """Refuse anything but a count, ascending edges, or a mapping from names to those."""
    if isinstance(bins, Mapping):
        for each in bins.values():
            check_bins(each)
    elif np.ndim(bins) > 0:
        edges = np.asarray(bins, dtype=np.float64)
        if edges.ndim != 1 or edges.size < 3 or not (np.diff(edges) > 0).all():
            raise ValueError(
                f"Edges in bins= must be three or more ascending numbers; got {bins!r}."
            )
    elif bins is not None:
        if not isinstance(bins, int | np.integer) or bins < 2:
            raise ValueError(f"bins= (--bins) must be a whole number, 2 or more; got {bins!r}.")
        if bins > limits.MAX_BINS:
            raise ValueError(f"{bins:,} bins is over the limit of {limits.MAX_BINS:,}. Use fewer.")


def _bin_positions(values: np.ndarray, bins: Any) -> np.ndarray:
    """Each value's bin, or -1 outside the edges. Bins hold their left edge, and the last both."""
    if np.ndim(bins) == 0:
        edges = np.linspace(values.min(), values.max(), bins + 1)
    else:
        edges = np.asarray(bins, dtype=np.float64)
    positions = np.searchsorted(edges[1:-1], values, side="right")
    return np.where((values >= edges[0]) & (values <= edges[-1]), positions, -1)


def _group_rows(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of the keys in ascending order, and give each row's."""
    group = pd.factorize(keys[0], sort=True)[0]
    for key in keys[1:]:
        position, distinct = pd.factorize(key, sort=True)
        group = pd.factorize(group * distinct.size + position, sort=True)[0]
    return group


def group_members(
    variables: Sequence[Variable],
    ids: Sequence[Ids],
    bins: Any,
    fewest: int,
    counts: np.ndarray | None,
    losses: Sequence[str],
    notes: list[str],
) -> list[np.ndarray]:
    """The positions of the rows of each group that is large enough, after these `losses`.

    With `counts`, a row stands for that many rows.
    """
    binned = _bins_by_name(bins, variables)
    keys = [variable.values for variable in variables]
    inside = np.ones(len(keys[0]), bool)
    for position, variable in enumerate(variables):
        if variable.name in binned:
            keys[position] = _bin_positions(variable.values, binned[variable.name])
            inside &= keys[position] >= 0
    if not inside.all():
        losses = [*losses, f"{counted(int((~inside).sum()), 'row')} outside the bins' edges"]
        notes.append(f"Dropped {losses[-1]}.")

    key_names = [variable.name for variable in variables]
    if ids:
        splits = [p for p, each in enumerate(variables) if each.is_period or each.name in binned]
        keys = [*(each.codes for each in ids), *(keys[position] for position in splits)]
        key_names = [*(each.name for each in ids), *(key_names[position] for position in splits)]
    group = _group_rows(keys)
    lengths = np.bincount(group[inside], minlength=group.max() + 1)
    sizes = lengths if counts is None else np.bincount(group, counts * inside)
    large = sizes >= fewest
    small = (sizes > 0) & ~large
    remedy = _remedy(variables, ids, is_binned=bool(binned))
    if large.sum() < 2:
        can_merge = (sizes > 0).sum() > 2 and sizes[small].sum() >= fewest * (2 - large.sum())
        raise ValueError(
            f"A regression needs two groups of {fewest} or more rows, but "
            + (f"after dropping {' and '.join(losses)}, " if losses else "")
            + f"{listed(dict.fromkeys(key_names))} makes "
            f"{counted(int((sizes > 0).sum()), 'group')}, {large.sum()} of that size."
            + (f" Make larger groups with {remedy}." if can_merge else "")
        )
    if small.any():
        example = ""
        if ids and len(keys) == len(ids):
            example = f", such as {spell_ids(ids, int(np.argmax(group == small.argmax())))}"
        notes.append(
            f"Dropped {counted(int(small.sum()), 'group')} too small to use, with fewer than "
            f"{fewest} rows each ({counted(int(sizes[small].sum()), 'row')} in all){example}."
            + (f" Make larger groups with {remedy}." if small.sum() > large.sum() else "")
        )
    used = np.flatnonzero(inside & large[group])
    # NumPy's stable sort of integers of up to 16 bits is a radix sort, in linear time.
    order = np.argsort(group[used].astype(np.min_scalar_type(sizes.size)), kind="stable")
    members = np.split(used[order], np.cumsum(lengths[large])[:-1])
    if ids:
        free = [each for each in variables if not each.is_period and each.name not in binned]
        _check_constant(free, ids, members, notes)
    return members


def _remedy(variables: Sequence[Variable], ids: Sequence[Ids], *, is_binned: bool) -> str:
    """What would make larger groups."""
    if is_binned:
        return "fewer bins= (--bins)"
    if not ids:
        return "bins= (--bins) or a longer period= (--period)"
    if any(variable.is_period for variable in variables):
        return "a longer period= (--period), or none"
    if len(ids) > 1:
        return "fewer columns in group= (--group)"
    return "a group= (--group) whose values have more rows each, or none"


def spell_ids(ids: Sequence[Ids], row: int) -> str:
    """A row's ids for a message, as in ``school 'A7'``."""
    return " and ".join(f"{each.name} {each.shown(row)!r}" for each in ids)


def _check_constant(
    variables: Sequence[Variable],
    ids: Sequence[Ids],
    members: Sequence[np.ndarray],
    notes: list[str],
) -> None:
    """Refuse labels that vary within a group, and point out numbers that do."""
    rows = np.concatenate(members)
    starts = np.cumsum([0, *map(len, members[:-1])])
    for variable in variables:
        values, name = variable.values[rows], variable.name
        low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        varying = np.flatnonzero(low < high)
        if not varying.size:
            continue
        within = f"varies within {varying.size:,} of {counted(len(members), 'group')}"
        if variable.labels is None:
            notes.append(
                f"The predictor {name!r} {within}, so each takes its mean. To keep its values "
                "apart, add it to group= (--group), or pass bins= (--bins) or period= (--period)."
            )
            continue
        first = varying[0]
        raise ValueError(
            f"The predictor {name!r} {within}: {spell_ids(ids, members[first][0])} has both "
            f"{variable.labels[low[first]]!r} and {variable.labels[high[first]]!r}. For a response "
            f"for each label, add {name!r} to group= (--group); or keep one with where= (--where)."
        )


def group_predictors(
    variables: Sequence[Variable],
    ids: Sequence[Ids],
    members: Sequence[np.ndarray],
    weights: np.ndarray | None,
) -> tuple[np.ndarray, Schema]:
    """A row for each group: the mean of its members' numbers, and an indicator for every label."""
    columns: list[np.ndarray] = []
    described: list[Column] = []
    for variable in variables:
        values = np.array([_mean(variable.values, rows, weights) for rows in members])
        # The same values in another order give means that differ by rounding.
        if ids and np.ptp(values) < 1e-12 * np.ptp(variable.values[members[0]]):
            raise ValueError(
                f"The predictor {variable.name!r} has the mean {values[0]:g} in every group: it "
                "must vary. To keep its values apart, add it to group= (--group), or pass bins= "
                "(--bins) or period= (--period)."
            )
        if values.min() == values.max():
            shown = f"{values[0]:g}" if variable.labels is None else variable.labels[int(values[0])]
            raise ValueError(
                f"The predictor {variable.name!r} is {shown} in every group: it must vary."
            )
        if variable.labels is None:
            columns.append(values)
            # A mean over several periods is an instant, and so is a query beside it.
            is_mean = not np.isin(values, variable.values).all()
            is_instant = is_mean and variable.column.period not in SUFFIX_OF_PERIOD
            described.append(
                variable.column._replace(period=None) if is_instant else variable.column
            )
            continue
        codes = np.unique(values).astype(np.intp)
        labels = [variable.labels[code] for code in codes]
        _check_labels(variable.name, labels)
        columns.extend((values == code).astype(np.float64) for code in codes)
        described.extend(variable.column._replace(level=str(label)) for label in labels)
    x = columns[0] if len(columns) == 1 else np.stack(columns, axis=1)
    return x, Schema(tuple(described))


def _mean(values: np.ndarray, rows: np.ndarray, weights: np.ndarray | None) -> float:
    # Measured from the first member, so that a value shared by all comes back exactly.
    first = values[rows[0]]
    return first + np.average(
        values[rows] - first, weights=None if weights is None else weights[rows]
    )


def _check_labels(name: str, labels: Sequence[str]) -> None:
    if len(labels) > limits.MAX_LABELS:
        raise ValueError(
            f"The predictor {name!r} has {len(labels):,} different labels ({listed(labels, 3)}), "
            f"over the limit of {limits.MAX_LABELS:,}. Merge them, or use a column of numbers."
        )
