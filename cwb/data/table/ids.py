"""Columns that say whose row each is. Ids that are written differently stay different."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cwb.data.read.cells import distinct_cells, gaps
from cwb.data.read.numbers import as_float64
from cwb.data.read.options import ReadOptions
from cwb.phrases import listed
from cwb.predictors import numerals
from cwb.predictors.columns import folded
from cwb.predictors.dates import looks_like_date, parse_dates

_WHOLE = re.compile(r"(?:0|-?[1-9][0-9]{0,999})(?:\.0)?")
_PADDED_OR_LONG = re.compile(r"[-+]?(?:0\d|\d{16})")


@dataclass(frozen=True)
class Ids:
    """A column's distinct ids in ascending order, and each row's place there or -1 if missing."""

    name: str
    values: np.ndarray
    codes: np.ndarray

    @classmethod
    def read(cls, column: pd.Series, options: ReadOptions, notes: list[str]) -> "Ids":
        name = str(column.name)
        if column.dtype.kind == "f":
            if np.spacing(column.abs().to_numpy(na_value=0).max()) > 1:
                raise ValueError(
                    f"The ids in {name!r} are too long for the floating-point numbers that hold "
                    "them, so different ids may have become equal. Store them as text or integers."
                )
            column = pd.Series(as_float64(column)).where(np.isfinite)
        position, _, texts = distinct_cells(column)
        blank, absent = gaps(texts, options)
        # A dash or an M is a gap among numbers and dates, but may be an id among words.
        are_values = [numerals.PLAIN.fullmatch(t) or looks_like_date(t) for t in texts[~absent]]
        present = set(texts[~absent if are_values and all(are_values) else ~blank])
        coded = options.missing_numbers or []
        present -= {*(f"{code:.15g}" for code in coded), *map(str, coded)}
        ordered = sorted(present, key=lambda text: (_natural_order(text), text))
        values = _typed(ordered, name, options, notes)
        is_text = any(isinstance(value, str) for value in values[:1])
        order = np.arange(len(values)) if is_text else np.argsort(values)
        codes = pd.Index(ordered, dtype=object)[order].get_indexer(texts)
        return cls(name, values[order], codes[position])

    def at(self, rows: np.ndarray) -> "Ids":
        return Ids(self.name, self.values, self.codes[rows])

    def shown(self, row: int) -> str:
        value = self.values[self.codes[row]]
        return str(np.datetime_as_string(value, "auto") if self.values.dtype.kind == "M" else value)

    def code_of(self, text: str) -> int | None:
        """The place of the id written so; -2 for a whole number that is no id; otherwise None."""
        texts = list(map(str, self.values))
        if text in texts:
            return texts.index(text)
        return -2 if text.isdecimal() and all(map(str.isdecimal, texts)) else None


def group_ids(ids: Sequence[Ids], rows: np.ndarray) -> np.ndarray:
    """The id of each of these rows, or a tuple of its ids."""
    columns = [each.values[each.codes[rows]] for each in ids]
    if len(columns) == 1:
        return columns[0]
    cells = (pd.Series(column, dtype=column.dtype).tolist() for column in columns)
    return np.fromiter(zip(*cells, strict=True), object, len(rows))


def _natural_order(text: str) -> str:
    """A key in which runs of digits sort as numbers, so that S2 comes before S10."""
    return re.sub(r"0*([0-9]+)", lambda digits: f"\0{len(digits[1]):04}{digits[1]}", folded(text))


def _typed(texts: list[str], name: str, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """The ids as numbers or dates where that keeps them all apart, and otherwise as text."""
    values = None
    if all(map(_WHOLE.fullmatch, texts)):
        whole = [int(text.removesuffix(".0")) for text in texts]
        values = np.array(whole, np.int64 if max(map(abs, whole), default=0) < 2**63 else object)
    elif all(numerals.PLAIN.fullmatch(text) and not _PADDED_OR_LONG.match(text) for text in texts):
        values = np.array(texts, np.float64)
    elif all(map(looks_like_date, texts)):
        try:
            dates = parse_dates(texts, options.date_order, name, [])
            values = None if np.isnat(dates).any() else dates
        except ValueError as error:
            notes.append(f"{error} Until that is settled, the ids are text.")
    keys = list(map(_natural_order, texts)) if values is None else values.tolist()
    spellings = Counter(keys)
    if alike := [text for text, key in zip(texts, keys, strict=True) if spellings[key] > 1]:
        notes.append(f"Kept ids in {name!r} apart that differ only in form: {listed(alike)}.")
    if values is None or alike:
        return np.array(texts, object)
    if values.dtype.kind in "if" and options.missing_numbers is None:
        notes += [
            f"Kept {code:.15g} in {name!r} as an id. If it means missing, pass "
            f"missing={code:.15g} (--missing {code:.15g})."
            for code in numerals.suspected_codes(values.astype(np.float64))[0]
        ]
    return values
