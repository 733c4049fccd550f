"""The lines of the printed summary."""

import math
from typing import Any

import numpy as np

from cwb.cli.predictions import Predictions
from cwb.data.export import moment_names, moment_rows, query_columns, response_names
from cwb.data.table.tables import GroupedTable
from cwb.predictors.spelling import shorten, spell
from cwb.predictors.years import date_unit

_MOST_ROWS = 20


def data_lines(table: GroupedTable) -> list[str]:
    """How many rows went into how many groups."""
    least, most = table.sizes.min(), table.sizes.max()
    sizes = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    used = f"{table.rows_used:,} of {table.rows_read:,} rows"
    return [_line("Data", f"{used}, in {len(table.sizes):,} groups of {sizes}")]


def model_lines(predictions: Predictions) -> list[str]:
    """What was regressed on what, and how."""
    fit, y = predictions.fit, predictions.fit.y
    spans = [f"{name} ({_span(at, unit)})" for name, at, unit in _predictors(predictions)]
    name, settings = fit.model.describe(fit.predictor_names)
    chosen = "" if fit.search is None else " (cross-validated)"
    model = ", ".join([name, *(f"{key} {value}{chosen}" for key, value in settings.items())])
    solver = "solved exactly"
    if fit.solver is not None:
        solver = ", ".join([f"{type(fit.solver).__name__.lower()} solver", *fit.solver.describe()])
    return [
        _line("Predictor", ", ".join(spans)),
        _line("Response", f"{', '.join(response_names(y))}, as {y.describe()[0]}"),
        _line("Model", f"{model}; {solver}"),
    ]


def statistics_lines(summary: Any) -> list[str]:
    """R² and the p-value, where the data allow them."""
    lines = []
    if summary.r_squared is not None and summary.r_squared.converged:
        value, adjusted = float(summary.r_squared.value), float(summary.r_squared.adjusted)
        lines.append(_line("R²", f"{value:.3f} (adjusted {adjusted:.3f})"))
    if summary.test is not None and summary.test.converged:
        lines.append(
            _line("p-value", f"{float(summary.test.pvalue):.3f} (permutation test of no effect)")
        )
    return lines


def prediction_lines(predictions: Predictions) -> list[str]:
    """A table of the predictions' moments, each to a thousandth or so of its variable's spread."""
    items = predictions.items
    dimension = items.y.dimension
    rows = moment_rows(*items.y.host_moments())
    spreads = np.nan_to_num(rows[:, dimension : 2 * dimension]).max(axis=0)
    decimals = [3 - math.floor(math.log10(spread or 1)) for spread in spreads] * 2
    decimals += [3] * (rows.shape[1] - len(decimals))
    columns = [[shorten(name), *texts] for name, texts in items.spelt.items()]
    for name, values, places in zip(moment_names(items.names), rows.T, decimals, strict=True):
        form = f"z.{max(places, 0)}f" if -9 < places < 9 else ".4g"
        columns.append([shorten(name), *("" if np.isnan(v) else f"{v:{form}}" for v in values)])
    widths = [max(map(len, column)) for column in columns]
    remarks = ["", *(items.remark(index) for index in range(len(items)))]
    lines = [
        "  ".join([*map(str.rjust, cells, widths), remark]).rstrip()
        for *cells, remark in zip(*columns, remarks, strict=True)
    ]
    if len(items) > _MOST_ROWS:
        return [*lines[: _MOST_ROWS + 1], f"and {len(items) - _MOST_ROWS:,} more in summary.csv"]
    return lines


def _line(label: str, text: str) -> str:
    return f"{label:<11}{text}"


def _predictors(predictions: Predictions) -> list[tuple[str, Any, str | None]]:
    """The name of each of the fit's predictors, its values, and their unit if they are dates."""
    fit, found = predictions.fit, []
    for name, at in query_columns(fit.x, len(fit.y), fit.predictor_names).items():
        # A bin's mean falls on no whole second, so only the queries show that it is a date.
        is_binned = name in predictions.items.date_units and any(value % 1 for value in at)
        found.append((name, at, date_unit(at) or ("D" if is_binned else None)))
    return found


def _span(values: Any, unit: str | None) -> str:
    if not isinstance(values[0], str):
        return " to ".join(spell([min(values), max(values)], unit))
    levels = sorted(set(values))
    return ", ".join(spell(levels)) if len(levels) <= 5 else f"{len(levels)} levels"
