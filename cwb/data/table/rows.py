"""The rows of a table that take part in a fit, with an account of those that do not."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cwb.data.read.cells import Table
from cwb.data.read.classes import Classes, parse_classes
from cwb.data.read.numbers import without_codes
from cwb.data.read.summaries import is_total
from cwb.data.table.ids import Ids
from cwb.phrases import counted, listed
from cwb.predictors import numerals
from cwb.predictors.columns import find_column, folded
from cwb.predictors.dates import dates_from_digits, dates_from_numbers

_STRAY_SHARE = 0.1
_TIME = re.compile(r"(?<![\d,.])(?:1[89]|20)\d\d(?!\d)|(?<![a-z])q[1-4]\W+\d\d$", re.IGNORECASE)


class Rows:
    """Typed columns that lose rows as filters apply. Every loss is noted."""

    def __init__(self, table: Table, notes: list[str]) -> None:
        self.table, self.notes = table, notes
        self.row_word, self.losses = table.row_word, table.losses
        # The table gives up its frame, so that the rows that are dropped leave the memory.
        self.frame, table.frame = table.frame, pd.DataFrame()
        # Where each remaining row was at first. A frame's own index may repeat.
        self.positions = np.arange(len(self.frame), dtype=np.min_scalar_type(len(self.frame)))
        for name, column in self.frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                self.frame[name] = _without_stray_spellings(column, notes)

    def name(self, wanted: str) -> str:
        """The column's name as the table spells it."""
        names = list(self.frame.columns)
        return names[find_column(wanted, names)]

    def require_readable(self, names: list[str]) -> None:
        """Refuse columns of numbers or dates that stray text has turned into labels."""
        for name in names:
            if name in self.table.faults:
                raise self.table.faults[name]

    def classes(self, name: str) -> Classes | None:
        """The classes that the labels in a column's remaining rows name, apart from totals."""
        if not isinstance(self.frame[name].dtype, pd.CategoricalDtype):
            return None
        labels = [
            label
            for label in self.frame[name].dropna().unique()
            if not is_total(label) and folded(label) not in numerals.BLANKS_AMONG_VALUES
        ]
        return parse_classes(labels, name, self.table, self.notes)

    def read_as_numbers(self, name: str) -> None:
        """Turn a column of classes into their middles, and leave any other as it is."""
        if (classes := self.classes(name)) is None:
            return
        totals = [label for label in self.frame[name].cat.categories if is_total(label)]
        self.keep(~self.frame[name].isin(totals).to_numpy(), f"with a total in {name!r}")
        middle_of = pd.Series(classes.middles, classes.labels)
        if spelt := [label for label in classes.labels if not numerals.PLAIN.fullmatch(label)]:
            ends = dict.fromkeys([*spelt[:2], spelt[-1]])
            self.notes.append(
                f"Read the labels in {name!r} as numbers, a class as its middle and an open one as "
                f"its bound: {', '.join(f'{end!r} is {middle_of[end]:.10g}' for end in ends)}."
            )
        if overlap := classes.overlap():
            self.notes.append(
                f"The classes {overlap[0]!r} and {overlap[1]!r} in {name!r} overlap. If one sums "
                "up others, leave it out with where= (--where)."
            )
        values = self.frame[name].map(middle_of).to_numpy(np.float64, na_value=np.nan)
        values = without_codes(values, name, self.table.options, self.notes)
        self.frame = self.frame.assign(**{name: values})
        self.table.faults.pop(name, None)

    def note_unread_times(self, name: str) -> None:
        """Point out labels such as FY2020, which look ordered but are not."""
        labels = getattr(self.frame[name].dtype, "categories", [])
        if len(labels) and all(map(_TIME.search, labels)):
            self.notes.append(
                f"Took {listed(labels, 3)} in {name!r} as labels with no order. If they are times, "
                "write them as years, dates or periods: 2020, 2020-06-15, 2020Q1."
            )

    def keep(self, passing: np.ndarray, reason: str) -> None:
        """Drop the other rows, which `reason` describes."""
        if not passing.any():
            losses = [*self.losses, f"{counted(passing.size, 'row')} {reason}"]
            raise ValueError(f"No rows are left after dropping {' and '.join(losses)}.")
        if not passing.all():
            self.losses.append(f"{counted(int((~passing).sum()), 'row')} {reason}")
            self.notes.append(f"Dropped {self.losses[-1]}.")
            self.frame, self.positions = self.frame[passing], self.positions[passing]

    def drop_missing(self, names: list[str], ids: Sequence[Ids] = ()) -> None:
        present = {each.name: each.codes[self.positions] >= 0 for each in ids}
        for name in names:
            is_known = np.isfinite if self.is_numeric(name) else pd.notna
            present[name] = is_known(self.frame[name]).to_numpy() & present.get(name, True)
        counts = ", ".join(f"{name}: {(~p).sum():,}" for name, p in present.items() if not p.all())
        infinite = any(np.isinf(self.frame[name]).any() for name in names if self.is_numeric(name))
        kind = "missing or infinite" if infinite else "missing"
        self.keep(np.all([*present.values()], axis=0), f"with {kind} values ({counts})")

    def is_numeric(self, name: str) -> bool:
        return self.frame[name].dtype.kind == "f"

    def is_date(self, name: str) -> bool:
        return self.frame[name].dtype.kind == "M"

    def examples(self, name: str) -> str:
        return listed(self.frame[name].dropna().unique()[:3]) or "nothing"

    def read_as_dates(self, name: str, *, surely: bool = True) -> bool:
        """Turn numbers into dates: of any kind if they `surely` are dates, else only YYYYMMDD."""
        if not self.is_numeric(name):
            return self.is_date(name)
        position, distinct = pd.factorize(self.frame[name].where(np.isfinite).to_numpy())
        if surely and distinct.size:
            dates = dates_from_numbers(distinct, name, self.notes)
        elif (dates := dates_from_digits(distinct, 8)) is not None:
            self.notes.append(f"Read {name!r} as dates written YYYYMMDD.")
        if dates is None:
            return False
        for length, period in ((4, "year"), (6, "month")):
            if dates_from_digits(distinct, length) is not None:
                self.table.periods[name] = period
        self.frame = self.frame.assign(**{name: np.append(dates, np.datetime64("NaT"))[position]})
        return True


def _without_stray_spellings(column: pd.Series, notes: list[str]) -> pd.Series:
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
