"""From a table with one observation a row to predictors and distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from cwb.arrays import as_list
from cwb.data.estimate.distributions import Estimates, estimate
from cwb.data.estimate.gridding import Trend
from cwb.data.estimate.observations import Sample
from cwb.data.estimate.options import EstimateOptions, check_given_grid
from cwb.data.estimate.trimming import within_grid
from cwb.data.notes import warn_each
from cwb.data.read.numbers import Style
from cwb.data.read.options import ReadOptions
from cwb.data.table import groups
from cwb.data.table.clusters import note_pooled_clusters
from cwb.data.table.conditions import Condition
from cwb.data.table.groups import Variable
from cwb.data.table.ids import Ids
from cwb.data.table.loading import id_named, load_rows
from cwb.data.table.predictors import Predictors
from cwb.data.table.rows import Rows
from cwb.data.table.stored import Stored, unpacked
from cwb.phrases import listed
from cwb.predictors import dates
from cwb.predictors.columns import folded
from cwb.predictors.queries import parse_queries

_FEWEST_ROWS = 3


@dataclass(frozen=True)
class GroupedTable:
    """A table made ready for `fit`, with the account of how."""

    x: Predictors
    y: Estimates
    sizes: np.ndarray
    notes: tuple[str, ...]
    rows_read: int
    at: np.ndarray | None

    @property
    def rows_used(self) -> int:
        return int(self.sizes.sum())


def from_table(
    source: Any,
    predictor: str | Sequence[str],
    response: str | Sequence[str],
    *,
    group: str | Sequence[str] | None = None,
    bins: Any = None,
    period: str | None = None,
    months: Any = None,
    where: str | Sequence[str] | None = None,
    weight: str | None = None,
    at: Any = None,
    space: str | None = None,
    **options: Any,
) -> tuple[np.ndarray, Estimates]:
    """Group a table's rows by the predictors, and estimate each group's distribution.

    Rows with missing values and groups too small to use are dropped. Those, and anything else
    that is assumed, are counted in warnings.

    Args:
        source: A path that `read_table` can read, or a pandas or Polars frame.
        predictor: One column or several, in any letter case. Dates become decimal years, and a
            column of labels becomes one indicator for each, named ``column=level``.
        response: One column or several. A class such as ``5-9`` counts as its middle, and an open
            one such as ``85+`` as its bound.
        group: A column of ids, or several. Each id, or combination of them, gives one response, or
            one for each of its bins or periods. A predictor that varies within it becomes its
            mean. The responses ascend by id, and ``x.groups`` holds their ids.
        bins: A number of equal bins, their edges, or a dict of either by predictor. A bin's
            predictor is the mean of its rows'. By default each distinct value is a group.
        period: Group a date by ``"year"``, ``"month"`` or ``"day"``, or pool the years by
            ``"monthofyear"`` or ``"dayofyear"``.
        months: Keep only these months of a date predictor, by number or name.
        where: Comparisons that a row must meet, such as ``"age>=30"`` or ``"sex==female"``.
        weight: A column of sampling weights, or of counts for data that is already binned.
        at: Predictor values whose predictions the grid should have room for.
        space: ``"quantiles"``, the default for one response; ``"densities"``, that for several;
            or ``"gaussians"`` or ``"samples"``, which need no grid and so suit many.
        **options: ``grid``, ``levels``, ``lower``, ``upper``, ``scale``, ``smoothing`` and
            ``shrink`` as in `from_samples`, and the options of `read_table` that settle an
            ambiguous file. With ``wide=True``, a predictor that is not a column names the years,
            and such a response or weight names their cells.

    Returns:
        ``x`` of shape ``(n,)`` or ``(n, p)`` in float64, and ``n`` distributions. ``x.names``
        names the columns, and ``x.sizes`` holds each group's sample size.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"dose": [1, 1, 1, 2, 2, 2], "hours": [4, 5, 6, 6, 8, 10]})
        >>> x, y = from_table(table, "dose", "hours", levels=3)
        >>> x.tolist(), y.values.tolist()
        ([1.0, 2.0], [[4.0, 5.0, 6.0], [6.0, 8.0, 10.0]])
    """
    table = group_table(
        source,
        predictor,
        response,
        group=group,
        bins=bins,
        period=period,
        months=months,
        where=where,
        weight=weight,
        at=at,
        space=space,
        **options,
    )
    warn_each(table.notes)
    return table.x, table.y


def group_table(
    source: Any,
    predictor: str | Sequence[str],
    response: str | Sequence[str],
    *,
    group: str | Sequence[str] | None = None,
    bins: Any = None,
    period: str | None = None,
    months: Any = None,
    where: str | Sequence[str] | None = None,
    weight: str | None = None,
    at: Any = None,
    **options: Any,
) -> GroupedTable:
    """`from_table`, returning its remarks and the groups' sizes in place of warning."""
    shared = [field.name for field in fields(EstimateOptions) if field.name in options]
    estimating = EstimateOptions(**{name: options.pop(name) for name in shared})
    reading, grid = ReadOptions.from_keywords(options), estimating.grid
    predictors, responses = as_list(predictor), as_list(response)
    if not predictors or not responses:
        raise ValueError("Name at least one predictor and one response.")
    if period not in (None, *dates.PERIODS):
        raise ValueError(f"period must be one of {', '.join(dates.PERIODS)}; got {period!r}.")
    groups.check_bins(bins)
    months = dates.month_numbers(months)
    conditions = [Condition.parse(text) for text in as_list(where)]
    reading.labels_named = frozenset(folded(each.value) for each in conditions)
    reading.responses = tuple(responses)
    # Reading can take minutes, so an option that does not suit the space is refused first.
    estimating.space_for(len(responses))
    if grid is not None:
        check_given_grid(grid, len(responses), 1)

    notes: list[str] = []
    with unpacked(source) as plain:
        stored = Stored(plain, reading)
        rows, ids = load_rows(
            stored, predictors, [*responses, *as_list(weight)], as_list(group), conditions, notes
        )
        rows_read, index = len(rows.frame), rows.frame.index
        predictors, responses = list(map(rows.name, predictors)), list(map(rows.name, responses))
        weight = None if weight is None else rows.name(weight)
        used = [*predictors, *responses]
        if repeated := {name for name in used if used.count(name) > 1}:
            raise ValueError(
                f"{listed(sorted(repeated))} is named twice as a predictor or response."
            )
        if both := [each.name for each in ids if each.name in responses]:
            raise ValueError(f"{listed(both)} is named as both a response and group= (--group).")

        date = _date_predictor(rows, predictors, required=bool(period or months))
        _filter(rows, ids, conditions, date, months, reading.date_order)
        _settle_roles(rows, predictors, responses, weight)
        rows.drop_missing([*predictors, *responses, *as_list(weight)], ids)
        if weight is not None:
            _drop_weightless(rows, weight)
        if grid is not None:
            rows.keep(within_grid(rows.frame[responses].to_numpy(), grid), "outside the grid")
        if period == "month" and len(predictors) == 1 and _are_month_numbers(at):
            period = "monthofyear"
            notes.append("Pooled the years by month, as at= (--at) gives months from 1 to 12.")

        variables = [_variable(rows, name, period if name == date else None) for name in predictors]
        weights = None if weight is None else rows.frame[weight].to_numpy()
        fewest = max(_FEWEST_ROWS, len(responses) + 1)
        ids = [each.at(rows.positions) for each in ids]
        members = groups.group_members(variables, ids, bins, fewest, rows.losses, notes)
        x = groups.group_predictors(variables, ids, members, weights)
        if not ids and not reading.wide:
            group_of_row = np.full(rows_read, -1, np.int32)
            for number, each in enumerate(members):
                group_of_row[rows.positions[each]] = number
            note_pooled_clusters(
                stored,
                rows.row_word,
                [*used, *as_list(weight)],
                pd.Series(group_of_row, index),
                fewest,
                notes,
            )
    points = rows.frame[responses].to_numpy()
    del rows, variables
    queries = None if at is None else parse_queries(at, x.names, x)
    y, samples = estimate(
        [Sample(points[each], None if weights is None else weights[each]) for each in members],
        estimating,
        names=responses,
        trend=None if queries is None else _least_squares(np.asarray(x), queries),
        notes=notes,
    )
    sizes = np.array([each.size for each in samples], np.float64)
    x = Predictors.named(x, x.names, sizes, x.groups)
    counts = np.array([len(each.points) for each in samples])
    return GroupedTable(x, y, counts, tuple(notes), rows_read, queries)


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
        month = dates.period_values(rows.frame[date].to_numpy(), "monthofyear")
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


def _are_month_numbers(at: Any) -> bool:
    try:
        return at is not None and bool(dates.month_numbers(np.ravel(at)))
    except ValueError:
        return False


def _variable(rows: Rows, name: str, period: str | None) -> Variable:
    column = rows.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Variable(name, column.cat.codes.to_numpy(np.intp), list(column.cat.categories))
    if rows.is_date(name):
        name += dates.SUFFIX_OF_PERIOD.get(period or "", "")
        values = dates.period_values(column.to_numpy(), period)
        return Variable(name, values, is_period=period is not None)
    return Variable(name, column.to_numpy())


def _least_squares(x: np.ndarray, queries: np.ndarray) -> Trend:
    """The map from one row of summaries a group to their fitted values at the queries."""
    x, queries = x.reshape(len(x), -1), queries.reshape(len(queries), -1)
    centre, unit = x.mean(axis=0), x.std(axis=0)

    def trend(summaries: np.ndarray) -> np.ndarray:
        mean = summaries.mean(axis=0)
        slopes = np.linalg.lstsq((x - centre) / unit, summaries - mean, rcond=1e-10)[0]
        return mean + (queries - centre) / unit @ slopes

    return trend
