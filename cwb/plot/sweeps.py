"""The queries of an effect plot: one predictor runs along the axis while the others are held."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cwb.limits import MAX_CURVES
from cwb.models import Forest
from cwb.models.panel import FEWEST_UNITS, own_effects
from cwb.phrases import shorten
from cwb.plot.items import dated_if_given_dates
from cwb.predictors.queries import read_values
from cwb.predictors.schema import Predictor, Schema
from cwb.predictors.times import time_predictors
from cwb.regression import Fit

# The numbers of points to try on a curve. Each point costs a bootstrap, so the first count whose
# straight segments follow the model's weights to a relative error of `_ROUGHNESS` is used.
_POINTS = (25, 49, 97, 193, 385, 769, 1537)
_ROUGHNESS = 0.02

# From values of the predictor to the model's weights on each curve, ``(curves, values, n)``.
_Weights = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Sweep:
    """What to predict, and where to draw it.

    Attributes:
        predictor: The one on the axis.
        places: Each point's place on the axis: its value, or for labels 0, 1, 2 and so on.
        ticks: The labels of those places, if the predictor is a category.
        observed: Each response's place; NaN if its label is not drawn.
        is_curve: Whether the points may be joined.
        queries: For `predict`: all the points of one curve, then those of the next.
        labels: What tells each curve from the others.
        held: What the curves share, as in ``bmi = 27``.
        averaged: The predictors that take each response's own value, whatever ``queries`` has.
        members: ``(curves, n)``: which responses have each curve's labels.
    """

    predictor: Predictor
    places: np.ndarray
    ticks: list[str]
    observed: np.ndarray
    is_curve: bool
    queries: np.ndarray
    labels: list[str]
    held: list[str]
    averaged: list[Predictor]
    members: np.ndarray


def sweep_for(fit: Fit, predictor: Any, at: Any, span: Any, average: bool | None = None) -> Sweep:
    """Check `effect`'s arguments about the predictors, and choose the queries.

    Inside this function, a predictor's value is a row with one entry for each of its columns of x.
    """
    x, schema = np.asarray(fit.x, np.float64).reshape(len(fit.y), -1), fit.schema
    units = own_effects(fit.design)
    default = min(schema.predictors, key=lambda each: (each in units, bool(each.levels)))
    main = default if predictor is None else _find(predictor, schema)
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict of values by predictor, got {type(at).__name__}")
    given = {}
    for name, values in (at or {}).items():
        if (each := _find(name, schema)) in given:
            raise ValueError(f"at gives the predictor {each.name!r} twice")
        given[each] = values
    if span is not None and (main.levels or main in given):
        raise ValueError(f"span needs a numeric predictor that at leaves out, not {main.name!r}")

    others = [each for each in schema.predictors if each != main]
    free = [each for each in others if each not in given]
    if average is None:
        average = any(each in units for each in free)
    # A category that is no unit and no time keeps a curve for each of its labels.
    apart = [
        p
        for p in free
        if 0 < len(p.levels) < FEWEST_UNITS and p not in units + time_predictors(schema)
    ]
    averaged = [each for each in free if average and each not in apart]
    settings = _settings([each for each in others if each not in averaged], given, x)
    choices = list(itertools.product(*(range(len(values)) for values in settings.values())))
    bases, members = np.repeat(x[:1], len(choices), axis=0), np.ones((len(choices), len(x)), bool)
    held, varied = [], []
    for (other, values), picks in zip(settings.items(), np.transpose(choices), strict=True):
        bases[:, other.columns] = values[picks]
        if other.levels or not _predicts_between(fit, x, other):
            members &= (x[:, other.columns] == values[picks, None]).all(axis=-1)
        shown = dated_if_given_dates(other, given.get(other))
        texts = [f"{shorten(other.name)} = {text}" for text in shown.spell(other.values(bases))]
        if len(values) == 1:
            held.append(texts[0])
        else:
            varied.append(texts)
    labels = [", ".join(texts[k] for texts in varied) for k in range(len(choices))]

    def queries(values: np.ndarray) -> np.ndarray:
        rows = np.repeat(bases[:, None], len(values), axis=1)
        rows[..., main.columns] = values.reshape(len(values), -1)
        return rows.reshape(-1, *np.shape(fit.x)[1:])

    def weights(points: np.ndarray) -> np.ndarray:
        return _weights(fit, queries(points)).reshape(len(bases), len(points), -1)

    if main.levels:
        values = _parsed(main, given[main], x) if main in given else _distinct(main, x)
        places, at = np.arange(len(values)), queries(values)
        is_at = (x[:, None, main.columns] == values).all(axis=-1)
        observed = np.where(is_at.any(axis=1), is_at.argmax(axis=1), np.nan)
        ticks = main.spell(main.values(at[: len(values)]))
        return Sweep(main, places, ticks, observed, False, at, labels, held, averaged, members)
    observed = x[:, main.columns[0]]
    is_curve = _predicts_between(fit, x, main)
    if main in given:
        places = np.unique(_parsed(main, given[main], x))
    else:
        # A forest's curve is steps, which no number of points makes smooth.
        counts = _POINTS[:3] if isinstance(fit.model, Forest) else _POINTS
        places = _points(main, x, span, weights if is_curve else None, counts)
    shown = dated_if_given_dates(main, given.get(main, span))
    is_curve &= len(places) > 1
    return Sweep(
        shown, places, [], observed, is_curve, queries(places), labels, held, averaged, members
    )


def _find(name: Any, schema: Schema) -> Predictor:
    """The predictor that a name or a number stands for."""
    count = len(schema.predictors)
    if isinstance(name, numbers.Integral) and -count <= int(name) < count:
        return schema.predictors[int(name)]
    return schema.owner(schema.resolve(str(name)).columns[0])


def _parsed(predictor: Predictor, given: Any, x: np.ndarray) -> np.ndarray:
    rows = np.asarray(read_values(predictor, given, x))
    if not rows.size or not np.isfinite(rows).all():
        raise ValueError(f"{predictor.name!r} needs one or more finite values, got {given!r}")
    return rows.reshape(-1, len(predictor.columns))


def _distinct(predictor: Predictor, x: np.ndarray) -> np.ndarray:
    """The values that occur: numbers ascending, and labels in the order of their columns."""
    return np.unique(x[:, predictor.columns], axis=0)[:: -1 if predictor.levels else 1]


def _settings(
    others: list[Predictor], given: dict[Predictor, Any], x: np.ndarray
) -> dict[Predictor, np.ndarray]:
    """Where to hold each other predictor: as given, or at its median, or at each label.

    If a curve for each label would make too many curves, only the commonest label is used.
    """
    settings = {each: _parsed(each, given[each], x) for each in others if each in given}
    if (curves := math.prod(map(len, settings.values()))) > MAX_CURVES:
        raise ValueError(f"at asks for {curves} curves, which is over the limit of {MAX_CURVES}")
    for each in (each for each in others if each not in given):
        values, counts = np.unique(x[:, each.columns], axis=0, return_counts=True)
        if not each.levels:
            # Take the lower median, an observed value, since a model may refuse other values.
            settings[each] = values[None, counts.cumsum().searchsorted(len(x) / 2)]
        elif curves * len(values) <= MAX_CURVES:
            settings[each], curves = _distinct(each, x), curves * len(values)
        else:
            settings[each] = values[None, counts.argmax()]
    return {each: settings[each] for each in others}


def _predicts_between(fit: Fit, x: np.ndarray, predictor: Predictor) -> bool:
    """Whether the model predicts between a predictor's observed numbers, unlike ``C(month)``."""
    observed, firsts = np.unique(x[:, predictor.columns[0]], return_index=True)
    rows = x[firsts[:-1]]
    rows[:, predictor.columns[0]] += np.diff(observed) / 2
    try:
        return bool(np.isfinite(_weights(fit, rows[:: len(rows) // _POINTS[0] + 1])).any())
    except ValueError:
        return False


def _weights(fit: Fit, rows: np.ndarray) -> np.ndarray:
    at = fit.design.parse(rows.reshape(-1, *np.shape(fit.x)[1:]))
    return np.asarray(fit.design.weights(at), np.float64)


def _points(
    main: Predictor, x: np.ndarray, span: Any, weights: _Weights | None, counts: tuple[int, ...]
) -> np.ndarray:
    """Points over the span: the observed ones, or with ``weights`` enough for a smooth curve."""
    observed = _distinct(main, x)[:, 0]
    low, high = ends = observed[[0, -1]]
    if span is not None:
        if np.asarray(span, object).shape != (2,):
            raise ValueError(f"span must be (low, high), got {span!r}")
        start, end = span
        low = low if start is None else _parsed(main, start, x).item()
        high = high if end is None else _parsed(main, end, x).item()
        if not low < high:
            raise ValueError(f"span must have low < high, got {span!r}")
    if weights is None:
        if not (inside := (observed >= low) & (observed <= high)).any():
            raise ValueError(f"the model takes only observed values, and span {span!r} holds none")
        return observed[inside]
    for count in counts:
        points = np.linspace(low, high, count)
        if _is_smooth(points, weights):
            break
    # Add the data's ends as points, so that the dashes of extrapolation start exactly there.
    return np.union1d(points, ends.clip(low, high))


def _is_smooth(points: np.ndarray, weights: _Weights) -> bool:
    """Whether straight lines between the points follow the model's weights."""
    # Probe each segment at its golden section. Midpoints would miss a cycle that fits a whole
    # number of times into half a segment.
    share = (3 - 5**0.5) / 2
    rows, probes = weights(points), weights(points[:-1] + share * np.diff(points))
    errors = np.linalg.norm(probes - rows[:, :-1] - share * np.diff(rows, axis=1), axis=-1)
    relative = (errors / np.linalg.norm(probes, axis=-1))[np.isfinite(errors)]
    # Ignore the worst 20% of segments: a few kinks, as at a window's edge, need no more points.
    return not relative.size or bool(np.quantile(relative, 0.8) <= _ROUGHNESS)
