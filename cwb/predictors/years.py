"""Decimal years, back to the dates that they stand for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# NumPy's units of time, from months to microseconds.
DATE_UNITS = ("M", "D", "m", "s", "ms", "us")
# A decimal year in float64 is rounded by up to 7 microseconds, and may have been a few times.
_SLACK_SECONDS = 3e-5


def date_unit(values: Sequence[Any], known: Sequence[Any] = ()) -> str | None:
    """The unit that shows these decimal years in full, or ``None`` if they are not dates.

    A fit keeps dates as plain numbers, so the values, or the ``known`` ones, must show it.

    >>> date_unit([2021 + 61 / 365]), date_unit([2021.5])
    ('D', None)
    """
    if _are_dates(known):
        # The first of a month is still a day, if the data are daily.
        return _coarsest_unit(np.append(_dates(values), _dates(known).astype("M8[D]")))
    return unit_of_dates(values) if _are_dates(values) else None


def unit_of_dates(years: Sequence[Any]) -> str:
    """The unit that shows in full these decimal years, which are known to be dates."""
    return _coarsest_unit(_dates(years))


def as_dates(years: Any, unit: str = "s") -> np.ndarray:
    """Decimal years as dates, to the nearest second or finer unit."""
    start, seconds, _ = _calendar(years)
    ticks = np.round(seconds * {"s": 1, "ms": 1e3, "us": 1e6}[unit]).astype(np.int64)
    return start + ticks.astype(f"timedelta64[{unit}]")


def is_year(value: Any) -> bool:
    """Whether a value lies within the calendar."""
    return isinstance(value, int | float) and 1 <= value < 10_000


def _dates(values: Sequence[Any]) -> np.ndarray:
    return as_dates(list(filter(is_year, values)))


def _coarsest_unit(dates: np.ndarray) -> str:
    return next(unit for unit in DATE_UNITS if (dates.astype(f"M8[{unit}]") == dates).all())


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
