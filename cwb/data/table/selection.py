"""From a file or frame to the rows that a fit uses, with their columns in the types it needs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cwb.arrays import as_list
from cwb.data.estimate.levels import NAMED_LEVELS, may_name_levels
from cwb.data.read.cells import convert
from cwb.data.read.options import ReadOptions, Request
from cwb.data.read.reading import load_table
from cwb.data.table.clusters import may_name_units, note_pooled_clusters
from cwb.data.table.conditions import Condition
from cwb.data.table.ids import Ids
from cwb.data.table.rows import Rows
from cwb.phrases import listed
from cwb.predictors.columns import find_column, folded
from cwb.predictors.dates import month_numbers
from cwb.predictors.periods import MONTHS_IN_PERIOD

_PERIODS_BY_LENGTH = (None, "week", "month", "quarter", "half", "year")
# The longest period that dates can be written as, and still be grouped by each of these.
_LONGEST_WRITTEN = {"month": "month", "day": None, "monthofyear": "half", "dayofyear": "week"}


@dataclass(frozen=True)
class Selection:
    """The rows that pass the filters and have every value, and the columns' names as spelt there.

    Attributes:
        rows: They may still be narrowed, by `Rows.keep`. The ``ids`` cover all the rows read, so
            take them at ``rows.positions``.
        date: The predictor that ``period`` and ``months`` refer to, if any.
        periods: For each predictor whose dates are written as periods, as 2020, 2020Q1, 2020-06
            and seasons are, which of `cwb.predictors.periods.ALL_PERIODS` that is.
        written: The ``labels`` and any unused columns named like levels, with their cells as
            they are written. It too covers all the rows read.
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
    written: pd.DataFrame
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
    """Read and filter a table. ``labels`` are further columns, of levels such as p10."""
    months, conditions = month_numbers(months), [Condition.parse(text) for text in where]
    used = [*predictors, *responses, *as_list(weight)]
    request = Request(
        # The headings of a wide table take the first name that it lacks.
        [*predictors, *labels, *used, *group, *(condition.column for condition in conditions)],
        predictors=predictors,
        ids=[*group, *labels],
        labels=frozenset(
            [*(folded(each.value) for each in conditions), *(NAMED_LEVELS if labels else ())]
        ),
        may_help=lambda name: (not group and may_name_units(name)) or may_name_levels(name),
    )
    table = load_table(source, request, reading, notes)
    names = list(table.frame)

    def spelt(wanted: Sequence[str]) -> list[str]:
        return [names[find_column(name, names)] for name in wanted]

    used, predictors, responses = spelt(used), spelt(predictors), spelt(responses)
    roles = [*predictors, *responses]
    if repeated := sorted({name for name in roles if roles.count(name) > 1}):
        raise ValueError(f"{listed(repeated)} is named twice as a predictor or response.")
    if both := [name for name in spelt(group) if name in responses]:
        raise ValueError(f"{listed(both)} is named as both a response and group= (--group).")
    ids = [Ids.read(table.frame[name], reading, notes) for name in dict.fromkeys(spelt(group))]
    unused = table.frame[[name for name in names if request.may_help(name) and name not in used]]
    written = table.frame[spelt(labels) or list(filter(may_name_levels, unused))]
    unused = unused[list(filter(may_name_units, unused))]
    tested = [condition.column for condition in conditions if not condition.ids_named(ids)]
    convert(table, [*used, *tested], notes, responses)
    rows = Rows(table, notes)

    # The user's filters come first, so that missing values are counted among the rows wanted.
    date = _date_predictor(rows, predictors, required=bool(period or months))
    if date is not None:
        _check_periods(date, table.periods.get(date), period, months)
        if months:
            rows.drop_missing([date])
            rows.keep(rows.frame[date].dt.month.isin(months).to_numpy(), "in other months")
    for condition in conditions:
        condition.apply(rows, ids)
    weight = None if weight is None else rows.name(weight)
    _settle_roles(rows, predictors, responses, weight)
    rows.drop_missing(used, ids)
    if weight is not None:
        _drop_weightless(rows, weight)

    def note_clusters(members: Sequence[np.ndarray], fewest: int) -> None:
        note_pooled_clusters(unused.iloc[rows.positions], members, fewest, notes)

    named = predictors, responses, weight, spelt(labels)
    periods = {n: p for n, p in table.periods.items() if p and n in predictors and rows.is_date(n)}
    yield Selection(rows, ids, *named, date, periods, len(unused), written, note_clusters)


def _date_predictor(rows: Rows, predictors: list[str], *, required: bool) -> str | None:
    """The predictor that periods and months refer to."""
    if dated := [name for name in predictors if rows.read_as_dates(name, surely=False)]:
        return dated[0]
    date = next((name for name in predictors if required and rows.read_as_dates(name)), None)
    if required and date is None:
        rows.require_readable(predictors)
        examples = rows.examples(predictors[0])
        raise ValueError(
            f"period= (--period) and months= (--months) need a predictor that holds dates, but "
            f"{predictors[0]!r} holds {examples}. Group numbers with bins= (--bins)."
        )
    return date


def _check_periods(name: str, written: str | None, period: str | None, months: list[int]) -> None:
    """Refuse to choose or group by a part of the periods that the dates are `written` as."""
    chosen = np.isin(range(1, 13), months).reshape(-1, MONTHS_IN_PERIOD.get(written or "", 1))
    is_split = (chosen != chosen[:, :1]).any()
    rank = _PERIODS_BY_LENGTH.index
    if is_split or rank(written) > rank(_LONGEST_WRITTEN.get(period or "", "year")):
        option = "months= (--months)" if is_split else f"period={period!r} (--period)"
        raise ValueError(
            f"{option} needs finer dates than {name!r}, which gives only the {written}. Use a "
            "column of full dates. If the month or day has a column of its own, make that a "
            "predictor, or choose rows by it with where= (--where), as in 'month<=2'."
        )


def _settle_roles(
    rows: Rows, predictors: list[str], responses: list[str], weight: str | None
) -> None:
    # A predictor's labels are categories, unless most of them are numbers.
    for name in [*responses, *(name for name in predictors if name in rows.table.faults)]:
        rows.read_as_numbers(name)
    rows.require_readable([*predictors, *responses, *as_list(weight)])
    for name in predictors:
        rows.note_unread_times(name)
    for name in [*responses, *as_list(weight)]:
        if not rows.is_numeric(name):
            role = "weight" if name == weight else "response"
            raise ValueError(f"The {role} {name!r} must hold numbers, not {rows.examples(name)}.")


def _drop_weightless(rows: Rows, name: str) -> None:
    weights = rows.frame[name]
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise ValueError(
            f"The weight {name!r} is negative ({weights.iloc[row]:g}) in {rows.row_word} "
            f"{weights.index[row]}."
        )
    rows.keep(weights.to_numpy() > 0, "with weight 0")
