"""The forecasts that a backtest compares: a model's, and the further baselines asked for."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from cwb.arrays import AnyArray, as_count, as_list, is_concrete, namespace
from cwb.blocks import in_turn
from cwb.grouping import Codes, codes_of
from cwb.inference.checks import require
from cwb.inference.distances import embedding_of
from cwb.models.base import Model
from cwb.models.design import Design
from cwb.models.forecasts import Forecasts
from cwb.models.panel import held_out_together, labels_of
from cwb.models.precision import keyword, or_ones
from cwb.predictors.periods import MONTHS_IN_PERIOD, SUFFIX_OF_PERIOD
from cwb.predictors.schema import Schema
from cwb.predictors.times import usual_step
from cwb.regression import Fit

Baseline = str | int | Model
Baselines = Baseline | Sequence[Baseline] | Mapping[str, Baseline]
# Takes k targets, a mask of the responses that each may use, and the masks' sums. Returns weights.
Forecaster = Callable[[AnyArray, Bool[AnyArray, "k n"], np.ndarray], Float[AnyArray, "k n"]]

_DRIFT, _SEASONAL, _LAST_SEASON = "drift", "seasonal", "last_season"
_NO_SEASON = (
    "the baseline {!r} needs seasons, but the time has no steps finer than a year, and there is "
    "no other predictor. Give the time as dates, or the steps in a cycle, as in baselines=12"
)


def model_forecaster(fit: Fit, design: Design) -> Forecaster:
    """The design's model, refitted to each target's past among the fit's responses."""
    x, points = design.columns(), design.points_to_learn(lambda: embedding_of(fit))

    def from_last(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        def refitted(item: tuple[AnyArray, AnyArray]) -> AnyArray:
            weights = item[1] * or_ones(design.precision, len(x))
            known: Any = dataclasses.replace(design, given_weights=weights)
            return (known if points is None else known.estimated(points)).weights_of_responses(
                item[0]
            )

        if is_concrete(past) and (past == past[0]).all():
            return refitted((targets, past[0]))
        return in_turn(refitted, (targets[:, None], past))[:, 0]

    def masked(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        options = keyword(design.precision)
        return design.column_model.weights_among(x, x[targets], past, counts, **options)

    def from_scratch(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        """A new design on each target's past, for its own knots, trees or selection."""
        xp = namespace(design.centred, design.precision, past)
        centred, precision = map(xp.asarray, (design.centred, or_ones(design.precision, len(x))))
        is_shared, rows = is_concrete(past) and (past == past[0]).all(), []
        parts = (
            [(targets, past[0], counts[0])]
            if is_shared
            else zip(targets[:, None], past, counts, strict=True)
        )
        for chosen, members, count in parts:
            order = xp.argsort(~members, stable=True)
            earlier = order[:count]
            weights = None if design.precision is None else precision[earlier]
            known = Design.of(design.model, design.schema, centred[earlier], design.origin, weights)
            if design.units is not None:
                units = codes_of(xp.asarray(design.units)[earlier])
                known = dataclasses.replace(known, units=1.0 * units)
            if points is not None:
                known = known.estimated(namespace(points, earlier).asarray(points)[earlier])
            found = known.weights(centred[chosen] + design.origin)
            found = namespace(found, order).pad(found, [(0, 0), (0, len(x) - count)])
            rows.append(
                namespace(found).where(members.sum() == count, found[:, xp.argsort(order)], np.nan)
            )
        return namespace(rows).concatenate(rows)

    if design.expansion is not None and design.expansion.depends_on_data:
        return from_scratch
    return (
        from_last if isinstance(design, Forecasts) else masked if points is None else from_scratch
    )


def own_past(series: Codes, targets: AnyArray, past: Bool[AnyArray, "k n"]) -> AnyArray:
    """The past of each target's own series, or if that has none the past of all."""
    xp = namespace(series, targets, past)
    own = past & (xp.asarray(series)[targets][:, None] == series)
    return xp.where(own.any(axis=1, keepdims=True), own, past)


def at_latest(members: Bool[AnyArray, "k n"], times: Float[AnyArray, " n"]) -> AnyArray:
    """Those of each row's ``members`` that have its greatest time."""
    xp = namespace(members, times)
    return members & (times == xp.where(members, times, -np.inf).max(axis=1, keepdims=True))


def averaging(members: Bool[AnyArray, "k n"], precision: Float[AnyArray, " n"]) -> AnyArray:
    """The weights of each row's barycenter; NaN if it has no members."""
    with np.errstate(invalid="ignore"):
        return members * precision / (members * precision).sum(axis=1, keepdims=True)


def further_baselines(
    fit: Fit, given: Baselines | None, time: int, series: Codes
) -> dict[str, Forecaster]:
    """A forecaster for each baseline that a user names, and then for the default ones."""
    if not isinstance(given, Mapping):
        listed = as_list(given)
        given = {_name(each): each for each in listed}
        if len(given) < len(listed):
            raise ValueError("a baseline is given twice; give a dict to name each yourself")
    named = {str(name): _forecaster(fit, each, time, series) for name, each in given.items()}
    defaults = {_DRIFT: _forecaster(fit, _DRIFT, time, series)}
    if _has_season(fit.schema, time):
        seasons = _seasons(fit.design, time, None)
        defaults[_SEASONAL] = _same_season(fit.design, time, series, seasons, or_any=True)
    asked = [each for each in given.values() if isinstance(each, str)]
    return named | {name: each for name, each in defaults.items() if name not in [*named, *asked]}


def _name(baseline: Baseline) -> str:
    return f"{_SEASONAL} {baseline}" if isinstance(baseline, numbers.Integral) else str(baseline)


def _has_season(schema: Schema, time: int) -> bool:
    own = schema.owner(time)
    is_pooled = (each.period in SUFFIX_OF_PERIOD for each in schema.predictors if each != own)
    return (own.is_time and own.period != "year") or any(is_pooled)


def _forecaster(fit: Fit, baseline: Baseline, time: int, series: Codes) -> Forecaster:
    design = fit.design
    if isinstance(baseline, Model):
        data = design.schema, design.centred, design.origin, design.given_weights
        other = dataclasses.replace(Design.of(baseline, *data), units=design.units)
        return model_forecaster(
            fit, other.tuned(lambda: embedding_of(fit), held_out_together(other))[0]
        )
    if isinstance(baseline, numbers.Integral):
        seasons = _in_cycle(design, time, as_count(baseline, "a seasonal baseline's period", 2))
    elif isinstance(baseline, str) and baseline == _DRIFT:
        return _drift(design, time, series)
    elif isinstance(baseline, str) and baseline in (_SEASONAL, _LAST_SEASON):
        seasons = _seasons(design, time, baseline)
    else:
        raise ValueError(
            f"a baseline is {_DRIFT!r}, {_SEASONAL!r}, {_LAST_SEASON!r}, the number of steps in a "
            f"cycle, or a model; got {baseline!r}"
        )
    return _same_season(design, time, series, seasons, only_last=baseline == _LAST_SEASON)


def _drift(design: Design, time: int, series: Codes) -> Forecaster:
    times, precision = design.predictors[:, time], or_ones(design.precision, len(series))

    def forecast(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        past, xp = own_past(series, targets, past), namespace(times, targets, past)
        first, last = (averaging(at_latest(past, sign * times), precision) for sign in (-1, 1))
        start, end = ((rows * times).sum(axis=1, keepdims=True) for rows in (first, last))
        lead = xp.asarray(times)[targets][:, None] - end
        return last + lead / xp.where(end > start, end - start, 1) * (last - first)

    return forecast


def _same_season(
    design: Design,
    time: int,
    series: Codes,
    seasons: Float[AnyArray, "n keys"],
    *,
    only_last: bool = False,
    or_any: bool = False,
) -> Forecaster:
    """With ``or_any``, a season that has no past is forecast from all seasons."""
    times, precision = design.predictors[:, time], or_ones(design.precision, len(seasons))
    # Match on the categories too, so that each site, say, has its own seasons.
    labels = [labels_of(design, each)[:, None] for each in design.schema.predictors if each.levels]
    seasons = namespace(seasons, labels).hstack([seasons, *labels])

    def forecast(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        xp, past = namespace(seasons, series, targets, past), own_past(series, targets, past)
        members = past & (xp.asarray(seasons)[targets][:, None] == seasons).all(axis=2)
        members = xp.where(members.any(axis=1, keepdims=True) | (not or_any), members, past)
        return averaging(at_latest(members, times) if only_last else members, precision)

    return forecast


def _seasons(design: Design, time: int, name: str | None) -> Float[AnyArray, "n keys"]:
    """Each response's place in the year if the time has one, and else its other predictors.

    A time that is a plain number is read as years, as a date is stored. A baseline that was asked
    for by ``name`` is refused if there are no seasons.
    """
    x, predictor = design.predictors, design.schema.owner(time)
    xp, years, step = namespace(x), x[:, time] - x[:, time].min(), _step(x[:, time])
    has_seasons = (step < 0.75) & (predictor.is_time | (years.max() > 1.01))
    if predictor.period in MONTHS_IN_PERIOD:
        per_year = 12 // MONTHS_IN_PERIOD[predictor.period]
    else:
        # Round 11 to 13 steps a year to 12, since months differ in length.
        per_year = xp.where(abs(xp.round(1 / step) - 12) <= 1, 12, xp.round(1 / step))
    in_year = xp.round(years * per_year) % xp.maximum(per_year, 1)
    others = xp.delete(x, time, axis=1)
    if not others.size:
        require(has_seasons | (name is None), _NO_SEASON.format(name))
        others = xp.full((len(x), 1), np.nan)
    return xp.where(has_seasons, in_year[:, None], others)


def _in_cycle(design: Design, time: int, period: int) -> Float[AnyArray, "n 1"]:
    """Each response's step in a cycle. Gaps in the times count as the steps that they skip."""
    times = design.predictors[:, time]
    xp = namespace(times)
    order = xp.argsort(times, stable=True)
    gaps = xp.round(xp.diff(times[order], prepend=times[order[:1]]) / _step(times))
    return (xp.cumsum(gaps)[xp.argsort(order)] % period)[:, None]


def _step(times: Float[AnyArray, " n"]) -> Float[AnyArray, ""]:
    """The usual gap between distinct times."""
    return usual_step(namespace(times).diff(namespace(times).sort(times)))
