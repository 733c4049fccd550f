"""Columns that say whose row each is. Ids that are written differently stay different."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cwb.data.read.options import ReadOptions
from cwb.phrases import listed
from cwb.predictors import numerals
from cwb.predictors.columns import folded, tidy
from cwb.predictors.dates import looks_like_date, parse_dates

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,999})(?:\.0)?")
_DIGITS = re.compile(r"([0-9]+)")


@dataclass(frozen=True)
class Ids:
    """A column's distinct ids in ascending order, and each row's place there or -1 if missing."""

    name: str
    values: np.ndarray
    codes: np.ndarray

    @classmethod
    def read(cls, column: pd.Series, options: ReadOptions, notes: list[str]) -> "Ids":
        name = str(column.name)
        try:
            position, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):
            raise ValueError(
                f"Column {name!r} holds lists or records, not single values."
            ) from None
        cells = distinct.to_numpy()
        texts = [_text(cell, name) for cell in (distinct if cells.dtype.kind == "M" else cells)]
        absent = _absent(texts, options)
        present = sorted(set(texts) - absent, key=_natural_order)
        values = _typed(present, name, options, notes)
        order = np.arange(len(present)) if _is_text(values) else np.argsort(values, kind="stable")
        code_of = {present[each]: code for code, each in enumerate(order)}
        codes = np.array([*(code_of.get(text, -1) for text in texts), -1])
        return cls(name, values[order], codes[position])

    def at(self, rows: np.ndarray) -> "Ids":
        return Ids(self.name, self.values, self.codes[rows])

    def shown(self, row: int) -> str:
        value = self.values[self.codes[row]]
        if isinstance(value, np.datetime64):
            return str(np.datetime_as_string(value, "auto"))
        return str(value)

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


def _text(cell: Any, name: str) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, float | np.floating):
        if not np.isfinite(cell):
            return ""
        if np.spacing(np.abs(cell)) > 1:
            raise ValueError(
                f"The ids in {name!r}, such as {cell:.0f}, are too long for the floating-point "
                "numbers that hold them, so different ids may have become equal. Store them as "
                "text or as integers."
            )
        return str(int(cell)) if cell == int(cell) else str(cell)
    return tidy(cell)


def _absent(texts: Sequence[str], options: ReadOptions) -> set[str]:
    """The texts that mean missing."""
    keys = {text: text.lower() if text.isascii() else folded(text) for text in texts}
    codes = {f"{code:.15g}" for code in options.missing_numbers or []}
    blanks = numerals.BLANKS | options.missing_texts | codes | {f"{code}.0" for code in codes}
    # A dash or an M is a gap among numbers and dates, but may be an id among words.
    gaps = blanks | numerals.BLANKS_AMONG_VALUES
    others = [text for text, key in keys.items() if key not in gaps]
    if others and all(numerals.PLAIN.fullmatch(t) or looks_like_date(t) for t in others):
        return set(texts).difference(others)
    return {text for text, key in keys.items() if key in blanks}


def _natural_order(text: str) -> tuple[list[Any], str]:
    """Runs of digits count as numbers, so that S2 comes before S10."""
    parts: list[Any] = _DIGITS.split(folded(text))
    parts[1::2] = [(len(digits.lstrip("0")), digits.lstrip("0")) for digits in parts[1::2]]
    return parts, text


def _is_text(values: np.ndarray) -> bool:
    return not values.size or isinstance(values[0], str)


def _typed(texts: list[str], name: str, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """The ids as numbers or dates where that keeps them all apart, and otherwise as text."""
    values = _numbers(texts)
    if values is None and all(map(looks_like_date, texts)):
        values = _dates(texts, name, options, notes)
    if values is None or len(set(values.tolist())) < len(texts):
        _note_alike(texts, values, name, notes)
        return np.array(texts, object)
    if values.dtype.kind in "if" and values.size and options.missing_numbers is None:
        for code in numerals.suspected_codes(values.astype(np.float64))[0]:
            notes.append(
                f"Kept {code:.7g} in {name!r} as an id. If it means missing, pass "
                f"missing={code:.7g} (--missing {code:.7g})."
            )
    return values


def _numbers(texts: list[str]) -> np.ndarray | None:
    whole = [_WHOLE.fullmatch(text) for text in texts]
    numbers = [int(found[1]) for found in whole if found]
    if len(numbers) == len(texts):
        return np.array(numbers, np.int64 if max(map(abs, numbers), default=0) < 2**63 else object)
    is_padded = (re.match(r"[-+]?0\d", text) for text in texts)
    if all(map(numerals.PLAIN.fullmatch, texts)) and not any(is_padded):
        values = np.array([*map(float, texts)])
        return values if np.abs(values).max() < 2**53 else None
    return None


def _dates(
    texts: list[str], name: str, options: ReadOptions, notes: list[str]
) -> np.ndarray | None:
    try:
        dates = parse_dates(texts, options.date_order, name, [])
    except ValueError:
        notes.append(
            f"Took {listed(texts, 3)} in {name!r} as text. If they are dates, date_order= "
            "(--date-order) puts them in order of time."
        )
        return None
    return None if np.isnat(dates).any() else dates


def _note_alike(texts: list[str], values: np.ndarray | None, name: str, notes: list[str]) -> None:
    keys = [str(_natural_order(text)[0]) for text in texts] if values is None else values
    spellings: dict[Any, list[str]] = {}
    for key, text in zip(keys, texts, strict=True):
        spellings.setdefault(key, []).append(text)
    if alike := [text for each in spellings.values() if len(each) > 1 for text in each]:
        notes.append(f"Kept ids in {name!r} apart that differ only in form: {listed(alike)}.")
