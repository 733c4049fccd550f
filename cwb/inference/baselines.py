"""The forecasts that a backtest compares: a model's, and the further baselines asked for."""

import numbers
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from cwb.arrays import AnyArray, as_count, as_list, namespace
from cwb.inference.checks import require
from cwb.inference.distances import embedding_of
from cwb.models.base import Model
from cwb.models.design import Design
from cwb.models.precision import keyword, or_ones
from cwb.predictors.periods import MONTHS_IN_PERIOD
from cwb.regression import Fit

Baseline = str | int | Model
Baselines = Baseline | Sequence[Baseline] | Mapping[str, Baseline]
# Takes k targets, a mask of the responses that each may use, and the masks' sums. Returns weights.
Forecaster = Callable[[AnyArray, Bool[AnyArray, "k n"], np.ndarray], Float[AnyArray, "k n"]]

_SEASONAL, _LAST_SEASON = "seasonal", "last_season"
_NO_SEASON = (
    "the baseline {!r} needs seasons, but the time has no steps finer than a year, and there is "
    "no other predictor. Give the time as dates, or the steps in a cycle, as in baselines=12"
)


def model_forecaster(design: Design) -> Forecaster:
    """The design's model, refitted to each target's past."""
    x = design.columns()

    def masked(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        options = keyword(design.precision)
        return design.column_model.weights_among(x, x[targets], past, counts, **options)

    def with_new_knots(targets: AnyArray, past: AnyArray, counts: np.ndarray) -> AnyArray:
        """Place the knots anew in each target's past, which may span too few of the full fit's."""
        xp = namespace(design.centred, design.precision, past)
        centred, precision = map(xp.asarray, (design.centred, or_ones(design.precision, len(x))))
        rows = []
        for target, members, count in zip(targets, past, counts, strict=True):
            order = xp.argsort(~members, stable=True)
            earlier = order[:count]
            weights = None if design.precision is None else precision[earlier]
            known = Design.of(design.model, design.schema, centred[earlier], design.origin, weights)
            row = xp.pad(known.weights(centred[target] + design.origin), (0, len(x) - count))
            rows.append(xp.where(members.sum() == count, row[xp.argsort(order)], np.nan))
        return xp.stack(rows)

    return (
        with_new_knots
        if design.expansion is not None and design.expansion.depends_on_data
        else masked
    )


def averaging(members: Bool[AnyArray, "k n"], precision: Float[AnyArray, " n"]) -> AnyArray:
    """The weights of each row's barycenter; NaN if it has no members."""
    with np.errstate(invalid="ignore"):
        return members * precision / (members * precision).sum(axis=1, keepdims=True)


def further_baselines(fit: Fit, given: Baselines | None, time: int) -> dict[str, Forecaster]:
    """A forecaster for each baseline that a user names, where column ``time`` of x is the time."""
    if not isinstance(given, Mapping):
        listed = as_list(given)
        given = {_name(each): each for each in listed}
        if len(given) < len(listed):
            raise ValueError("a baseline is given twice; give a dict to name each yourself")
    return {str(name): _forecaster(fit, each, time) for name, each in given.items()}


def _name(baseline: Baseline) -> str:
    return f"{_SEASONAL} {baseline}" if isinstance(baseline, numbers.Integral) else str(baseline)


def _forecaster(fit: Fit, baseline: Baseline, time: int) -> Forecaster:
    design = fit.design
    if isinstance(baseline, Model):
        data = design.schema, design.centred, design.origin, design.given_weights
        model = Design.of(baseline, *data).model
        options = keyword(design.precision)
        model, _ = model.tuned(design.centred, lambda: embedding_of(fit), **options)
        return model_forecaster(Design.of(model, *data))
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
    # Match on the categories too, so that each site, say, has its own seasons.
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
    """Each response's place in the year if the time has one, and else its other predictors.

    A time that is a plain number is read as years, as a date is stored.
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
        require(has_seasons, _NO_SEASON.format(name))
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
    """The usual gap between distinct times: the mean of those near the median."""
    xp = namespace(times)
    gaps = xp.diff(xp.sort(times))
    usual = abs(gaps / xp.nanmedian(xp.where(gaps > 0, gaps, np.nan)) - 1) <= 0.5
    return (gaps * usual).sum() / usual.sum()
