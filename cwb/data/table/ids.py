"""Columns that say whose row each is. Ids that are written differently stay different."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from cwb.data.read.cells import distinct_cells
from cwb.data.read.missing import gaps, suspected_codes
from cwb.data.read.numbers import as_float64
from cwb.data.read.request import Request
from cwb.phrases import listed
from cwb.predictors import numerals
from cwb.predictors.columns import folded
from cwb.predictors.dates import looks_like_date, parse_dates

_WHOLE = re.compile(r"(?:0|-?[1-9][0-9]{0,999})(?:\.0)?")
_PADDED_OR_LONG = re.compile(r"[-+]?(?:0\d|\d{16})")


def read_ids(column: pd.Series, request: Request) -> pd.Categorical:
    """The column as categories, which are its distinct ids in ascending order."""
    name = str(column.name)
    if column.dtype.kind == "f":
        if np.spacing(column.abs().to_numpy(na_value=0).max()) > 1:
            raise ValueError(
                f"The ids in {name!r} are too long for the floating-point numbers that hold "
                "them, so different ids may have become equal. Store them as text or integers."
            )
        column = pd.Series(as_float64(column)).where(np.isfinite)
    position, _, texts = distinct_cells(column)
    blank, absent = gaps(texts, request)
    # A dash or an M is a gap among numbers and dates, but may be an id among words.
    are_values = [numerals.PLAIN.fullmatch(t) or looks_like_date(t) for t in texts[~absent]]
    present = set(texts[~absent if are_values and all(are_values) else ~blank])
    coded = request.missing_numbers or []
    present -= {*(f"{code:.15g}" for code in coded), *map(str, coded)}
    ordered = sorted(present, key=lambda text: (_natural_order(text), text))
    values = _typed(ordered, name, request)
    is_text = any(isinstance(value, str) for value in values[:1])
    order = np.arange(len(values)) if is_text else np.argsort(values)
    codes = pd.Index(ordered, dtype=object)[order].get_indexer(texts)
    return pd.Categorical.from_codes(codes[position], pd.Index(values[order], values.dtype))


def code_of(ids: pd.Series, text: str) -> int | None:
    """The code of the id spelt `text`; -2 if it is absent from whole-number ids; else None."""
    texts = list(map(str, ids.cat.categories.to_numpy()))
    if text in texts:
        return texts.index(text)
    return -2 if text.isdecimal() and all(map(str.isdecimal, texts)) else None


def spell_ids(ids: pd.DataFrame, row: int) -> str:
    """A row's ids for a message, as in ``school 'A7'``."""
    spelt = {name: str(column.iloc[row]).removesuffix(" 00:00:00") for name, column in ids.items()}
    return " and ".join(f"{name} {text!r}" for name, text in spelt.items())


def as_array(ids: pd.DataFrame) -> np.ndarray:
    """The id of each row, or a tuple of its ids."""
    if ids.shape[1] == 1:
        return ids.iloc[:, 0].to_numpy()
    return np.fromiter(zip(*(ids[name].tolist() for name in ids), strict=True), object)


def _natural_order(text: str) -> str:
    """A key in which runs of digits sort as numbers, so that S2 comes before S10."""
    return re.sub(r"0*([0-9]+)", lambda digits: f"\0{len(digits[1]):04}{digits[1]}", folded(text))


def _typed(texts: list[str], name: str, request: Request) -> np.ndarray:
    """The ids as numbers or dates where that keeps them all apart, and otherwise as text."""
    values = None
    if all(map(_WHOLE.fullmatch, texts)):
        whole = [int(text.removesuffix(".0")) for text in texts]
        values = np.array(whole, np.int64 if max(map(abs, whole), default=0) < 2**63 else object)
    elif all(numerals.PLAIN.fullmatch(text) and not _PADDED_OR_LONG.match(text) for text in texts):
        values = np.array(texts, np.float64)
    elif all(map(looks_like_date, texts)):
        try:
            dates = parse_dates(texts, request.date_order, name, [])
            values = None if np.isnat(dates).any() else dates
        except ValueError as error:
            request.notes.append(f"{error} Until that is settled, the ids are text.")
    keys = list(map(_natural_order, texts)) if values is None else values.tolist()
    spellings = Counter(keys)
    if alike := [text for text, key in zip(texts, keys, strict=True) if spellings[key] > 1]:
        request.notes.append(
            f"Kept ids in {name!r} apart that differ only in form: {listed(alike)}."
        )
    if values is None or alike:
        return np.array(texts, object)
    if values.dtype.kind in "if" and request.missing_numbers is None:
        request.notes += [
            f"Kept {code:.15g} in {name!r} as an id. If it means missing, pass "
            f"missing={code:.15g} (--missing {code:.15g})."
            for code in suspected_codes(values.astype(np.float64))[0]
        ]
    return values
