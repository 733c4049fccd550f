"""The distributions to draw, with what is known about each: its query and its status."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from cwb.arrays import is_concrete
from cwb.data.export import query_columns, response_names
from cwb.faults import faults_of
from cwb.phrases import shorten
from cwb.predictors.array import Predictors
from cwb.predictors.periods import decimal_years
from cwb.predictors.schema import Schema
from cwb.predictors.spelling import spell_dates, spell_values
from cwb.regression import Fit
from cwb.result import Result
from cwb.spaces.base import SPACES, Distributions


@dataclasses.dataclass(frozen=True)
class Items:
    """A flat batch on the host.

    Attributes:
        y: The distributions, around NumPy arrays.
        queries: Each predictor's value for every item; empty if unknown.
        extrapolated: Whether each item's query lies outside the data.
        faults: For each item, the words that warn of a failed or doubtful solve.
        date_units: For each predictor that holds dates, the unit to which they are shown.
    """

    y: Distributions
    queries: dict[str, Sequence[Any]]
    extrapolated: np.ndarray
    faults: list[list[str]]
    date_units: dict[str, str]

    def __len__(self) -> int:
        return len(self.y)

    @property
    def names(self) -> list[str]:
        return response_names(self.y)

    @property
    def is_missing(self) -> np.ndarray:
        """Which items are NaN."""
        return np.array(["no prediction" in words for words in self.faults])

    def axis_of(self, other: "Items", axis: int) -> int:
        """The number here of a variable of ``other``: by name if only their order differs."""
        is_reordered = self.names != other.names and sorted(self.names) == sorted(other.names)
        return self.names.index(other.names[axis]) if is_reordered else axis

    @functools.cached_property
    def spelt(self) -> dict[str, list[str]]:
        """The queries as text."""
        units = self.date_units
        return {
            name: spell_dates(at, units[name]) if name in units else spell_values(at)
            for name, at in self.queries.items()
        }

    def label(self, index: int) -> str:
        """The item's query, as in ``age = 45, sex = male``."""
        parts = [f"{shorten(name)} = {texts[index]}" for name, texts in self.spelt.items()]
        return ", ".join(parts) or (f"item {index}" if len(self) > 1 else "")

    def values(self, index: int) -> str:
        """The item's query without the predictors' names, as in ``45, male``."""
        return ", ".join(texts[index] for texts in self.spelt.values())

    def remark(self, index: int) -> str:
        """What a reader should know before trusting the item."""
        return ", ".join(["extrapolated"] * int(self.extrapolated[index]) + self.faults[index])


def gather(y: Any, at: Any = None, fit: Fit | None = None, name: str = "y") -> Items:
    """Check the arguments that the plots share. ``y`` is distributions or a `Result` of them."""
    result, y = (y, y.value) if isinstance(y, Result) else (None, y)
    if not isinstance(y, Distributions):
        raise TypeError(
            f"{name} must be {SPACES}, or a Result that holds them; got {type(y).__name__}"
        )
    if not is_concrete(y):
        raise TypeError("plots need concrete values: call them outside jit, vmap and grad")
    rank, count = len(y.batch_shape), math.prod(y.batch_shape)
    y = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(count, *leaf.shape[rank:]), y.bare())
    queries, extrapolated = {}, np.zeros(count, bool)
    if fit is not None:
        check_fit(fit)
        if at is None:
            raise ValueError("fit names and marks the queries, so give at as well")
        rows = fit.design.parse(at)
        if (given := rows.size // len(fit.schema.columns)) != count:
            raise ValueError(f"at holds {given} queries, but there are {count} items")
        extrapolated = np.ravel(fit.design.extrapolates(rows))
        at = Predictors.of(rows.reshape(count, -1), fit.schema)
    if at is not None:
        queries = query_columns(at, count)
    faults: list[list[str]] = [[] for _ in range(count)]
    for fault in [] if result is None else faults_of(result):
        for index in np.flatnonzero(fault.flags):
            faults[index].append(fault.label)
    for index in np.flatnonzero(~np.isfinite(jax.tree.leaves(y)[0].reshape(count, -1)).all(1)):
        faults[index] = ["no prediction"]
    queries, date_units = _with_dates(queries, at.schema if isinstance(at, Predictors) else None)
    return Items(y, queries, extrapolated, faults, date_units)


def check_fit(fit: Any) -> None:
    """Refuse anything but one concrete fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be what cwb.fit returns, got {type(fit).__name__}")
    if not is_concrete(fit) or len(fit.y.batch_shape) != 1:
        raise ValueError("plots need a single fit, outside jit, vmap and grad")


def _with_dates(
    queries: dict[str, Sequence[Any]], schema: Schema | None
) -> tuple[dict[str, Sequence[Any]], dict[str, str]]:
    """The queries with dates as decimal years, and the unit of each predictor that holds dates."""
    columns = dict(queries)
    units = {each.name: each.date_unit for each in schema.predictors} if schema else {}
    for name, column in queries.items():
        if all(isinstance(value, datetime.date) for value in column):
            dates = pd.DatetimeIndex(column).tz_localize(None).to_numpy("M8[us]")
            columns[name], units[name] = decimal_years(dates).tolist(), "M"
    return columns, {name: unit for name, unit in units.items() if unit}
