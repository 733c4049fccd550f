"""From a file or frame to the rows that a fit uses, with their columns in the types it needs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cwb.arrays import as_list
from cwb.data.read.numbers import Style
from cwb.data.read.options import ReadOptions
from cwb.data.table.clusters import note_pooled_clusters
from cwb.data.table.conditions import Condition
from cwb.data.table.ids import Ids
from cwb.data.table.loading import id_named, load_rows
from cwb.data.table.rows import Rows
from cwb.data.table.stored import Stored, unpacked
from cwb.phrases import listed
from cwb.predictors import dates
from cwb.predictors.columns import folded
from cwb.predictors.periods import period_values


@dataclass(frozen=True)
class Selection:
    """The rows that pass the filters and have every value, and the columns' names as spelt there.

    Attributes:
        rows: They may still be narrowed, by `Rows.keep`. The ``ids`` cover all the rows read, so
            take them at ``rows.positions``.
        date: The predictor that ``period`` and ``months`` refer to, if any.
        periods: For each predictor whose dates are written as periods, as 2020, 2020Q1, 2020-06
            and seasons are, which of `cwb.predictors.periods.ALL_PERIODS` that is.
        note_clusters: Given each group's positions among ``rows`` and the least size of a group,
            notes an unused column that looks like the id of units within the groups.
    """

    rows: Rows
    ids: list[Ids]
    predictors: list[str]
    responses: list[str]
    weight: str | None
    labels: list[str]
    date: str | None
    periods: dict[str, str]
    rows_read: int
    note_clusters: Callable[[Sequence[np.ndarray], int], None]


@contextmanager
def select_rows(
    source: Any,
    predictors: list[str],
    responses: list[str],
    *,
    weight: str | None,
    labels: list[str],
    group: list[str],
    where: list[str],
    period: str | None,
    months: Any,
    reading: ReadOptions,
    notes: list[str],
) -> Iterator[Selection]:
    """Read and filter a table. ``labels`` are further columns that may hold text or numbers."""
    months, conditions = dates.month_numbers(months), [Condition.parse(text) for text in where]
    reading.labels_named = frozenset(folded(each.value) for each in conditions)
    reading.responses = tuple(responses)
    with unpacked(source) as plain:
        stored, values = Stored(plain, reading), [*responses, *as_list(weight), *labels]
        rows, ids = load_rows(stored, predictors, values, group, conditions, notes)
        rows_read, index = len(rows.frame), rows.frame.index
        predictors, responses = list(map(rows.name, predictors)), list(map(rows.name, responses))
        weight, labels = None if weight is None else rows.name(weight), list(map(rows.name, labels))
        used = [*predictors, *responses]
        if repeated := {name for name in used if used.count(name) > 1}:
            raise ValueError(
                f"{listed(sorted(repeated))} is named twice as a predictor or response."
            )
        if both := [each.name for each in ids if each.name in responses]:
            raise ValueError(f"{listed(both)} is named as both a response and group= (--group).")
        used += [*as_list(weight), *labels]

        date = _date_predictor(rows, predictors, required=bool(period or months))
        _filter(rows, ids, conditions, date, months, reading.date_order)
        _settle_roles(rows, predictors, responses, weight)
        rows.drop_missing(used, ids)
        if weight is not None:
            _drop_weightless(rows, weight)

        def note_clusters(members: Sequence[np.ndarray], fewest: int) -> None:
            if ids or reading.wide:
                return
            group_of_row = np.full(rows_read, -1, np.int32)
            for number, each in enumerate(members):
                group_of_row[rows.positions[each]] = number
            groups = pd.Series(group_of_row, index)
            note_pooled_clusters(stored, rows.row_word, used, groups, fewest, notes)

        named = predictors, responses, weight, labels
        yield Selection(rows, ids, *named, date, {}, rows_read, note_clusters)


def _settle_roles(
    rows: Rows, predictors: list[str], responses: list[str], weight: str | None
) -> None:
    # A predictor's labels are categories, unless most of them are numbers.
    for name in [*responses, *(name for name in predictors if name in rows.faults)]:
        rows.read_as_numbers(name)
    rows.require_readable([*predictors, *responses, *as_list(weight)])
    for name in predictors:
        rows.note_unread_times(name)
    for name in responses:
        rows.require_numbers(name, "response")
    if weight is not None:
        rows.require_numbers(weight, "weight")


def _date_predictor(rows: Rows, predictors: list[str], *, required: bool) -> str | None:
    """The predictor that periods and months refer to."""
    found = [name for name in predictors if rows.read_as_dates(name, surely=False)]
    if found or not required:
        return found[0] if found else None
    for name in predictors:
        if rows.read_as_dates(name, surely=True):
            return name
    rows.require_readable(predictors)
    examples = listed(rows.frame[predictors[0]].dropna().unique()[:3])
    raise ValueError(
        f"period= (--period) and months= (--months) need a predictor that holds dates, but "
        f"{predictors[0]!r} holds {examples or 'nothing'}. Group numbers with bins= (--bins)."
    )


def _filter(
    rows: Rows,
    ids: Sequence[Ids],
    conditions: Sequence[Condition],
    date: str | None,
    months: list[int],
    date_order: str | None,
) -> None:
    """Apply the user's filters first, so that missing values are counted among the rows wanted."""
    if months and date is not None:
        rows.drop_missing([date])
        month = period_values(rows.frame[date].to_numpy(), "monthofyear")
        rows.keep(np.isin(month, months), "in other months")
    for condition in conditions:
        if found := id_named(condition, ids):
            rows.drop_missing([], [found[0]])
            is_it = found[0].codes[rows.positions] == found[1]
            rows.keep(is_it != (condition.symbol == "!="), f"failing {condition.text}")
            continue
        name = rows.name(condition.column)
        classes = None if condition.tests_equality else rows.classes(name)
        if not condition.tests_equality and classes is None:
            rows.require_readable([name])
        if dates.looks_like_date(condition.value):
            rows.read_as_dates(name, surely=True)
        rows.drop_missing([name])
        if classes is None:
            spellings, style = rows.spellings.get(name, {}), rows.styles.get(name, Style())
            kept = condition.holds(rows.frame[name], date_order, spellings, style)
        else:
            kept = condition.holds_in_classes(rows.frame[name], classes)
        rows.keep(kept, f"failing {condition.text}")


def _drop_weightless(rows: Rows, name: str) -> None:
    weights = rows.frame[name]
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise ValueError(
            f"The weight {name!r} is negative ({weights.iloc[row]:g}) in {rows.row_word} "
            f"{weights.index[row]}."
        )
    rows.keep(weights.to_numpy() > 0, "with weight 0")
