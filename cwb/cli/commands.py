"""``cwb fit`` and ``cwb predict``. Each returns the lines of its summary."""

import argparse
import warnings

import jax

import cwb
from cwb.cli import files, report
from cwb.cli.arguments import READER_OPTIONS
from cwb.cli.console import Console
from cwb.cli.folder import check_folder
from cwb.cli.predictions import Predictions, predict_all, with_intervals
from cwb.data import saving
from cwb.data.table.tables import group_table
from cwb.data.widening import with_ends_recorded
from cwb.files import staged_folder
from cwb.predictors.queries import parse_queries
from cwb.warnings import BandwidthWarning

_SOLVERS = {"sharp": cwb.Sharp, "sinkhorn": cwb.Sinkhorn, "linear": cwb.Linear}
_GROUPING = ("bins", "period", "months", "where", "weight", "smoothing", "lower", "upper", "at")


def fit(options: argparse.Namespace, console: Console) -> list[str]:
    """Fit a table, predict, and write all four files."""
    check_folder(options.out, (*files.NAMES, "fit.npz"), options.file)
    model = _model(options)
    # Quantiles hold the data's own values, whose digits float32 may lack; a grid does not.
    with jax.enable_x64(len(options.response) == 1 or jax.config.values["jax_enable_x64"]):
        console.step(f"reading {options.file}")
        chosen = {name: getattr(options, name) for name in (*_GROUPING, *READER_OPTIONS)}
        table = group_table(options.file, options.predictor, options.response, **chosen)
        assert table.at is not None
        console.step("fitting")
        solver = _SOLVERS[options.solver]() if options.solver else None
        # The summary's notes repeat this warning, with the predictors' names.
        with warnings.catch_warnings(action="ignore", category=BandwidthWarning):
            fitted = cwb.fit(table.x, table.y, model, solver)
        predictions = predict_all(fitted, table.at, console, options.lower, options.upper)
        console.step("finding R² and the p-value")
        statistics = fitted.summary(key=jax.random.key(options.seed), embedded=True)
        lines = [
            *report.data_lines(table),
            *report.model_lines(fitted),
            *report.statistics_lines(statistics),
        ]
        saved = with_ends_recorded(fitted, options.lower, options.upper)
        notes = [*table.notes, *statistics.notes]
        return lines + _finish(options, predictions, notes, console, saved)


def predict(options: argparse.Namespace, console: Console) -> list[str]:
    """Predict from a saved fit, in the precision that it was saved in."""
    path = options.file / "fit.npz" if options.file.is_dir() else options.file
    check_folder(options.out, files.NAMES, path)
    console.step(f"reading {path}")
    fields = saving.read_fields(path)
    with jax.enable_x64(saving.is_float64(fields) or jax.config.values["jax_enable_x64"]):
        fitted = saving.build_fit(fields, path)
        count = fitted.origin.size
        names = fitted.predictor_names or [f"x{k + 1}" for k in range(count)]
        at = parse_queries(options.at, names).reshape(-1, *fitted.origin.shape)
        predictions = predict_all(fitted, at, console)
        return report.model_lines(fitted) + _finish(options, predictions, [], console)


def _finish(
    options: argparse.Namespace,
    predictions: Predictions,
    notes: list[str],
    console: Console,
    saved: cwb.Fit | None = None,
) -> list[str]:
    """Add any intervals, write the files, and describe them."""
    if options.intervals is not None:
        key = jax.random.key(options.seed)
        predictions = with_intervals(predictions, options.intervals, key, console)
    console.step(f"writing to {options.out}")
    table = files.summary_table(predictions)
    with staged_folder(options.out) as draft:
        files.write_summary(table, draft / "summary.csv")
        files.write_prediction(predictions, draft / "prediction.npz")
        notes = notes + predictions.notes + files.write_figure(predictions, draft / "figure.png")
        if saved is not None:
            saving.save(saved, draft / "fit.npz")
        written = sorted(file.name for file in draft.iterdir())
    return [
        "",
        *report.prediction_lines(predictions),
        "",
        *(f"note: {note}" for note in notes),
        "Wrote " + ", ".join(str(options.out / name) for name in written),
    ]


def _model(options: argparse.Namespace) -> cwb.Model:
    if options.model == "global":
        return cwb.Global()
    bandwidth = options.bandwidth
    is_single = bandwidth is not None and len(bandwidth) == 1
    return cwb.Local(bandwidth[0] if is_single else bandwidth, options.kernel or "gaussian")
