"""``cwb fit`` and ``cwb predict``. Each returns the lines of its summary."""

import argparse
import contextlib
import warnings
from pathlib import Path

import jax

import cwb
from cwb.backends import has_float64
from cwb.cli import files, report
from cwb.cli.arguments import ESTIMATE_OPTIONS, GROUPING_OPTIONS, READER_OPTIONS
from cwb.cli.console import Console
from cwb.cli.predictions import Predictions, predict_all, with_intervals
from cwb.crossvalidation import BandwidthWarning
from cwb.data import saving
from cwb.data.table.tables import GroupedTable, group_table
from cwb.files import staged_folder
from cwb.inference.checks import check_fit
from cwb.inference.noise import is_in_time_order
from cwb.predictors.queries import split_queries
from cwb.predictors.schema import Schema


def fit(options: argparse.Namespace, console: Console) -> list[str]:
    """Fit a table, predict, and write all four files."""
    files.check_folder(options.out, (*files.NAMES, "fit.npz"), options.file)
    model = _model(options)
    # Every space but a grid holds the data's own values, whose digits float32 may lack.
    with _precision(options.space != "densities"):
        console.step(f"reading {options.file}")
        table = _read(options)
        console.step("fitting")
        solver = getattr(cwb, options.solver.capitalize())() if options.solver else None
        weights = table.y.sizes if options.group_weights == "size" else None
        # The summary's notes repeat this warning.
        with warnings.catch_warnings(action="ignore", category=BandwidthWarning):
            fitted = cwb.fit(table.x, table.y, model, solver, weights=weights)
        predictions = _predict(fitted, options, console)
        lines = [report.data_line(table), *report.model_lines(fitted)]
        notes = [*table.notes, *report.formula_notes(fitted)]
        if options.serial:
            notes += _order_notes(options, table, fitted, console)
        console.step("finding R² and the p-value")
        with console.dispensable("R² or p-value"):
            key = jax.random.key(options.seed)
            statistics = fitted.summary(key=key, embedded=True, serial=options.serial)
            lines += report.statistics_lines(statistics)
            notes += statistics.notes
        console.withdraw(notes)
        return lines + _finish(options, predictions, notes, console)


def predict(options: argparse.Namespace, console: Console) -> list[str]:
    """Predict from a saved fit, in the precision that it was saved in."""
    path = options.file / "fit.npz" if options.file.is_dir() else options.file
    files.check_folder(options.out, files.NAMES, path)
    console.step(f"reading {path}")
    fields = saving.read_fields(path)
    with _precision(saving.is_float64(fields)):
        fitted = saving.build_fit(fields, path)
        predictions, notes = _predict(fitted, options, console), []
        if options.serial and not is_in_time_order(fitted.design):
            notes.append(
                "--serial takes the groups in their saved order, which follows no one predictor. "
                "If neighbours there are not neighbours in time, the intervals miss the "
                "correlation."
            )
        return report.model_lines(fitted) + _finish(options, predictions, notes, console)


def _read(options: argparse.Namespace) -> GroupedTable:
    names = *GROUPING_OPTIONS, *ESTIMATE_OPTIONS, *READER_OPTIONS
    chosen = {name: getattr(options, name) for name in names}
    # The queries make room on the grid along a straight line, which a formula need not follow;
    # `wider_grid` does. But they also say whether --period month pools the years.
    if options.formula is None or options.period == "month":
        # A lone predictor's label may hold a comma, which only the table's schema can tell.
        count = len(options.predictor)
        schema = Schema.from_names(None, count)
        chosen["at"] = options.at if count == 1 else split_queries(options.at, schema)
    return group_table(options.file, options.predictor, options.response, **chosen)


def _predict(fitted: cwb.Fit, options: argparse.Namespace, console: Console) -> Predictions:
    at = fitted.design.parse(split_queries(options.at, fitted.schema))
    if options.intervals is not None:
        try:  # before the predictions, which can take minutes
            check_fit(fitted, "bootstrap")
        except ValueError as cause:
            message = f"cannot give --intervals (each group is one response): {cause}."
            raise ValueError(message) from None
    return predict_all(fitted, at, console)


def _order_notes(
    options: argparse.Namespace, table: GroupedTable, fitted: cwb.Fit, console: Console
) -> list[str]:
    """Say which order --serial follows, with a warning if nothing suggests that it is time's."""
    keys = options.group or options.predictor
    is_split = bool(options.group and (options.period or options.bins))
    within = ["period" if options.period else "bin"] * is_split
    order = f"--serial takes the groups in order of {', then '.join([*keys, *within])}."
    is_dated = table.x.groups is not None and table.x.groups.dtype.kind == "M"
    if is_dated or is_in_time_order(fitted.design):
        return [order]
    if is_split or len(keys) > 1:
        return [f"{order} That is right only if neighbours in that order are neighbours in time."]
    console.warn(
        f"{order} No predictor follows that order. Unless it is the order of time, the tests and "
        "intervals miss the correlation: name the column of times first in --group."
    )
    return []


def _finish(
    options: argparse.Namespace, predictions: Predictions, notes: list[str], console: Console
) -> list[str]:
    """Add any intervals, write the files, and describe them."""
    if options.intervals is not None:
        key = jax.random.key(options.seed)
        with console.dispensable("intervals"):
            predictions = with_intervals(
                predictions, options.intervals, key, options.serial, console
            )
    console.step(f"writing to {options.out}")
    table, lines = files.summary_table(predictions), report.prediction_lines(predictions)
    interrupts, saves_fit = console.interrupts, options.command == "fit"
    # An earlier run's file must not pass for one that this run failed to make.
    outdated = (*files.NAMES, "fit.npz") if saves_fit else files.NAMES
    staging = staged_folder(options.out, outdated=outdated, confirm=interrupts.finish)
    # Ctrl-C may cut short the drafts, but not the moves or the clean-up.
    with interrupts.responding("wait"), staging as draft, interrupts.responding("raise"):
        files.write_summary(table, draft / "summary.csv")
        files.write_prediction(predictions, draft / "prediction.npz")
        notes = notes + predictions.notes + _draw(predictions, draft / "figure.png", console)
        if saves_fit:
            with console.dispensable("saved fit"):
                saving.save(predictions.fit, draft / "fit.npz")
        written = sorted(file.name for file in draft.iterdir())
    return [
        "",
        *lines,
        "",
        *(f"note: {note}" for note in notes),
        "Wrote " + ", ".join(str(options.out / name) for name in written),
    ]


def _draw(predictions: Predictions, path: Path, console: Console) -> list[str]:
    """Write the whole figure and return its notes, or warn and leave no file."""
    with console.dispensable("figure"):
        return files.write_figure(predictions, path)
    path.unlink(missing_ok=True)
    return []


def _precision(wants_float64: bool) -> contextlib.AbstractContextManager:
    return jax.enable_x64(has_float64() and (wants_float64 or jax.config.values["jax_enable_x64"]))


def _model(options: argparse.Namespace) -> cwb.Model:
    if options.model == "global":
        return cwb.Global(formula=options.formula)
    bandwidth = options.bandwidth
    is_single = bandwidth is not None and len(bandwidth) == 1
    return cwb.Local(bandwidth[0] if is_single else bandwidth, options.kernel or "gaussian")
