"""A predictor's values as short text, for messages, tables and plots."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from cwb.phrases import shorten
from cwb.predictors.periods import YEARS_END, as_dates

# NumPy's units of time, from months to microseconds.
_DATE_UNITS = ("M", "D", "m", "s", "ms", "us")


def spell_values(values: Sequence[Any]) -> list[str]:
    """Numbers or labels in few characters, but enough to keep different ones apart.

    >>> spell_values([1 / 3, 45.0])
    ['0.3333', '45']
    """
    return _first_distinct(_spellings(values), values)


def spell_dates(years: Sequence[Any], unit: str) -> list[str]:
    """Decimal years as dates to this unit, or to the finer one on which they all fall.

    >>> spell_dates([2021.0, 2021.2], "M")
    ['2021-01-01', '2021-03-15']
    """
    units = _DATE_UNITS[_DATE_UNITS.index(unit) :]
    # Use the coarsest unit that is exact. If none is, as for a bin's mean date, use days.
    dates = as_dates(list(filter(_is_year, years)), "ms")
    exact = [each for each in units[:-2] if (dates.astype(f"M8[{each}]") == dates).all()]
    units = units[units.index(exact[0] if exact else "D" if "D" in units else unit) :]
    spellings = ([_date(year, each) for year in years] for each in units)
    return _first_distinct(spellings, years) or spell_values(years)


def _first_distinct(spellings: Iterable[list[str]], values: Sequence[Any]) -> list[str]:
    count = len(set(map(repr, values)))
    return next((texts for texts in spellings if len(set(texts)) >= count), [])


def _spellings(values: Sequence[Any]) -> Iterator[list[str]]:
    """Ever longer spellings of a column."""
    yield list(map(_brief, values))
    for digits in range(6, 18):
        yield [
            f"{value:.{digits}g}" if isinstance(value, float) else shorten(str(value), 10 * digits)
            for value in values
        ]
    yield list(map(repr, values))


def _brief(value: Any) -> str:
    """A short spelling: 4 digits, but more for years, large numbers and exact short decimals."""
    if not isinstance(value, float):
        return shorten(str(value))
    if float(f"{value:.6g}") == value and abs(value) < 1e6:
        return f"{value:.6g}"
    return f"{value:.4g}" if abs(value) < 1e3 else f"{round(value, 2):.12g}"


def _date(year: float, unit: str) -> str:
    if not _is_year(year):
        return _brief(year)
    date = as_dates(year, unit if unit in ("ms", "us") else "s")
    return str(date.astype(f"M8[{unit}]")).replace("T", " ")


def _is_year(value: float) -> bool:
    return 1 <= value < YEARS_END
