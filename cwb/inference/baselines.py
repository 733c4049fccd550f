"""The forecasts that a backtest compares: a model's, and the further baselines asked for."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from cwb.arrays import AnyArray, as_count, as_numbers, namespace
from cwb.inference.checks import require
from cwb.inference.geometry import embedding_of
from cwb.models.base import Model
from cwb.models.design import Design
from cwb.models.precision import keyword, or_ones
from cwb.regression import Fit

# From k targets, the (k, n) responses that each may use, and how many those are, to weights.
Forecaster = Callable[[AnyArray, Bool[AnyArray, "k n"], np.ndarray], Float[AnyArray, "k n"]]

_SEASONAL, _LAST_SEASON = "seasonal", "last_season"
_NO_SEASON = (
    "the baseline {!r} needs seasons, but the time is not a date finer than a year, and there is "
    "no other predictor. Give the number of steps in a cycle, as in baselines=12"
)


def model_forecaster(design: Design, model: Model) -> Forecaster:
    """``model``, of which ``design`` is the binding to all the data, refitted to each past."""
    x = design.columns()

    def masked(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        options = keyword(design.precision)
        return design.column_model.weights_among(x, x[targets], past, counts, **options)

    def rebound(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        """Knots placed by all the data would leave the past with too few to fit."""
        xp = namespace(design.centred, design.precision, past)
        centred, precision = (
            xp.asarray(design.centred),
            xp.asarray(or_ones(design.precision, len(x))),
        )
        rows = []
        for target, members, count in zip(targets, past, counts, strict=True):
            order = xp.argsort(~members, stable=True)
            own = order[:count]
            weights = None if design.precision is None else precision[own]
            known = Design.of(model, design.schema, centred[own], design.origin, weights)
            row = xp.pad(known.weights(centred[target] + design.origin), (0, len(x) - count))
            rows.append(xp.where(members.sum() == count, row[xp.argsort(order)], np.nan))
        return xp.stack(rows)

    return rebound if design.expansion is not None and design.expansion.has_knots else masked


def averaging(members: Bool[AnyArray, "k n"], precision: Float[AnyArray, " n"]) -> AnyArray:
    """The weights of each row's barycenter; NaN if it has no members."""
    with np.errstate(invalid="ignore"):
        return members * precision / (members * precision).sum(axis=1, keepdims=True)


def further_baselines(fit: Fit, given: Any, time: int) -> dict[str, Forecaster]:
    """A forecaster for each baseline that a user names, where column ``time`` of x is the time."""
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
        given = {_name(each): each for each in listed}
        if len(given) < len(listed):
            raise ValueError("a baseline is given twice; give a dict to name each yourself")
    return {str(name): _forecaster(fit, each, time) for name, each in given.items()}


def _name(baseline: Any) -> str:
    return f"{_SEASONAL} {baseline}" if isinstance(baseline, numbers.Integral) else str(baseline)


def _forecaster(fit: Fit, baseline: Any, time: int) -> Forecaster:
    design = fit.design
    if isinstance(baseline, Model):
        data = design.schema, design.centred, design.origin, design.given_weights
        model = Design.of(baseline, *data).model
        options = keyword(design.precision)
        model, _ = model.tuned(design.centred, lambda: embedding_of(fit), **options)
        bound = Design.of(model, *data)
        return model_forecaster(bound, model)
    if isinstance(baseline, numbers.Integral):
        seasons = _in_cycle(design, time, as_count(baseline, "a seasonal baseline's period", 2))
    elif isinstance(baseline, str) and baseline in (_SEASONAL, _LAST_SEASON):
        seasons = _seasons(design, time, baseline)
    else:
        raise ValueError(
            f"a baseline is {_SEASONAL!r}, {_LAST_SEASON!r}, the number of steps in a cycle, or a "
            f"model; got {baseline!r}"
        )
    times, precision = design.predictors[:, time], or_ones(design.precision, len(seasons))
    # Each category, such as a site, has seasons of its own.
    labels = [j for each in design.schema.predictors if each.levels for j in each.columns]
    seasons = namespace(seasons).hstack([seasons, design.predictors[:, np.array(labels, int)]])

    def same_season(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        xp = namespace(seasons, targets, past)
        members = past & (xp.asarray(seasons)[targets][:, None] == seasons).all(axis=2)
        if baseline == _LAST_SEASON:
            members &= times == xp.where(members, times, -np.inf).max(axis=1, keepdims=True)
        return averaging(members, precision)

    return same_season


def _seasons(design: Design, time: int, name: str) -> Float[AnyArray, "n keys"]:
    """Each response's place in the year if the time has one, and else its other predictors."""
    x, origin = design.predictors, as_numbers(design.origin, "x").reshape(-1)[time]
    xp, step = namespace(x, origin), _step(x[:, time])
    is_date = (step < 0.75) & (origin > 1000) & (origin < 10_000)
    # Months and days start at nearly the same share of every year.
    per_year = xp.round(1 / step)
    count = xp.where(abs(per_year - 12) <= 1, 12, per_year)
    in_year = xp.round((x[:, time] - x[:, time].min()) * count) % xp.maximum(count, 1)
    others = xp.delete(x, time, axis=1)
    if not others.size:
        require(is_date, _NO_SEASON.format(name))
        others = xp.full((len(x), 1), np.nan)
    return xp.where(is_date, in_year[:, None], others)


def _in_cycle(design: Design, time: int, period: int) -> Float[AnyArray, "n 1"]:
    """Each response's step in a cycle. Gaps in the times count as the steps that they skip."""
    times = design.predictors[:, time]
    xp = namespace(times)
    order = xp.argsort(times, stable=True)
    gaps = xp.round(xp.diff(times[order], prepend=times[order[:1]]) / _step(times))
    return (xp.cumsum(gaps)[xp.argsort(order)] % period)[:, None]


def _step(times: Float[AnyArray, " n"]) -> Float[AnyArray, ""]:
    """The usual gap between distinct times: the mean of those near the median."""
    xp = namespace(times)
    gaps = xp.diff(xp.sort(times))
    usual = abs(gaps / xp.nanmedian(xp.where(gaps > 0, gaps, np.nan)) - 1) <= 0.5
    return (gaps * usual).sum() / usual.sum()
