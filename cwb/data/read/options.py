"""The options that settle what a file leaves open."""

import codecs
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from cwb.arrays import as_list
from cwb.predictors.columns import folded, suggestion
from cwb.predictors.dates import DATE_ORDERS

_SEPARATOR_OF_WORD = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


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
    # A row with a label that the user's conditions name is theirs to keep or drop.
    labels_named: frozenset[str] = field(default=frozenset(), init=False)
    # In these columns 1900-1909 is a class, and not a time.
    responses: tuple[str, ...] = field(default=(), init=False)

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
        known = [each.name for each in fields(cls) if each.init]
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
        numbers = []
        for text in self.missing_texts:
            try:
                numbers.append(float(text.replace(",", ".")))
            except ValueError:
                continue
        wants_none = self.missing is not None and self.missing_texts <= {"none"}
        return numbers if numbers or wants_none else None
