"""summary.csv, prediction.npz and figure.png."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import cwb
from cwb import plot
from cwb.cli.predictions import Predictions
from cwb.data.archive import write_archive
from cwb.data.export import moment_names, moment_rows
from cwb.phrases import distinct
from cwb.plot.joint import PANEL_INCHES
from cwb.plot.style import arrangement

NAMES = ("summary.csv", "prediction.npz", "figure.png")
_MOST_PANELS = 15
_MOST_CURVES = 100
_MOST_IN_PAIRS = 6
# Some spreadsheets split cells at semicolons and tabs too.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def summary_table(predictions: Predictions) -> pd.DataFrame:
    """A row per query: the predictors, the moments, the diagnostics, any intervals and dates."""
    result, items = predictions.result, predictions.items
    names = moment_names(items.names)
    columns = dict(zip(names, moment_rows(*items.y.host_moments()).T, strict=True))
    columns |= {
        "converged": result.status == cwb.Status.CONVERGED,
        "extrapolated": items.extrapolated,
        "folded": result.folded,
        "edge": result.edge,
    }
    if predictions.intervals is not None:
        ends = distinct([f"{name}_{end}" for name in names for end in ("low", "high")], columns)
        limits = np.stack([predictions.intervals.low, predictions.intervals.high], axis=-1)
        columns |= dict(zip(ends, limits.reshape(len(items), -1).T, strict=True))
    # Newer columns come last, so that those before them keep their places.
    columns["mismatch"] = result.mismatch
    queries = dict(zip(distinct(items.queries, columns), items.queries.values(), strict=True))
    dated = distinct([f"{name}_date" for name in items.date_units], [*queries, *columns])
    dates = {new: items.spelt[name] for new, name in zip(dated, items.date_units, strict=True)}
    return pd.DataFrame(queries | columns | dates)


def write_summary(table: pd.DataFrame, path: Path) -> None:
    """Write CSV in which no name or label can be taken for a formula."""
    cells = table.astype(object).map(_cell).set_axis(list(map(_cell, table.columns)), axis=1)
    cells.to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def write_prediction(predictions: Predictions, path: Path) -> None:
    """Write the predicted distributions as plain arrays."""
    result, y = predictions.result, predictions.items.y
    means, covariances = y.host_moments()
    arrays: dict[str, Any] = {
        "at": predictions.at,
        "predictor_names": np.array(predictions.fit.predictor_names or (), str),
        "response_names": np.array(predictions.items.names),
        "means": means,
        "covariances": covariances,
        "converged": result.status == cwb.Status.CONVERGED,
        **{name: getattr(result, name) for name in ("status", "folded", "edge", "mismatch")},
    }
    arrays |= y.exported_arrays()
    if predictions.band is not None:
        arrays |= {"band_low": predictions.band.low, "band_high": predictions.band.high}
    write_archive(path, arrays)


def write_figure(predictions: Predictions, path: Path) -> list[str]:
    """Draw what suits the number of variables, and return a note of anything left out."""
    dimension, total = predictions.items.y.dimension, len(predictions.at)
    count = min(total, _MOST_CURVES if dimension == 1 else _MOST_PANELS)
    shown = np.linspace(0, total - 1, count).round().astype(int)
    notes = [f"The figure shows {count} of the {total} predictions."] if count < total else []
    result = jax.tree.map(lambda leaf: leaf[shown], predictions.result)
    queries: dict[str, Any] = {"at": predictions.at[shown], "fit": predictions.fit}
    # Made without pyplot, which would pick a window system and keep the figure alive.
    figure = Figure(layout="constrained")
    if dimension == 1:
        figure.set_size_inches(10, 3.9)
        left, right = figure.subplots(1, 2)
        band = predictions.band
        limits = None if band is None else (band.low[shown], band.high[shown])
        plot.densities(result, **queries, ax=left)
        plot.quantiles(result, **queries, band=limits, ax=right)
        _keep_one_key(figure)
    elif dimension == 2:
        rows, columns = arrangement(count)
        figure.set_size_inches(PANEL_INCHES * columns + 1.2, PANEL_INCHES * rows + 0.6)
        plot.panels(result, **queries, figure=figure)
    else:
        size = min(dimension, _MOST_IN_PAIRS)
        if size < dimension:
            notes.append(f"The figure shows the first {size} of the {dimension} responses.")
            result = dataclasses.replace(result, value=result.value.marginal(list(range(size))))
        figure.set_size_inches(2.2 * size + 0.9, 2.2 * size + 0.4)
        plot.pairs(result, **queries, figure=figure)
    figure.savefig(path, dpi=200)
    return notes


def _keep_one_key(figure: Figure) -> None:
    """Both halves explain the same colours; the quantiles' corner is the emptier."""
    left, _, *colour_bars = figure.axes
    if (legend := left.get_legend()) is not None:
        legend.remove()
    if colour_bars:
        colour_bars[0].remove()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return _FORMULA_START.sub(r"\1'", value)
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.15g}"
    return value
