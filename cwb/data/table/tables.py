"""From a table with one observation a row to predictors and distributions."""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from cwb.arrays import as_list
from cwb.data.estimate.distributions import Estimates, estimate
from cwb.data.estimate.gridding import Trend
from cwb.data.estimate.levels import look_like_levels, read_levels
from cwb.data.estimate.observations import Sample
from cwb.data.estimate.options import EstimateOptions
from cwb.data.estimate.published import Published, estimate_published
from cwb.data.estimate.trimming import within_grid
from cwb.data.estimate.weighting import with_kind_of_weights
from cwb.data.notes import warn_each
from cwb.data.read.cells import distinct_cells, gaps
from cwb.data.read.options import ReadOptions
from cwb.data.table import groups
from cwb.data.table.groups import Variable
from cwb.data.table.ids import Ids, group_ids
from cwb.data.table.selection import Selection, select_rows
from cwb.models.least_squares import linear_weights
from cwb.phrases import listed
from cwb.predictors import dates
from cwb.predictors.array import Predictors
from cwb.predictors.periods import PERIODS, SUFFIX_OF_PERIOD, period_values
from cwb.predictors.queries import parse_queries
from cwb.predictors.schema import Column, Schema

_FEWEST_ROWS = 3
_FEWEST_LEVELS = 2


@dataclass(frozen=True)
class GroupedTable:
    """A table made ready for `fit`, with each group's number of rows as ``sizes``."""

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
    source: Any, predictor: str | Sequence[str], response: str | Sequence[str], **options: Any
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
        weight: A column of sampling weights. They are taken as counts if the groups are
            histograms, with evenly spaced values that each occur once.
        counts: In place of ``weight``, a column that says how often each row was observed.
        percentile: A column of levels, if the rows are not observations but published quantiles
            (``0.1``, ``p90``, ``median``) or the means of brackets (``p90p95``, ``0-10``). The
            result is `Quantiles` with no ``sizes``.
        at: Predictor values whose predictions the grid should have room for.
        space: ``"quantiles"``, the default for one response; ``"densities"``, that for several;
            or ``"gaussians"`` or ``"samples"``, which need no grid and so suit many.
        **options: ``grid``, ``levels``, ``lower``, ``upper``, ``scale``, ``smoothing`` and
            ``shrink`` as in `from_samples`, and the options of `read_table` that settle an
            ambiguous file. With ``wide=True``, a predictor that is not a column names the years,
            and such a response or weight names their cells.

    Returns:
        ``x`` of shape ``(n,)`` or ``(n, p)`` in float64, and ``n`` distributions. ``x.names``
        names the columns, and ``y.sizes`` holds each group's sample size.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"dose": [1, 1, 1, 2, 2, 2], "hours": [4, 5, 6, 6, 8, 10]})
        >>> x, y = from_table(table, "dose", "hours", levels=3)
        >>> x.tolist(), y.values.tolist()
        ([1.0, 2.0], [[4.0, 5.0, 6.0], [6.0, 8.0, 10.0]])
    """
    table = group_table(source, predictor, response, **options)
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
    counts: str | None = None,
    percentile: str | None = None,
    at: Any = None,
    space: str | None = None,
    **options: Any,
) -> GroupedTable:
    """`from_table`, returning its notes and the groups' numbers of rows in place of warning."""
    shared = [field.name for field in fields(EstimateOptions) if field.name in options]
    estimating = EstimateOptions(space=space, **{name: options.pop(name) for name in shared})
    reading, grid = ReadOptions.from_keywords(options), estimating.grid
    predictors, responses = as_list(predictor), as_list(response)
    # Reading can take minutes, so the options are checked first.
    if not predictors or not responses:
        raise ValueError("Name at least one predictor and one response.")
    if period not in (None, *PERIODS):
        raise ValueError(f"period must be one of {', '.join(PERIODS)}; got {period!r}.")
    if sum(column is not None for column in (weight, counts, percentile)) > 1:
        raise ValueError(
            "Pass only one of weight= (--weight), counts= (--counts) and percentile= "
            "(--percentile): each says how much of its group a row stands for."
        )
    groups.check_bins(bins)
    if percentile is not None:
        estimating.check_for_percentiles(len(responses))
    estimating.space_for(len(responses))

    notes: list[str] = []
    with select_rows(
        source,
        predictors,
        responses,
        weight=weight if counts is None else counts,
        labels=as_list(percentile),
        group=as_list(group),
        where=as_list(where),
        period=period,
        months=months,
        reading=reading,
        notes=notes,
    ) as chosen:
        rows, responses, rows_read = chosen.rows, chosen.responses, chosen.rows_read
        if grid is not None:
            rows.keep(within_grid(rows.frame[responses].to_numpy(), grid), "outside the grid")
        brackets = None if percentile is None else _brackets(chosen, reading, notes)
        if period == "month" and len(predictors) == 1 and _are_month_numbers(at):
            period = "monthofyear"
            notes.append("Pooled the years by month, as at= (--at) gives months from 1 to 12.")
        variables = [_variable(chosen, name, period) for name in chosen.predictors]
        weights = None if chosen.weight is None else rows.frame[chosen.weight].to_numpy()
        fewest = max(_FEWEST_ROWS, len(responses) + 1) if brackets is None else _FEWEST_LEVELS
        ids = [each.at(rows.positions) for each in chosen.ids]
        repeats = None if counts is None else weights
        members = groups.group_members(variables, ids, bins, fewest, repeats, rows.losses, notes)
        x, schema = groups.group_predictors(variables, ids, members, weights)
        if brackets is None:
            chosen.note_clusters(members, fewest)
        if brackets is None and weights is None:
            _note_unused_levels(chosen, members, notes)
    table = Sample(rows.frame[responses].to_numpy(), weights, "counts" if counts else "sampling")
    del rows, variables, chosen  # The estimates need their memory.
    queries = None if at is None else parse_queries(at, schema, x).reshape(-1, *x.shape[1:])
    first_rows = np.array([each[0] for each in members])

    y: Estimates
    if brackets is None:
        samples = [table.select(each) for each in members]
        if weight is not None:
            samples = with_kind_of_weights(samples, f"counts={weight!r} (--counts)", notes)
        trend = None if queries is None else _linear_trend(x, queries)
        y, samples = estimate(samples, estimating, names=responses, trend=trend, notes=notes)
        sizes = np.array([sample.size for sample in samples], np.float64)
        lengths = np.array([len(sample.points) for sample in samples])
    else:
        published = [
            Published(brackets[each], table.points[each, 0], name)
            for each, name in zip(members, _group_names(x, schema, ids, first_rows), strict=True)
        ]
        y = estimate_published(published, estimating, responses[0], notes)
        sizes, lengths = None, np.array([len(each) for each in members])
    if ids:
        y = y.sampled(units=np.unique(ids[0].codes[first_rows], return_inverse=True)[1])
    x = Predictors.of(x, schema, sizes, group_ids(ids, first_rows) if ids else None)
    return GroupedTable(x, y, lengths, tuple(notes), rows_read, queries)


# So that help() and the API's page show every option of `from_table`.
from_table.__signature__ = inspect.signature(group_table).replace(  # type: ignore[attr-defined]
    return_annotation=tuple[np.ndarray, Estimates]
)


def _brackets(chosen: Selection, reading: ReadOptions, notes: list[str]) -> np.ndarray:
    """Each row's two levels. Of a mix of quantiles and means, the rarer kind is dropped."""
    (column,) = chosen.labels
    if column in chosen.responses:
        raise ValueError(f"{column!r} is named as both a response and percentile= (--percentile).")
    position, _, texts = distinct_cells(chosen.written[column])
    is_blank = gaps(texts, reading)[1][position]
    chosen.rows.keep(~is_blank[chosen.rows.positions], f"with missing values ({column})")
    position, labels = pd.factorize(texts[position[chosen.rows.positions]], sort=True)
    ends = read_levels(labels.tolist(), column, notes)
    is_mean = ends[:, 0] < ends[:, 1]
    are_means = is_mean.mean() > 0.5
    is_used = (is_mean == are_means)[position]
    reason = "of quantiles among means" if are_means else "of means among quantiles"
    chosen.rows.keep(is_used, reason)
    return ends[position[is_used]]


def _note_unused_levels(chosen: Selection, members: list[np.ndarray], notes: list[str]) -> None:
    """Point out a column of levels that every group lists, as observations would not."""
    for name, column in chosen.written.items():
        with suppress(ValueError):  # The column holds lists, which no one asked to read.
            position, _, texts = distinct_cells(column)
            by_group = [position[chosen.rows.positions[each]] for each in members]
            if any(2 * len(pd.unique(each)) <= len(each) for each in by_group):
                continue
            labels = texts[np.unique(np.concatenate(by_group))].tolist()
            are_shared = len(labels) <= max(map(len, by_group))
            if are_shared and look_like_levels(labels, str(name)):
                notes.append(
                    f"Took the rows as observations of equal weight, but {name!r} holds "
                    f"{listed(labels, 3)}. If they are published quantiles or the means of "
                    f"brackets, pass percentile={name!r} (--percentile)."
                )


def _group_names(x: np.ndarray, schema: Schema, ids: list[Ids], rows: np.ndarray) -> list[str]:
    """Each group's ids and predictors, for messages."""
    parts = ((groups.spell_ids(ids, rows[k]), schema.spell_row(x[k])) for k in range(len(x)))
    return [f"the group ({', '.join(filter(None, each))})" for each in parts]


def _are_month_numbers(at: Any) -> bool:
    try:
        return at is not None and bool(dates.month_numbers(np.ravel(at)))
    except ValueError:
        return False


def _variable(chosen: Selection, name: str, period: str | None) -> Variable:
    column, written = chosen.rows.frame[name], chosen.periods.get(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.categories)
        return Variable(Column(name, "category"), column.cat.codes.to_numpy(np.intp), levels)
    if not chosen.rows.is_date(name):
        return Variable(
            Column(name, "date" if written else "number", period=written), column.to_numpy()
        )
    period = period if name == chosen.date else None
    # A long table has few distinct dates.
    position, distinct = pd.factorize(column.to_numpy())
    name += SUFFIX_OF_PERIOD.get(period or "", "")
    values = period_values(distinct, period)[position]
    return Variable(Column(name, "date", period=period or written), values, is_period=bool(period))


def _linear_trend(x: np.ndarray, queries: np.ndarray) -> Trend:
    """The map from one row of summaries a group to their fitted values at the queries."""
    x, queries = x.reshape(len(x), -1), queries.reshape(len(queries), -1)
    weights = linear_weights(x, queries, np.ones((1, len(x))))
    # A query that the groups do not determine has no prediction to make room for.
    return np.where(np.isnan(weights), 1 / len(x), weights).__matmul__
