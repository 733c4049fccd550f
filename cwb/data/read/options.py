"""What a caller wants of a table, and the options that settle what a file leaves open."""

import codecs
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from cwb.arrays import as_list
from cwb.predictors.columns import find_columns, folded, positions_of, suggestion
from cwb.predictors.dates import DATE_ORDERS
from cwb.predictors.numerals import any_number

_SEPARATOR_OF_WORD = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# Eurostat's first heading names the keys that share its column, then what the other headings are.
COMPOUND_KEY = r"(?:\w+(?:,\w+)+\\\w+|\w+\\(?:time|TIME_PERIOD))"


@dataclass(frozen=True)
class Request:
    """The columns to read, or all if none is named."""

    columns: Sequence[str] = ()
    # A wide table's headings may take the name of a predictor.
    predictors: Sequence[str] = ()
    # Columns of ids keep their cells as they are written, so that 007 is not 7.
    ids: Sequence[str] = ()
    # A row with one of these labels is the caller's to keep or drop, even if it says Total.
    labels: frozenset[str] = frozenset()
    # Whether a column of this name is worth reading as well.
    may_help: Callable[[str], bool] = lambda name: False

    def positions(self, names: Sequence[str]) -> list[int]:
        """The ascending positions of the columns to read."""
        wanted = () if names and re.fullmatch(COMPOUND_KEY, names[0]) else self.columns
        helpful = (position for position, name in enumerate(names) if self.may_help(name))
        return sorted({*find_columns(wanted, names), *helpful})

    def is_id(self, name: str) -> bool:
        return any(positions_of(wanted, [name]) for wanted in self.ids)

    def is_optional(self, name: str) -> bool:
        is_wanted = any(positions_of(wanted, [name]) for wanted in self.columns or [name])
        return self.may_help(name) and not is_wanted


@dataclass
class ReadOptions:
    """`read_table`'s options, checked. None means that the file decides."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    missing: Any = None
    wide: bool = False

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

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "ReadOptions":
        known = [each.name for each in fields(cls)]
        for name in keywords:
            if name not in known:
                hint = suggestion(name, known, "options for reading")
                raise TypeError(f"Unknown option {name!r}. {hint}")
        return cls(**keywords)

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
