"""What a caller wants of a table, and the options that settle what a file leaves open."""

import codecs
import re
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cwb.arrays import as_list
from cwb.predictors.columns import find_columns, folded, positions_of
from cwb.predictors.dates import DATE_ORDERS
from cwb.predictors.numerals import any_number

_SEPARATOR_OF_WORD = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# Eurostat's first heading, as in `sex,age,geo\time`: the keys that share the first column, then a
# backslash and what the other columns' headings stand for.
COMPOUND_KEY = r"(?:\w+(?:,\w+)+\\\w+|\w+\\(?:time|TIME_PERIOD))"


Codes = str | float | Sequence[str | float] | None


@dataclass
class Request:
    """The columns to read, or all if none is named, and `read_table`'s options."""

    columns: Sequence[str] = ()
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    missing: Codes = None
    wide: bool = False
    # The predictors' names. With `wide`, one of them may name the column of stacked headings.
    predictors: Sequence[str] = ()
    # Columns of ids keep their cells as they are written, so that 007 is not 7.
    ids: Sequence[str] = ()
    # Labels that the caller filters on. Their rows are never dropped as summaries, even "Total".
    labels: Container[str] = ()
    # Says from its name and first cells whether to read a column that was not requested.
    may_help: Callable[[str, Sequence[object]], bool] = lambda name, cells: False
    # Whatever is skipped or assumed on the way is added here.
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.wide not in (None, False, True):
            raise ValueError(f"wide must be True or False; got {self.wide!r}.")
        if self.separator is not None:
            self.separator = _SEPARATOR_OF_WORD.get(self.separator, self.separator)
            if len(self.separator) != 1 or self.separator in '"\r\n':
                raise ValueError(
                    f"separator must be one character, or tab; got {self.separator!r}."
                )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise ValueError(f"date_order must be dmy, mdy or ymd; got {self.date_order!r}.")
        line = self.header_line
        if line is not None and (not isinstance(line, int | np.integer) or line < 1):
            raise ValueError(f"header_line counts from 1; got {line!r}.")
        if self.encoding is not None:
            try:
                self.encoding = codecs.lookup(self.encoding).name
                "".encode(self.encoding)
            except LookupError:
                raise ValueError(f"Unknown text encoding {self.encoding!r}.") from None

    def positions(
        self, names: Sequence[str], first_cells: Callable[[int], Sequence[object]] = lambda _: ()
    ) -> list[int]:
        """The ascending positions of the columns to read, given the first cells at each."""
        if self.wide or not self.columns or (names and re.fullmatch(COMPOUND_KEY, names[0])):
            return list(range(len(names)))
        wanted = find_columns(self.columns, names)
        return [p for p, n in enumerate(names) if p in wanted or self.may_help(n, first_cells(p))]

    def is_id(self, name: str) -> bool:
        return any(positions_of(wanted, [name]) for wanted in self.ids)

    @cached_property
    def missing_texts(self) -> frozenset[str]:
        """The user's missing-value codes, as folded text."""
        return frozenset(folded(code) for code in as_list(self.missing))

    @cached_property
    def missing_numbers(self) -> list[float] | None:
        """The user's numeric codes, or None if the usual ones are to be looked for."""
        numbers = [code for code in map(any_number, self.missing_texts) if not np.isnan(code)]
        wants_none = self.missing is not None and self.missing_texts <= {"none"}
        return numbers if numbers or wants_none else None
