"""The lines of the printed summary."""

import math
from typing import Any

import numpy as np

from cwb.cli.predictions import Predictions
from cwb.data.export import moment_names, response_names
from cwb.data.table.tables import GroupedTable
from cwb.faults import NO_INTERVAL
from cwb.inference.layout import aligned, number
from cwb.inference.summary import Summary, tables_of
from cwb.phrases import counted, listed, shorten
from cwb.plot.items import Items
from cwb.predictors.schema import Predictor
from cwb.regression import Fit

_MOST_ROWS = 20
# The moments of more variables than this make lines too long to read.
_MOST_VARIABLES = 4


def data_line(table: GroupedTable) -> str:
    """How many rows went into how many groups."""
    least, most = table.sizes.min(), table.sizes.max()
    sizes = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    used = f"{table.rows_used:,} of {table.rows_read:,} rows"
    return _line("Data", f"{used}, in {len(table.sizes):,} groups of {sizes}")


def model_lines(fit: Fit) -> list[str]:
    """What was regressed on what, and how."""
    spans = [f"{each.name} ({_span(each, fit)})" for each in fit.schema.predictors]
    name, settings = fit.model.describe(fit.predictor_names)
    chosen = "" if fit.search is None else " (cross-validated)"
    model = ", ".join([name, *(f"{key} {value}{chosen}" for key, value in settings.items())])
    if fit.weights is not None:
        is_by_size = fit.sizes is not None and np.array_equal(fit.weights, fit.sizes)
        model += ", groups weighted by size" if is_by_size else ", groups weighted"
    solver = "solved exactly"
    if fit.solver is not None:
        solver = ", ".join([f"{type(fit.solver).__name__.lower()} solver", *fit.solver.describe()])
    return [
        _line("Predictor", ", ".join(spans)),
        _line("Response", f"{', '.join(response_names(fit.y))}, as {fit.y.describe()[0]}"),
        _line("Model", f"{model}; {solver}"),
    ]


def formula_notes(fit: Fit) -> list[str]:
    """A sentence if a formula leaves out a predictor, which is easily done by mistake."""
    if fit.design.expansion is None:
        return []
    used = fit.design.expansion.predictors
    unused = [each.name for each in fit.schema.predictors if each.name not in used]
    note = f"The formula leaves out {listed(unused)}, so no prediction depends on that."
    return [note] if unused else []


def statistics_lines(summary: Summary) -> list[str]:
    """R², the tests, the autocorrelation and the effects, where the data allow them."""
    lines = []
    if summary.r_squared is not None and summary.r_squared.converged:
        value, adjusted = float(summary.r_squared.value), float(summary.r_squared.adjusted)
        lines.append(_line("R²", f"{value:.3f} (adjusted {adjusted:.3f})"))
    if summary.test is not None and summary.test.converged:
        lines.append(_line("p-value", f"{float(summary.test.pvalue):.3f} (test of no effect)"))
    if summary.autocorrelation is not None:
        lagged = number(summary.autocorrelation, "z.2f")
        lines.append(_line("Residuals", f"autocorrelation {lagged} at lag 1"))
    for table in tables_of(summary):
        lines += ["", *aligned(table, 1)]
    return lines


def prediction_lines(predictions: Predictions) -> list[str]:
    """A table of the predictions' moments, and another of any intervals."""
    items, intervals, rows = predictions.items, predictions.intervals, predictions.moments
    dimension, shown = items.y.dimension, _shown_moments(items.y.dimension)
    forms = np.take(_forms(rows, dimension), shown).tolist()
    cells = [list(map(_cell, row, forms)) for row in rows[:_MOST_ROWS, shown]]
    lines = _query_table(items, cells, list(map(items.remark, range(len(cells)))))
    if dimension > _MOST_VARIABLES:
        others = counted(dimension - _MOST_VARIABLES, "more response")
        lines.append(f"summary.csv has {others}, and the correlations")
    if intervals is None:
        return lines
    lows, highs = (np.asarray(ends)[:_MOST_ROWS, shown] for ends in (intervals.low, intervals.high))
    cells = [list(map(_interval, low, high, forms)) for low, high in zip(lows, highs, strict=True)]
    remarks = [
        ", ".join(fault.label for fault in predictions.interval_faults if fault.flags[k])
        or ("" if intervals.converged[k] else NO_INTERVAL)
        for k in range(len(cells))
    ]
    heading = f"{100 * intervals.level:g}% intervals"
    return [*lines, "", heading, *_query_table(items, cells, remarks)]


def _shown_moments(dimension: int) -> np.ndarray:
    """Which columns of `moment_rows` are printed: all, or the first means and deviations."""
    if dimension <= _MOST_VARIABLES:
        return np.arange(dimension * (dimension + 3) // 2)
    return np.add.outer([0, dimension], np.arange(_MOST_VARIABLES)).ravel()


def _forms(rows: np.ndarray, dimension: int) -> list[str]:
    """Formats that show each moment to a thousandth or so of its variable's spread."""
    spreads = np.nan_to_num(rows[:, dimension : 2 * dimension]).max(axis=0)
    decimals = [3 - math.floor(math.log10(spread or 1)) for spread in spreads] * 2
    decimals += [3] * (rows.shape[1] - len(decimals))
    return [f"z.{max(places, 0)}f" if -9 < places < 9 else ".4g" for places in decimals]


def _cell(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, form)


def _interval(low: float, high: float, form: str) -> str:
    return "" if np.isnan([low, high]).any() else f"{low:{form}} to {high:{form}}"


def _query_table(items: Items, cells: list[list[str]], remarks: list[str]) -> list[str]:
    """The first queries, each with a cell for each moment shown, and a remark."""
    names = moment_names(items.names)
    shown = [names[column] for column in _shown_moments(items.y.dimension)]
    headings = tuple(map(shorten, [*(each.name for each in items.queries), *shown]))
    rows = [(*(texts[k] for texts in items.spelt.values()), *row) for k, row in enumerate(cells)]
    lines = [
        f"{line}  {remark}".rstrip()
        for line, remark in zip(aligned([headings, *rows], 0), ["", *remarks], strict=True)
    ]
    if len(items) > len(cells):
        lines.append(f"and {len(items) - len(cells):,} more in summary.csv")
    return lines


def _line(label: str, text: str) -> str:
    return f"{label:<11}{text}"


def _span(predictor: Predictor, fit: Fit) -> str:
    values: Any = predictor.values(fit.design.x.reshape(len(fit.y), -1))
    if not isinstance(values[0], str):
        return " to ".join(predictor.spell([min(values), max(values)]))
    levels = sorted(set(values))
    return ", ".join(predictor.spell(levels)) if len(levels) <= 5 else f"{len(levels)} levels"
