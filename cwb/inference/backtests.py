"""Rolling-origin backtests: how well a model would have extrapolated its own data."""

from collections import OrderedDict
from collections.abc import Iterable

import jax
import numpy as np

from cwb.arrays import AnyArray, as_count, as_jax, epsilon, is_concrete, namespace
from cwb.blocks import row_blocks
from cwb.inference.baselines import (
    Baselines,
    at_latest,
    averaging,
    further_baselines,
    model_forecaster,
    own_past,
)
from cwb.inference.checks import check_fit, require
from cwb.inference.distances import distances_from, embedding_of, is_embedded, squared_errors
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.terms import Selection, select_predictors
from cwb.models.panel import series_of, time_column
from cwb.models.precision import or_ones
from cwb.regression import Fit
from cwb.spaces.embedding import Embedding
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative


@record
class Backtest(Record):
    """What `backtest` returns. Errors are squared distances to the responses that were forecast.

    Attributes:
        model: The mean error of the fit's model.
        no_trend: The mean error of the barycenter of the past; on a panel, of the unit's own.
        last_observed: That of the latest of those responses, or the barycenter of several that tie.
        skill: One less the ratio of ``model`` to the best baseline: positive if it beats them all.
        targets: ``(k,)``, the indices of the responses that were forecast, in order of time.
        errors: ``(3, k)``, each forecast's error for the model and the two baselines, and then a
            row for each further one.
        status: A `Status` code.
        baselines: The mean error of each further baseline, by name: those given, then ``drift``,
            and ``seasonal`` if the time has seasons.
    """

    model: jax.Array
    no_trend: jax.Array
    last_observed: jax.Array
    skill: jax.Array
    targets: jax.Array
    errors: jax.Array
    status: jax.Array
    baselines: dict[str, jax.Array]


@nan_has_no_derivative
def backtest(
    fit: Fit,
    *,
    horizon: int = 1,
    forecasts: int | None = None,
    along: Selection | None = None,
    embedded: bool = False,
    baselines: Baselines | None = None,
) -> Backtest:
    """Forecast each of the latest responses from earlier ones alone, beside some baselines.

    The model is refitted at every origin, with the fit's bandwidth and blur, and a new estimate of
    `Autoregressive`'s coefficient. A fit's weights enter the model, the baselines and the mean
    errors.

    Args:
        fit: What `fit` returned. Its rows may be in any order.
        horizon: How far ahead to forecast, in distinct values of the predictor.
        forecasts: How many of the latest responses to forecast; by default, half of those that
            lie ``horizon`` or more after the first.
        along: The name or number of the predictor that is time, as in `Autoregressive`.
        embedded: Measure in the embedding, which for densities takes one solve in all. For samples,
            all solvers but `Particles` do.
        baselines: Further baselines to beat: one, a list, or a dict that names them.
            ``"drift"`` continues the line through the first and the latest response.
            ``"seasonal"`` is the barycenter of the past responses of the same season, and
            ``"last_season"`` the latest of them. A season is a place in the year or, if the time
            has none, the other predictors' values; categories are kept apart. A whole number
            is ``"seasonal"`` for a cycle of that many steps. A `Model` is tuned on all the data and
            then refitted, as the fit's own is.

    >>> import cwb
    >>> y = cwb.Quantiles([[t**2, t**2 + 1] for t in range(8)])
    >>> test = cwb.backtest(cwb.fit(range(8), y, cwb.Global(formula="poly(x, 2)")), horizon=2)
    >>> print(f"{test.model:.0f} {test.baselines['drift']:.0f} {test.skill:.2f}")
    0 147 1.00
    """
    status = check_fit(fit, "backtest")
    design, n = fit.design, len(fit.y)
    precision = or_ones(design.precision, n)
    problem = "a response with no weight has no place in a backtest; leave it out"
    status = worst(status, require((precision > 0).all(), problem))
    horizon = as_count(horizon, "horizon")
    count = max((n - horizon) // 2, 1) if forecasts is None else as_count(forecasts, "forecasts")
    require(
        count + horizon < n,
        f"too few responses: {count} forecast(s) at horizon {horizon} need "
        f"{count + horizon + 1}, got {n}",
    )
    time = _time_column(fit, along)
    times = design.predictors[:, time]
    (targets, steps), series = _steps(times, count), series_of(design, times)
    further = further_baselines(fit, baselines, time, series)
    forecasters = [("the model", model_forecaster(fit, design))]
    forecasters += [(f"the baseline {name!r}", each) for name, each in further.items()]
    embedding = embedding_of(fit) if is_embedded(fit, embedded) else None
    blocks = []
    for block in _blocks(steps[targets], design.regressors.size):
        chosen = targets[block]
        past = steps[chosen, None] - steps >= horizon
        # The number of earlier responses for each target. If times are traced, assume no ties.
        counts = past.sum(axis=1) if is_concrete(past) else n - count + block - horizon + 1
        of_model, *others = (
            _checked(f(chosen, past, counts), name, count) for name, f in forecasters
        )
        past = own_past(series, chosen, past)
        latest = at_latest(past, times)
        outcomes = [
            squared_errors(fit, weights, chosen, embedding)
            for weights in (of_model, averaging(past, precision), *others)
        ]
        last = _last_observed(fit, averaging(latest, precision), chosen, embedding)
        blocks.append([*outcomes[:2], last, *outcomes[2:]])
    xp = namespace(blocks, precision, status)
    outcomes = jax.tree.map(lambda *parts: xp.concatenate(parts), *blocks)
    errors, statuses = map(xp.stack, zip(*outcomes, strict=True))
    status = worst(status, statuses)
    means = xp.average(errors, axis=1, weights=xp.asarray(precision)[targets])
    model, no_trend, last_observed, *others = means = nan_if_failed(status, means)
    with np.errstate(all="ignore"):
        # Errors that are both mere rounding tie.
        floor = (64 * epsilon()) ** 2 * means.max()
        best = xp.maximum(means[1:].min(), floor)
        skill = xp.where(xp.maximum(model, floor) == best, 0, 1 - model / best)
    # Use an OrderedDict: JAX sorts a plain dict, so names would not match the rows of errors.
    named = OrderedDict(zip(further, others, strict=True))
    scores = Backtest(model, no_trend, last_observed, skill, targets, errors, status, named)
    return as_jax(scores)


def _checked(rows: AnyArray, name: str, count: int) -> AnyArray:
    if is_concrete(rows):
        unfit = np.isnan(rows).any(axis=1)
        require(
            not unfit.any(),
            f"too few earlier responses to fit {name} for {unfit.sum()} of the {count} "
            "forecasts. Each needs earlier responses of its category, its season or its window. "
            "Ask for fewer forecasts or a shorter horizon, or widen the bandwidth",
        )
    return rows


def _time_column(fit: Fit, along: Selection | None) -> int:
    if along is None:
        return time_column(fit.design, getattr(fit.model, "along", None))
    if (chosen := select_predictors(fit.design, along)).sum() != 1:
        raise ValueError("with several predictors, along must name the one that is time")
    return int(chosen.argmax())


def _blocks(steps: AnyArray, entries: int) -> Iterable[np.ndarray]:
    """The forecasts to make together. Those of one time in a panel share a refit."""
    if is_concrete(steps) and len(starts := np.flatnonzero(np.diff(steps)) + 1) < len(steps) / 2:
        return np.split(np.arange(len(steps)), starts)
    return row_blocks(len(steps), entries, "forecasts")


def _steps(time: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """The latest ``count`` rows, and how many distinct times precede each row."""
    xp = namespace(time)
    order = xp.argsort(time, stable=True)
    steps = xp.cumsum(xp.diff(time[order], prepend=time[order[:1]]) > 0)[xp.argsort(order)]
    return order[-count:], steps


def _last_observed(
    fit: Fit, latest: AnyArray, targets: AnyArray, embedding: Embedding | None
) -> tuple[AnyArray, AnyArray]:
    """Errors of forecasting by the latest response, used as it is unless several tie for latest."""
    if embedding is not None:
        return squared_errors(fit, latest, targets, embedding)
    alone = (latest > 0).sum(axis=1) == 1
    single = distances_from(fit.y[latest.argmax(axis=1)], np.int32(0), fit.y[targets])
    if is_concrete(alone) and alone.all():
        return single
    tied = squared_errors(fit, latest, targets, None)
    return jax.tree.map(lambda *pair: namespace(alone, pair).where(alone, *pair), single, tied)
