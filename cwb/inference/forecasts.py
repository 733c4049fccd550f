"""Rolling-origin backtests: how well a model would have extrapolated its own data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, is_concrete, namespace
from cwb.blocks import row_blocks
from cwb.inference.checks import check_count, check_fit, require
from cwb.inference.design import columns, design, select
from cwb.inference.geometry import distances_from, embedding_of, squared_errors
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.regression import Fit
from cwb.result import closed_form
from cwb.transport.failures import nan_has_no_derivative


@record
class Backtest(Record):
    """What `backtest` returns. Errors are squared distances to the responses that were forecast.

    Attributes:
        model: The mean error of the fit's model.
        no_trend: The mean error of the equal-weight barycenter of the past.
        last_observed: The mean error of the latest response, or the barycenter of several that tie.
        skill: ``1 - model / min(no_trend, last_observed)``: positive if the model beats both.
        targets: ``(k,)``, the indices of the responses that were forecast, in order of time.
        errors: ``(3, k)``, each forecast's error for the model and the two baselines.
        status: A `Status` code.
    """

    model: jax.Array
    no_trend: jax.Array
    last_observed: jax.Array
    skill: jax.Array
    targets: jax.Array
    errors: jax.Array
    status: jax.Array


@nan_has_no_derivative
def backtest(
    fit: Fit,
    *,
    horizon: int = 1,
    forecasts: int | None = None,
    along: Any = None,
    embedded: bool = False,
) -> Backtest:
    """Forecast each of the latest responses from earlier ones alone, beside two baselines.

    The model is refitted at every origin, with the fit's bandwidth and blur.

    Args:
        fit: What `fit` returned. Its rows may be in any order.
        horizon: How far ahead to forecast, in distinct values of the predictor.
        forecasts: How many of the latest responses to forecast; by default, half of those that
            lie ``horizon`` or more after the first.
        along: The name or number of the predictor that is time, if there are several.
        embedded: Measure in the embedding, which for densities takes one solve in all.

    >>> import cwb
    >>> y = cwb.Quantiles([[t, t + 1] for t in range(8)])
    >>> test = cwb.backtest(cwb.fit(range(8), y), horizon=2)
    >>> print(f"{test.model:.2f} {test.last_observed:.2f} {test.skill:.2f}")
    0.00 4.00 1.00
    """
    status = check_fit(fit, "backtest")
    x, n = design(fit), len(fit.y)
    horizon = check_count(horizon, "horizon")
    count = max((n - horizon) // 2, 1) if forecasts is None else check_count(forecasts, "forecasts")
    require(
        count + horizon < n,
        f"too few responses: {count} forecast(s) at horizon {horizon} need "
        f"{count + horizon + 1}, got {n}",
    )
    targets, steps = _steps(columns(fit)[:, _time_column(fit, along)], count)
    embedding = embedding_of(fit) if embedded else None
    blocks = []
    for block in row_blocks(count, x.size, "forecasts"):
        lag = steps[targets[block], None] - steps
        past, latest = lag >= horizon, lag == horizon
        # Where the times are traced, a model that needs the sizes of the past assumes no ties.
        sizes = past.sum(axis=1) if is_concrete(past) else n - count + block - horizon + 1
        rows = fit.model.weights_among(x, x[targets[block]], past, sizes)
        if is_concrete(rows):
            unfit = np.isnan(rows).any(axis=1)
            require(
                not unfit.any(),
                f"too few earlier responses to fit the model for {unfit.sum()} of the {count} "
                "forecasts. Ask for fewer forecasts or a shorter horizon, or widen the bandwidth",
            )
        outcomes = [
            squared_errors(fit, weights, targets[block], embedding)
            for weights in (rows, _equal(past))
        ]
        if embedded:
            outcomes.append(squared_errors(fit, _equal(latest), targets[block], embedding))
        else:
            outcomes.append(_last_observed(fit, latest, targets[block]))
        blocks.append(outcomes)
    return _score(blocks, targets, status)


@jax.jit
def _score(blocks: list[list[tuple]], targets: jax.Array, status: jax.Array) -> Backtest:
    outcomes = jax.tree.map(lambda *parts: jnp.concatenate(parts), *blocks)
    errors, statuses = (jnp.stack(parts) for parts in zip(*outcomes, strict=True))
    status = worst(status, statuses)
    model, no_trend, last_observed = nan_if_failed(status, errors.mean(axis=1))
    baseline = jnp.minimum(no_trend, last_observed)
    skill = jnp.where(model == baseline, 0, 1 - model / baseline)
    return Backtest(model, no_trend, last_observed, skill, targets, errors, status)


def _time_column(fit: Fit, along: Any) -> int:
    if along is None and columns(fit).shape[1] == 1:
        return 0
    chosen = np.array([], int) if along is None else np.flatnonzero(select(fit, along))
    if len(chosen) != 1:
        raise ValueError("with several predictors, along must name the one that is time")
    return int(chosen[0])


def _steps(time: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """The latest ``count`` rows, and how many distinct times precede each row."""
    xp = namespace(time)
    order = xp.argsort(time, stable=True)
    steps = xp.cumsum(xp.diff(time[order], prepend=time[order[:1]]) > 0)[xp.argsort(order)]
    return order[-count:], steps


def _equal(members: AnyArray) -> AnyArray:
    return members / members.sum(axis=1, keepdims=True)


def _last_observed(fit: Fit, latest: AnyArray, targets: AnyArray) -> tuple[jax.Array, jax.Array]:
    """A lone latest response is used as it is, since a solver would blur it."""
    alone = latest.sum(axis=1) == 1
    found = distances_from(closed_form(fit.y[latest.argmax(axis=1)], alone.shape), fit.y[targets])
    if is_concrete(alone) and alone.all():
        return found
    tied = squared_errors(fit, _equal(latest), targets, None)
    return jnp.where(alone, found[0], tied[0]), jnp.where(alone, found[1], tied[1])
