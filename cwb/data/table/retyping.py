"""Columns whose use decides their type: classes as numbers, numbers as dates, labels as one."""

import numpy as np
import pandas as pd

from cwb.data.read.classes import Classes, parse_classes
from cwb.data.read.missing import BLANKS_AMONG_VALUES, without_codes
from cwb.data.read.summaries import is_total
from cwb.data.read.table import Table
from cwb.phrases import listed
from cwb.predictors.columns import folded
from cwb.predictors.dates import dates_from_digits, dates_from_numbers
from cwb.predictors.numerals import PLAIN

_STRAY_SHARE = 0.1


def classes_in(table: Table, name: str) -> Classes | None:
    """The classes that the labels in a column's remaining rows name, apart from totals."""
    labels = table.frame[name].dropna().unique() if table.is_labels(name) else ()
    labels = [
        each for each in labels if not (is_total(each) or folded(each) in BLANKS_AMONG_VALUES)
    ]
    return parse_classes(labels, name, table)


def read_as_numbers(table: Table, name: str) -> None:
    """Turn a column of classes into their middles, and leave any other as it is."""
    if (classes := classes_in(table, name)) is None:
        return
    totals = list(filter(is_total, table.frame[name].cat.categories))
    table.keep(~table.frame[name].isin(totals).to_numpy(), f"with a total in {name!r}")
    middle_of = pd.Series(classes.middles, classes.labels)
    if spelt := [label for label in classes.labels if not PLAIN.fullmatch(label)]:
        ends = dict.fromkeys([*spelt[:2], spelt[-1]])
        table.notes.append(
            f"Read the labels in {name!r} as numbers, a class as its middle and an open one as "
            f"its bound: {', '.join(f'{end!r} is {middle_of[end]:.10g}' for end in ends)}."
        )
    if overlap := classes.overlap():
        table.notes.append(
            f"The classes {overlap[0]!r} and {overlap[1]!r} in {name!r} overlap. If one sums "
            "up others, leave it out with where= (--where)."
        )
    values = table.frame[name].map(middle_of).to_numpy(np.float64, na_value=np.nan)
    table.frame = table.frame.assign(**{name: without_codes(values, name, table.request)})
    table.faults.pop(name, None)


def read_as_dates(table: Table, name: str, *, surely: bool = True) -> bool:
    """Turn numbers into dates: of any kind if they `surely` are dates, else only YYYYMMDD."""
    if not table.is_numeric(name):
        return table.is_date(name)
    position, distinct = pd.factorize(table.frame[name].where(np.isfinite).to_numpy())
    if surely and distinct.size:
        dates = dates_from_numbers(distinct, name, table.notes)
    elif (dates := dates_from_digits(distinct, 8)) is not None:
        table.notes.append(f"Read {name!r} as dates written YYYYMMDD.")
    if dates is None:
        return False
    for length, period in ((4, "year"), (6, "month")):
        if dates_from_digits(distinct, length) is not None:
            table.periods[name] = period
    table.frame = table.frame.assign(**{name: np.append(dates, np.datetime64("NaT"))[position]})
    return True


def without_stray_spellings(column: pd.Series, notes: list[str]) -> pd.Series:
    """Merge a label into one that differs only in case, width or a full stop, if it is rare.

    Frequent spellings stay apart, since they may differ on purpose, as genotypes do.
    """
    counts = column.value_counts()
    usual: dict[str, str] = {}
    merged, apart = {}, []
    for label, count in counts.items():
        first = usual.setdefault(folded(label).rstrip("."), label)
        if first != label and count <= max(1, _STRAY_SHARE * counts[first]):
            merged[label] = first
        elif first != label:
            apart += [first, label]
    if apart:
        alike = listed(dict.fromkeys(apart))
        notes.append(f"Kept labels in {column.name!r} apart that differ only in form: {alike}.")
    if not merged:
        return column
    notes.append(f"Read {listed(merged)} in {column.name!r} as {listed(merged.values())}.")
    return column.map(lambda label: merged.get(label, label)).astype(object).astype("category")
