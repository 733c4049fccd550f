"""Predictions for the command line: on a wide enough grid, in batches, with named faults."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cwb
from cwb import limits
from cwb.cli import cache
from cwb.cli.console import Console
from cwb.data.export import moment_rows
from cwb.faults import faults_of
from cwb.inference.checks import check_fit
from cwb.inference.resampling import FEW_DEGREES
from cwb.models.explanations import Queries
from cwb.plot.items import Items, gather

_BATCH = 32
# The result, its copy on the host and the file's buffer.
_BYTES_PER_CELL = 16


@dataclasses.dataclass(frozen=True)
class Predictions:
    """All that the files and the summary say about the queries."""

    fit: cwb.Fit
    at: np.ndarray
    result: cwb.Result
    items: Items
    notes: list[str]
    intervals: Any = None
    band: Any = None

    @property
    def is_thin(self) -> np.ndarray:
        """Whether each query has an interval that rests on almost no degrees of freedom."""
        return np.asarray(self.intervals.converged & (self.intervals.freedom < FEW_DEGREES))


def predict_all(
    fit: cwb.Fit, at: np.ndarray, console: Console, lower: Any = None, upper: Any = None
) -> Predictions:
    """Predict at every query, within any bounds; refuse only if there is no prediction at all."""
    # A value outside a term's domain has an error of its own.
    if np.isnan(fit.design.weights(fit.design.parse(at))).any(axis=1).all():
        cause = _queries(fit, at).why_degenerate(np.ones(len(at), bool))
        raise ValueError(f"there is no prediction at any --at value: {cause}.")
    own, grid, notes = fit.y.own_grid(), cwb.wider_grid(fit, at, lower=lower, upper=upper), []
    _check_size(len(at), fit, grid or own)
    if grid is not None:
        is_coarser = (np.divide(grid.spacing, fit.y.grid.spacing) > 1.001).any()
        notes.append(
            f"Widened the grid to {' × '.join(map(str, grid.shape))} points"
            f"{', with larger cells,' if is_coarser else ''} to hold the predictions."
        )
    size = len(at) if fit.solver is None else min(_BATCH, len(at))
    parts = []
    for start in range(0, len(at), size):
        console.step(f"predicting ({start} of {len(at)} done)" if size < len(at) else "predicting")
        batch = at[start : start + size]
        with _unwarned():
            parts.append(jax.device_get(cwb.predict(fit, batch, grid=grid)))
    result = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    predictions = Predictions(fit, at, result, gather(result, at, fit), notes)
    _warn_of_faults(predictions, console)
    return predictions


def check_intervals(fit: cwb.Fit) -> None:
    """Refuse, before any prediction is made, a fit that has nothing to resample."""
    try:
        check_fit(fit, "bootstrap")
    except ValueError as cause:
        raise ValueError(
            f"cannot give --intervals (each group is one response): {cause}."
        ) from None


def with_intervals(
    predictions: Predictions, level: float, key: jax.Array, serial: bool, console: Console
) -> Predictions:
    """Add bootstrap intervals for the moments and, for one variable, simultaneous bands."""
    console.step("bootstrapping")
    fit, at, value = predictions.fit, predictions.at, predictions.result.value
    grid = value.own_grid()
    # Enough resamples to leave a few beyond each end.
    resamples = max(999, round(10 / (1 - level)) - 1)
    settings: dict[str, Any] = {"level": level, "resamples": resamples, "serial": serial}
    # A constant variable has no correlations, which is no fault of the resamples.
    undefined = np.isnan(moment_rows(*predictions.items.y.host_moments())).all(axis=0)

    def moments(y: Any) -> jax.Array:
        return jnp.where(undefined, 0, _moments(y))

    band = None
    with _unwarned():
        statistic = moments if undefined.any() else _moments
        intervals = cwb.bootstrap(fit, at, key, statistic, grid=grid, **settings)
        if value.own_levels() is not None:
            band = cwb.bootstrap(fit, at, key, _quantiles, simultaneous=True, **settings)
    low, high = (np.where(undefined, np.nan, end) for end in (intervals.low, intervals.high))
    intervals = dataclasses.replace(intervals, low=low, high=high)
    predictions = dataclasses.replace(predictions, intervals=intervals, band=band)
    _warn_of_gaps(predictions, resamples, console)
    return predictions


@contextlib.contextmanager
def _unwarned() -> Iterator[None]:
    """Mute the library's warnings, which count the queries where the command names them."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        # A bad entry of the cache is replaced only if its warning is heard.
        warnings.filterwarnings("always", cache.UNREADABLE)
        yield


def _moments(y: Any) -> jax.Array:
    return moment_rows(y.mean(), y.covariance())


def _quantiles(y: cwb.Quantiles) -> jax.Array:
    return y.values


def _check_size(count: int, fit: cwb.Fit, grid: cwb.Grid | None) -> None:
    if grid is None:
        size = sum(leaf.size for leaf in jax.tree.leaves(fit.y.bare())) / len(fit.y)
        held = f"as {fit.y.describe()[0]}"
    else:
        size = np.prod(grid.shape, dtype=float)
        held = f"on a grid of {' × '.join(map(str, grid.shape))}"
    estimate = count * size * _BYTES_PER_CELL
    if estimate > limits.MAX_MEMORY_BYTES:
        raise ValueError(
            f"{count:,} predictions {held} need about {estimate / 1e9:,.1f} GB of memory, over "
            f"the limit of {limits.MAX_MEMORY_BYTES / 1e9:g} GB. Give fewer --at values in one run."
        )


def _has_bandwidth(fit: cwb.Fit) -> bool:
    return "bandwidth" in fit.model.describe(fit.predictor_names)[1]


def _queries(fit: cwb.Fit, at: np.ndarray) -> Queries:
    return Queries(fit.design, at, fit.design.weights(at))


def _warn_of_faults(predictions: Predictions, console: Console) -> None:
    for fault in faults_of(predictions.result, _queries(predictions.fit, predictions.at)):
        _warn_at(fault.flags, f"the prediction {fault.problem[:-1]}", predictions, console)


def _warn_of_gaps(predictions: Predictions, resamples: int, console: Console) -> None:
    status, failed = map(np.asarray, (predictions.intervals.status, predictions.intervals.failed))
    # A query with no prediction has had its warning.
    missing = (status != cwb.Status.CONVERGED) & np.asarray(predictions.result.converged)
    blind = status == cwb.Status.DEGENERATE_WEIGHTS
    fit, thin = predictions.fit, predictions.is_thin
    fewest = np.asarray(predictions.intervals.freedom)[thin].min(initial=FEW_DEGREES)
    simplify = (
        "Use fewer predictors"
        if fit.design.expansion is None
        else "Use a --formula with fewer terms"
    )
    simplify = "Widen the bandwidth" if _has_bandwidth(fit) else simplify
    for flags, problem in (
        (
            missing & blind,
            "there is no interval: it rests on a group that the model fits exactly, whose noise "
            f"is therefore unknown. {simplify}, or merge labels that have one group",
        ),
        (missing & ~blind, "there is no interval: a solve that it needs did not converge"),
        (
            (status == cwb.Status.CONVERGED) & (failed > 0.01 * resamples),
            f"a moment is undefined in up to {failed.max()} of {resamples} resamples, which "
            "widens its interval. Predict nearer the data",
        ),
        (
            thin,
            f"the interval rests on fewer than {FEW_DEGREES:g} degrees of freedom (as few as "
            f"{np.floor(10 * fewest) / 10:g}), so its width is little more than a guess. "
            f"{simplify}, or fit more groups",
        ),
    ):
        _warn_at(flags, problem, predictions, console)


def _warn_at(flags: Any, problem: str, predictions: Predictions, console: Console) -> None:
    labels = [predictions.items.label(index) for index in np.flatnonzero(flags).tolist()]
    if labels:
        more = f" and {len(labels) - 3} more" if len(labels) > 3 else ""
        console.warn(f"At {'; '.join(labels[:3])}{more}, {problem}.")
