"""The queries of an effect plot: one predictor runs along the axis while the others are held."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cwb.phrases import shorten
from cwb.predictors import schema
from cwb.predictors.queries import read_values
from cwb.regression import Fit

MOST_CURVES = 12
# Each point costs a bootstrap, so a curve gets the first of these that follows the model's bends.
_POINTS = (25, 49, 97, 193, 385, 769, 1537)
_ROUGHNESS = 0.02


@dataclasses.dataclass(frozen=True)
class Predictor:
    """One of a fit's predictors. Its values are rows, with a column for each label if it has any.

    Attributes:
        described: What the schema says of it.
        x: All the fit's predictors, ``(n, p)``.
    """

    described: schema.Predictor
    x: np.ndarray

    @property
    def name(self) -> str:
        return self.described.name

    @property
    def columns(self) -> list[int]:
        return list(self.described.columns)

    @property
    def observed(self) -> np.ndarray:
        return self.x[:, self.columns]

    @property
    def is_categorical(self) -> bool:
        return len(self.columns) > 1

    @property
    def distinct(self) -> np.ndarray:
        """The values that occur: numbers ascending, and labels in their columns' order."""
        found = np.unique(self.observed, axis=0)
        return found[::-1] if self.is_categorical else found

    @property
    def typical(self) -> np.ndarray:
        """The commonest label, or a median that occurs, since a model may refuse other values."""
        if self.is_categorical:
            found, counts = np.unique(self.observed, axis=0, return_counts=True)
            return found[None, counts.argmax()]
        return np.sort(self.observed, axis=0)[None, (len(self.observed) - 1) // 2]

    def parse(self, given: Any) -> np.ndarray:
        """A user's numbers, dates or labels as values."""
        rows = read_values(self.described, given, self.x)
        if not rows.size or not np.isfinite(rows).all():
            raise ValueError(f"{self.name!r} needs one or more finite values, got {given!r}")
        return rows.reshape(-1, len(self.columns))

    def spelt(self, values: np.ndarray) -> list[str]:
        """Values as text."""
        rows = np.zeros((len(values), self.x.shape[1]))
        rows[:, self.columns] = values
        return self.described.spell(self.described.values(rows))

    def places(self, values: np.ndarray) -> np.ndarray:
        """Where each response's value is among ``values``, or -1."""
        same = (self.observed[:, None] == values).all(axis=-1)
        return np.where(same.any(axis=1), same.argmax(axis=1), -1)


@dataclasses.dataclass(frozen=True)
class Sweep:
    """What to predict, and how to speak of it.

    Attributes:
        predictor: The one on the axis.
        values: Its value at each point.
        is_curve: Whether the points may be joined.
        queries: For `predict`: all the points of one curve, then those of the next.
        labels: What tells each curve from the others.
        held: What they share, as in ``bmi = 27``.
        members: ``(curves, n)``: which responses have each curve's labels.
    """

    predictor: Predictor
    values: np.ndarray
    is_curve: bool
    queries: np.ndarray
    labels: list[str]
    held: list[str]
    members: np.ndarray


def sweep_for(fit: Fit, predictor: Any, at: Any, span: Any) -> Sweep:
    """Check `effect`'s arguments about the predictors, and choose the queries."""
    x = np.asarray(fit.x, np.float64).reshape(len(fit.y), -1)
    known = {each.name: Predictor(each, x) for each in fit.schema.predictors}
    if predictor is None:
        predictor = min(known, key=lambda name: known[name].is_categorical)
    main = known[_find(predictor, fit.schema)]
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict of values by predictor, got {type(at).__name__}")
    given = {}
    for wanted, value in (at or {}).items():
        if (name := _find(wanted, fit.schema)) in given:
            raise ValueError(f"at gives the predictor {name!r} twice")
        given[name] = known[name].parse(value)
    if span is not None and (main.is_categorical or main.name in given):
        raise ValueError(f"span needs a numeric predictor that at leaves out, not {main.name!r}")

    others = [other for other in known.values() if other is not main]
    settings = _settings(others, given)
    choices = list(itertools.product(*(range(len(values)) for values in settings)))
    bases, members = np.zeros((len(choices), x.shape[1])), np.ones((len(choices), len(x)), bool)
    parts: list[list[str]] = [[] for _ in choices]
    held = []
    for other, values, picks in zip(others, settings, np.transpose(choices), strict=True):
        bases[:, other.columns] = values[picks]
        texts = [f"{shorten(other.name)} = {text}" for text in other.spelt(values)]
        if other.is_categorical or _holds_codes(fit, x, other):
            members &= other.places(values) == picks[:, None]
        if len(values) == 1:
            held.append(texts[0])
        else:
            parts = [[*part, texts[pick]] for part, pick in zip(parts, picks, strict=True)]

    def queries(values: np.ndarray) -> np.ndarray:
        rows = np.repeat(bases[:, None], len(values), axis=1)
        rows[..., main.columns] = values.reshape(len(values), -1)
        return rows.reshape(-1, *np.shape(fit.x)[1:])

    def weights(points: np.ndarray) -> np.ndarray:
        rows = fit.design.weights(fit.design.parse(queries(points)))
        return np.asarray(rows, np.float64).reshape(len(bases), len(points), -1)

    is_curve = not main.is_categorical and _has_values_between(main, weights)
    if main.name in given:
        values = given[main.name] if main.is_categorical else np.unique(given[main.name], axis=0)
    elif main.is_categorical:
        values = main.distinct
    else:
        values = _points(main, span, weights if is_curve else None)[:, None]
    labels = list(map(", ".join, parts))
    return Sweep(main, values, is_curve and len(values) > 1, queries(values), labels, held, members)


def _find(wanted: Any, known: schema.Schema) -> str:
    """The predictor that a name or a number stands for."""
    count = len(known.predictors)
    if isinstance(wanted, numbers.Integral) and -count <= int(wanted) < count:
        return known.predictors[int(wanted)].name
    return known.owner(known.resolve(str(wanted)).columns[0]).name


def _settings(others: list[Predictor], given: dict[str, np.ndarray]) -> list[np.ndarray]:
    """For each held predictor: the values given, else all labels if there is room, else one."""
    curves = math.prod(len(given[other.name]) for other in others if other.name in given)
    if curves > MOST_CURVES:
        raise ValueError(f"at asks for {curves} curves, which is over the limit of {MOST_CURVES}")
    settings = []
    for other in others:
        if other.name in given:
            settings.append(given[other.name])
        elif other.is_categorical and curves * len(other.distinct) <= MOST_CURVES:
            settings.append(other.distinct)
            curves *= len(other.distinct)
        else:
            settings.append(other.typical)
    return settings


def _holds_codes(fit: Fit, x: np.ndarray, other: Predictor) -> bool:
    """Whether the model refuses a number between two observed ones, as ``C(month)`` does."""
    row = x[0].copy()
    row[other.columns] = other.distinct[:2].mean()
    try:
        fit.design.parse(row)
    except ValueError:
        return True
    return False


def _has_values_between(main: Predictor, weights: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether the model predicts between the observed numbers, rather than take them as labels."""
    seen = main.distinct[:, 0]
    between = (seen[1:] + seen[:-1]) / 2
    try:
        return bool(len(between) and np.isfinite(weights(between[:: len(seen) // 25 + 1])).any())
    except ValueError:
        return False


def _points(
    main: Predictor, span: Any, weights: Callable[[np.ndarray], np.ndarray] | None
) -> np.ndarray:
    """Points over the span: the observed ones, or with ``weights`` enough for a smooth curve."""
    seen = main.distinct[:, 0]
    low, high = seen[[0, -1]]
    if span is not None:
        if np.asarray(span, object).shape != (2,):
            raise ValueError(f"span must be (low, high), got {span!r}")
        low, high = (
            usual if end is None else main.parse(end).item()
            for end, usual in zip(span, (low, high), strict=True)
        )
        if not low < high:
            raise ValueError(f"span must have low < high, got {span!r}")
    if weights is None:
        if not (inside := (seen >= low) & (seen <= high)).any():
            raise ValueError(f"the model takes only observed values, and span {span!r} holds none")
        return seen[inside]
    for count in _POINTS:
        points = np.linspace(low, high, count)
        if _is_smooth(points, weights):
            break
    # With the data's ends among the points, the dashes start exactly there.
    return np.union1d(points, seen[[0, -1]].clip(low, high))


def _is_smooth(points: np.ndarray, weights: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether straight lines between the points follow the model's weights."""
    # Halfway, a season that fits evenly between two points would go unseen.
    share = (3 - 5**0.5) / 2
    rows, probes = weights(points), weights(points[:-1] + share * np.diff(points))
    missed = np.linalg.norm(probes - rows[:, :-1] - share * np.diff(rows, axis=1), axis=-1)
    sizes = np.linalg.norm(probes, axis=-1)
    usable = np.isfinite(missed)
    # A few kinks, as at the rim of a kernel's window, are not worth more points everywhere.
    return not usable.any() or bool(np.quantile((missed / sizes)[usable], 0.8) <= _ROUGHNESS)
