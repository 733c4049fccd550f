"""Predictors and their values as short text, for messages, tables and plots."""

from collections.abc import Iterator, Sequence
from typing import Any

from cwb.predictors.names import shown_names, terms
from cwb.predictors.years import DATE_UNITS, as_dates, date_unit, is_year


def spell(values: Sequence[Any], unit: str | None = None) -> list[str]:
    """A predictor's values in few characters, but enough to keep different ones apart.

    With a ``unit`` from `date_unit`, they are decimal years and are spelt as dates.

    >>> spell([1 / 3, 45.0]), spell([2021.2], "D")
    (['0.3333', '45'], ['2021-03-15'])
    """
    count = len(set(map(repr, values)))
    return next(texts for texts in _spellings(values, unit) if len(set(texts)) >= count)


def spell_row(row: Any, x: Any, names: Sequence[str] | None) -> str:
    """One row of predictors for a message. The fit's ``x`` tells which of them are dates.

    >>> spell_row([45, 0, 1], [[30, 1, 0], [60, 0, 1]], ["age", "sex=female", "sex=male"])
    'age = 45, sex = male'
    """
    from cwb.predictors.queries import describe_queries

    names = shown_names(names, len(row))
    known = describe_queries(x, names)
    return ", ".join(
        f"{shorten(name)} = {spell(value, date_unit(value, known[name]))[0]}"
        for name, value in describe_queries(row, names).items()
    )


def column_titles(names: Sequence[str]) -> list[str]:
    """A title for each column of the predictors, with an indicator's label in brackets.

    >>> column_titles(["age", "sex=f", "sex=m"])
    ['age', 'sex (f)', 'sex (m)']
    """
    titles = list(names)
    for predictor, columns in terms(names, len(names)).items():
        for j in columns:
            if names[j] != predictor:
                titles[j] = f"{predictor} ({names[j].removeprefix(f'{predictor}=')})"
    return titles


def per_predictor(values: Sequence[float], names: Sequence[str]) -> str:
    """A number for each column, given once for a predictor whose indicators share it.

    >>> per_predictor([3.25, 2, 2], ["age", "sex=f", "sex=m"])
    '3.25 for age, 2 for sex'
    """
    texts, titles, parts = [f"{value:.4g}" for value in values], column_titles(names), []
    for predictor, columns in terms(names, len(names)).items():
        if len({texts[j] for j in columns}) == 1:
            parts.append(f"{texts[columns[0]]} for {predictor}")
        else:
            parts += [f"{texts[j]} for {titles[j]}" for j in columns]
    return ", ".join(parts)


def shorten(name: str, most: int = 40) -> str:
    """A name on one line of at most ``most`` characters."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= most else name[: most - 1] + "…"


def _spellings(values: Sequence[Any], unit: str | None) -> Iterator[list[str]]:
    """Ever longer spellings of a column."""
    for finer in DATE_UNITS[DATE_UNITS.index(unit) :] if unit else ():
        yield [_date(value, finer) if is_year(value) else _brief(value) for value in values]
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
