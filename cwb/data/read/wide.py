"""Tables with a column for each year, month or class, stacked into one observation a row."""

import difflib
import re
from collections.abc import Sequence

import pandas as pd

from cwb.data.read.classes import is_class
from cwb.data.read.periods import is_period
from cwb.data.read.request import COMPOUND_KEY, Request
from cwb.phrases import counted, listed
from cwb.predictors.columns import find_columns, folded, positions_of
from cwb.predictors.dates import MONTH_OF_WORD, looks_like_date
from cwb.predictors.numerals import YEAR

_YEAR = re.compile(rf"(?<!\d){YEAR}(?!\d)")


def stacked_columns(names: Sequence[str]) -> dict[int, str]:
    """The positions of the columns to stack, each with the value that its name stands for."""
    values, months, by_affix = {}, {}, dict[str, dict[int, str]]()
    for position, name in enumerate(names):
        if is_class(name) or looks_like_date(name) or is_period(name):
            values[position] = re.sub(r"^[Yy](?=\d+$)", "", name)
        elif month := MONTH_OF_WORD.get(folded(name).rstrip(".")):
            months[position] = str(month)
        elif len(years := set(_YEAR.findall(name))) == 1:
            by_affix.setdefault(_YEAR.sub("", name), {})[position] = years.pop()
    # Stack only a single family of names: pop2018 and gdp2018 are different quantities.
    families = [family for family in by_affix.values() if len(family) > 1]
    choices = [values, months, *(families if len(families) == 1 else [])]
    return next((choice for choice in choices if len(choice) > 1), {})


def split_keys(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    r"""Give each of Eurostat's keys ``sex,age,geo\year`` a column, and drop the values' flags."""
    if not re.fullmatch(COMPOUND_KEY, heading := next(iter(frame.columns), "")):
        return frame
    names = heading.partition("\\")[0].split(",")
    keys = frame[heading].astype(str).str.split(",", expand=True)
    if keys.shape[1] != len(names) or keys.isna().any(axis=None):
        raise ValueError(f"Every cell of {heading!r} must hold {counted(len(names), 'key')}.")
    notes.append(f"Split {heading!r} into its keys, and ignored any flags after the values.")
    values = frame.drop(columns=heading).replace(r"(?<=[\d:]) [a-zA-Z@|]*\s*$", "", regex=True)
    return pd.concat([keys.set_axis(names, axis="columns"), values], axis="columns")


def stack(wide: pd.DataFrame, request: Request) -> pd.DataFrame:
    """One column of the stacked cells and one of their headings, beside the others requested."""
    names = list(wide.columns)
    heading_of = stacked_columns(names)
    if not heading_of:
        raise ValueError(
            "wide= (--wide) needs columns of one quantity, named by years, dates, months or "
            f"classes, but the names are {listed(names)}. header_line= (--header-line) says "
            "which line holds them."
        )
    stacked = [names[position] for position in heading_of]
    if twice := [name for name in stacked if f"{name} (2)" in names]:
        raise ValueError(f"Two columns are named {twice[0]!r}. Keep one column for each.")
    others = [name for name in names if name not in stacked]
    if unlike := [name for name in others if _YEAR.search(name)]:
        request.notes.append(f"Did not stack {listed(unlike)}, named unlike the other columns.")
    heading, value = _new_names(others, request)
    names = [*others, heading, value]
    chosen = [names[position] for position in find_columns(request.columns, names)]
    repeated = [name for name in others if name in chosen]
    frame = wide.melt(repeated, stacked, heading, value, ignore_index=False)
    frame[heading] = frame[heading].map(dict(zip(stacked, heading_of.values(), strict=True)))
    request.notes.append(
        f"Stacked {counted(len(stacked), 'column')}, {stacked[0]!r} to {stacked[-1]!r}: their "
        f"names are {heading!r} and their cells {value!r}."
    )
    return frame[chosen]


def _new_names(others: Sequence[str], request: Request) -> tuple[str, str]:
    """Names for the stacked headings and cells: the requested names that the table lacks."""
    heading = "heading" if positions_of("year", others) else "year"
    value = "cell" if positions_of("value", others) else "value"
    asked = {folded(name): name for name in request.columns if not positions_of(name, others)}
    # Skip a name that nearly matches a column: it is misspelt, and is refused later.
    new = [
        name
        for key, name in asked.items()
        if key not in (heading, value)
        and not difflib.get_close_matches(key, list(map(folded, others)), cutoff=0.8)
    ]
    names_headings = len(new) > 1 or value in asked or set(new) & set(request.predictors)
    if new and heading not in asked and names_headings:
        heading = new.pop(0)
    if new and value not in asked:
        value = new.pop(0)
    return heading, value
