"""The distributions to draw, with what is known about each: its query and its status."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from cwb.arrays import is_concrete
from cwb.data.export import query_columns, response_names
from cwb.regression import Fit
from cwb.result import EDGE_LIMIT, Result, Status, badly_folded, unresolved
from cwb.spaces.base import Distributions

# NumPy's units of time, from months to microseconds.
_DATE_UNITS = ("M", "D", "m", "s", "ms", "us")
# A decimal year in float64 is rounded by up to 7 microseconds, and may have been a few times.
_SLACK_SECONDS = 3e-5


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

    @functools.cached_property
    def spelt(self) -> dict[str, list[str]]:
        """The queries as text."""
        return {name: spell(at, self.date_units.get(name)) for name, at in self.queries.items()}

    def label(self, index: int) -> str:
        """The item's query, as in ``age = 45, sex = male``."""
        parts = [f"{shorten(name)} = {texts[index]}" for name, texts in self.spelt.items()]
        return ", ".join(parts) or (f"item {index}" if len(self) > 1 else "")

    def remark(self, index: int) -> str:
        """What a reader should know before trusting the item."""
        return ", ".join(["extrapolated"] * int(self.extrapolated[index]) + self.faults[index])


def gather(y: Any, at: Any = None, fit: Fit | None = None) -> Items:
    """Check the arguments that the plots share. ``y`` is distributions or a `Result` of them."""
    result, y = (y, y.value) if isinstance(y, Result) else (None, y)
    if not isinstance(y, Distributions):
        raise TypeError(
            "y must be Quantiles, Gaussians or Densities, or a Result that holds them; got "
            f"{type(y).__name__}"
        )
    if not is_concrete(y):
        raise TypeError("plots need concrete values: call them outside jit, vmap and grad")
    rank, count = len(y.batch_shape), math.prod(y.batch_shape)
    y = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(count, *leaf.shape[rank:]), y)
    queries, extrapolated = {}, np.zeros(count, bool)
    if fit is not None:
        check_fit(fit)
        if at is None:
            raise ValueError("fit names and marks the queries, so give at as well")
    if at is not None:
        queries = query_columns(at, count, fit.predictor_names if fit else None)
    if fit is not None:
        extrapolated = fit.extrapolates(_as_rows(at, count, fit))
    faults: list[list[str]] = [[] for _ in range(count)]
    if result is not None:
        for word, flags in (
            ("not converged", np.asarray(result.status) != Status.CONVERGED),
            ("folded", badly_folded(result)),
            ("cut off", np.asarray(result.edge) > EDGE_LIMIT),
            ("unresolved", unresolved(result)),
        ):
            for index in np.flatnonzero(flags):
                faults[index].append(word)
    for index in np.flatnonzero(~np.isfinite(jax.tree.leaves(y)[0].reshape(count, -1)).all(1)):
        faults[index] = ["no prediction"]
    known = query_columns(fit.x, len(fit.y), fit.predictor_names) if fit else {}
    units = {name: date_unit(column, known.get(name, ())) for name, column in queries.items()}
    return Items(y, queries, extrapolated, faults, {k: unit for k, unit in units.items() if unit})


def check_fit(fit: Any) -> None:
    """Refuse anything but one concrete fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be what cwb.fit returns, got {type(fit).__name__}")
    if not is_concrete(fit) or len(fit.y.batch_shape) != 1:
        raise ValueError("plots need a single fit, outside jit, vmap and grad")


def spell(values: Sequence[Any], unit: str | None = None) -> list[str]:
    """A predictor's values in few characters, but enough to keep different ones apart.

    With a ``unit`` from `date_unit`, they are decimal years and are spelt as dates.
    """
    count = len(set(map(repr, values)))
    return next(texts for texts in _spellings(values, unit) if len(set(texts)) >= count)


def date_unit(values: Sequence[Any], known: Sequence[Any] = ()) -> str | None:
    """The unit that shows these decimal years in full, or ``None`` if they are not dates.

    A fit keeps dates as plain numbers, so the values, or the ``known`` ones, must show it.
    """
    knows_dates = _are_dates(known)
    if not (knows_dates or _are_dates(values)):
        return None
    stamps = [as_dates(list(filter(_is_year, values)))]
    if knows_dates:
        # The first of a month is still a day, if the data are daily.
        stamps.append(as_dates(list(filter(_is_year, known))).astype("M8[D]"))
    dates = np.concatenate(stamps)
    return next(unit for unit in _DATE_UNITS if (dates.astype(f"M8[{unit}]") == dates).all())


def as_dates(years: Any, unit: str = "s") -> np.ndarray:
    """Decimal years as dates, to the nearest second or finer unit."""
    start, seconds, _ = _calendar(years)
    ticks = np.round(seconds * {"s": 1, "ms": 1e3, "us": 1e6}[unit]).astype(np.int64)
    return start + ticks.astype(f"timedelta64[{unit}]")


def shorten(name: str, most: int = 40) -> str:
    """A name on one line of at most ``most`` characters."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= most else name[: most - 1] + "…"


def _spellings(values: Sequence[Any], unit: str | None) -> Iterator[list[str]]:
    """Ever longer spellings of a column."""
    for finer in _DATE_UNITS[_DATE_UNITS.index(unit) :] if unit else ():
        yield [_date(value, finer) if _is_year(value) else _brief(value) for value in values]
    yield list(map(_brief, values))
    for digits in range(6, 18):
        yield [
            f"{value:.{digits}g}" if isinstance(value, float) else shorten(str(value), 10 * digits)
            for value in values
        ]
    yield list(map(repr, values))


def _brief(value: Any) -> str:
    """Years and other large numbers keep their digits, and a typed value is shown as typed."""
    if not isinstance(value, float):
        return shorten(str(value))
    if float(f"{value:.6g}") == value and abs(value) < 1e6:
        return f"{value:.6g}"
    return f"{value:.4g}" if abs(value) < 1e3 else f"{round(value, 2):.12g}"


def _date(year: float, unit: str) -> str:
    date = as_dates(year, unit if unit in ("ms", "us") else "s")
    return str(date.astype(f"M8[{unit}]")).replace("T", " ")


def _is_year(value: Any) -> bool:
    return isinstance(value, int | float) and 1 <= value < 10_000


def _calendar(years: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each decimal year: its first day, the seconds since then, and its number of days."""
    share, whole = np.modf(np.asarray(years, np.float64))
    start, end = (
        (whole - 1970 + later).astype(np.int64).astype("M8[Y]").astype("M8[D]") for later in (0, 1)
    )
    days = (end - start).astype(np.int64)
    return start, share * days * 86_400, days


def _are_dates(values: Sequence[Any]) -> bool:
    """Whether some value can hardly be anything but a date, and all the rest are dates or typed.

    A date falls on a whole second. So do halves, tenths and the like, but as a share of 365 = 5·73
    or 366 = 6·61 days, only a date has 73 or 61 in its denominator.
    """
    if not all(isinstance(value, int | float) for value in values):
        return False
    years = [value for value in values if round(value, 6) != value]
    if not (years and all(1000 <= year < 3000 for year in years)):
        return False
    _, seconds, days = _calendar(years)
    whole = np.round(seconds)
    is_telling = whole % np.where(days == 365, 73, 61) != 0
    return bool((np.abs(seconds - whole) < _SLACK_SECONDS).all() and is_telling.any())


def _as_rows(at: Any, count: int, fit: Fit) -> np.ndarray:
    at = pd.DataFrame({key: np.atleast_1d(at[key]) for key in at}) if isinstance(at, dict) else at
    if fit.predictor_names and set(getattr(at, "columns", ())) == set(fit.predictor_names):
        at = at[list(fit.predictor_names)]
    rows = np.asarray(at, np.float64).reshape(count, -1)
    if rows.shape[1] != fit.origin.size:
        raise ValueError(f"at has {rows.shape[1]} columns, but the fit has {fit.origin.size}")
    return rows.reshape(count, *fit.origin.shape)
