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
from cwb.data.read.options import ReadOptions
from cwb.data.table import groups
from cwb.data.table.groups import Variable
from cwb.data.table.ids import group_ids
from cwb.data.table.selection import Selection, select_rows
from cwb.models.least_squares import linear_weights
from cwb.predictors import dates
from cwb.predictors.array import Predictors
from cwb.predictors.periods import PERIODS, SUFFIX_OF_PERIOD, period_values
from cwb.predictors.queries import parse_queries
from cwb.predictors.schema import Column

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
    if period not in (None, *PERIODS):
        raise ValueError(f"period must be one of {', '.join(PERIODS)}; got {period!r}.")
    groups.check_bins(bins)
    # Reading can take minutes, so an option that does not suit the space is refused first.
    estimating.space_for(len(responses))
    if grid is not None:
        check_given_grid(grid, len(responses), 1)

    notes: list[str] = []
    with select_rows(
        source,
        predictors,
        responses,
        weight=weight,
        labels=[],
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
        if period == "month" and len(predictors) == 1 and _are_month_numbers(at):
            period = "monthofyear"
            notes.append("Pooled the years by month, as at= (--at) gives months from 1 to 12.")
        variables = [_variable(chosen, name, period) for name in chosen.predictors]
        weights = None if chosen.weight is None else rows.frame[chosen.weight].to_numpy()
        fewest = max(_FEWEST_ROWS, len(responses) + 1)
        ids = [each.at(rows.positions) for each in chosen.ids]
        members = groups.group_members(variables, ids, bins, fewest, rows.losses, notes)
        x, schema = groups.group_predictors(variables, ids, members, weights)
        chosen.note_clusters(members, fewest)
    points = rows.frame[responses].to_numpy()
    del rows, variables, chosen
    queries = None if at is None else parse_queries(at, schema, x).reshape(-1, *x.shape[1:])
    y, samples = estimate(
        [Sample(points[each], None if weights is None else weights[each]) for each in members],
        estimating,
        names=responses,
        trend=None if queries is None else _linear_trend(x, queries),
        notes=notes,
    )
    first_rows = np.array([each[0] for each in members])
    if ids:
        y = y.sampled(units=np.unique(ids[0].codes[first_rows], return_inverse=True)[1])
    sizes = np.array([each.size for each in samples], np.float64)
    x = Predictors.of(x, schema, sizes, group_ids(ids, first_rows) if ids else None)
    counts = np.array([len(each.points) for each in samples])
    return GroupedTable(x, y, counts, tuple(notes), rows_read, queries)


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
