"""From a column's cells to numbers, dates or labels."""

import datetime
import re
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from cwb.data.read import numbers, periods
from cwb.data.read.options import ReadOptions
from cwb.phrases import counted, listed
from cwb.predictors import numerals
from cwb.predictors.columns import folded, positions_of, tidy
from cwb.predictors.dates import looks_like_date, parse_dates

_CELLS_TO_JUDGE_BY = 200
_FRACTION = re.compile(r"\d[.,]\d")


@dataclass
class Table:
    """Columns under their tidied names. The index says where each row is in its source."""

    frame: pd.DataFrame
    row_word: str = "row"
    # Decimal marks that some cell of the source, in any column, proves to be in use.
    decimal_hints: set[str] = field(default_factory=set)
    # Why a column that holds numbers or dates had to stay text.
    faults: dict[str, ValueError] = field(default_factory=dict)
    # What a column's marked numbers and periods were read as, for conditions that quote them.
    spellings: dict[str, dict[str, Any]] = field(default_factory=dict)
    styles: dict[str, numbers.Style] = field(default_factory=dict)
    # Rows that were left out though they may be data.
    losses: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Amount:
    """A spreadsheet's number that is shown with a percent or currency sign, at the scale shown."""

    value: float
    unit: str

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        return f"{self.value:.15g}{self.unit}"


def convert(table: Table, options: ReadOptions, notes: list[str]) -> Table:
    """Give every column its type: float64, datetime64, or a category of labels."""
    converted = {}
    for name, column in table.frame.items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_localize(None)
        elif isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        if column.dtype.kind in "iuf":
            values = column.to_numpy(np.float64, na_value=np.nan)
            if column.dtype.kind == "f" and (size := getattr(column.dtype, "itemsize", 8)) < 8:
                values = numbers.widened(values, np.dtype(f"f{size}"))
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind == "M":
            values = column.to_numpy("datetime64[us]")
        else:
            values = _from_cells(column, table, options, notes)
        if values.dtype == np.float64:
            values = numbers.without_codes(values, name, options, notes)
        converted[name] = values
    table.frame = pd.DataFrame(converted, index=table.frame.index, copy=False)
    return table


def _from_cells(
    column: pd.Series, table: Table, options: ReadOptions, notes: list[str]
) -> np.ndarray | pd.Categorical:
    """Interpret each distinct cell once."""
    name = str(column.name)
    try:
        position, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(f"Column {name!r} holds lists or records, not single values.") from None
    cells = np.fromiter([*distinct.tolist(), ""], object)  # An absent cell has position -1.
    texts = np.array([*map(_text, cells)], dtype=object)
    keys = [text.lower() if text.isascii() else folded(text) for text in texts]
    blank = np.array([key in numerals.BLANKS or key in options.missing_texts for key in keys])
    absent = blank | [numerals.unmarked(key) in numerals.BLANKS_AMONG_VALUES for key in keys]
    if blank.all():
        return np.full(len(column), np.nan)

    # A frame's categorical column is labels by its author's choice, even if they are numerals.
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    kind = None if is_declared else _kind(texts[~absent])
    is_response = any(positions_of(each, [name]) for each in options.responses)
    if kind and not (kind == "date" and periods.are_classes(texts, is_response=is_response)):
        remarks: list[str] = []
        rows = (np.cumsum(~absent) - 1)[position[~absent[position]]]
        try:
            read = _values(
                kind, cells[~absent], texts[~absent], rows, name, table, options, remarks
            )
        except (periods.UnsettledError, numbers.MixedUnitsError) as error:
            table.faults[name] = error
        else:
            values = np.full(texts.size, None, read.dtype)
            values[~absent] = read
            unread = (pd.isna(values) & ~absent)[position]
            if not unread.any():
                notes += remarks
                if assumed := int((absent & ~blank)[position].sum()):
                    spellings = listed(texts[absent & ~blank])
                    notes.append(
                        f"Took {spellings} in {name!r} as missing ({counted(assumed, 'row')})."
                    )
                return values[position]
            row = unread.argmax()
            table.faults[name] = ValueError(
                f"Column {name!r} has {counted(int(unread.sum()), 'value')} that cannot be read as "
                f"a {kind}, the first being {texts[position[row]]!r} in {table.row_word} "
                f"{column.index[row]}. Correct them, or list them in missing= (--missing) to drop "
                "them."
            )
    texts[blank] = None
    label_position, labels = pd.factorize(texts, sort=True)
    return pd.Categorical.from_codes(label_position[position], labels)


def _kind(texts: np.ndarray) -> str | None:
    """What at least half of the cells are: "number", "date", or neither."""
    probe = texts[:: 1 + texts.size // _CELLS_TO_JUDGE_BY].tolist()
    # Where whole numbers never go without one, a mark belongs to a label, as in a hotel's 4*.
    if any(_FRACTION.search(t) or numerals.decimal_marks(t) or looks_like_date(t) for t in probe):
        probe = list(map(numerals.unmarked, probe))
    as_numbers = sum(bool(numerals.decimal_marks(text)) for text in probe)
    as_dates = sum(looks_like_date(text) or periods.is_period(text) for text in probe)
    if not probe or 2 * max(as_numbers, as_dates) < len(probe):
        return None
    return "number" if as_numbers >= as_dates else "date"


def _values(
    kind: str,
    cells: np.ndarray,
    texts: np.ndarray,
    rows: np.ndarray,
    name: str,
    table: Table,
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    """The number or date in each of a column's distinct cells, where it holds one."""
    bare = np.array([*map(numerals.unmarked, texts)], dtype=object)
    respelt = bare != texts
    if respelt.any():
        notes.append(f"Ignored the footnote marks in {name!r}, as on {listed(texts[respelt], 3)}.")
    if kind == "date":
        dates = periods.as_dates(bare.tolist(), options.date_order, name, notes)
        values = parse_dates(dates, options.date_order, name, notes)
        respelt = np.array(dates, dtype=object) != texts
    else:
        values = np.empty(texts.size)
        typed = np.array([*map(_is_number, cells)])
        values[typed] = [float(cell) for cell in cells[typed]]
        spelt = bare[~typed]
        mark = options.decimal or numbers.decimal_mark(spelt, name, table.decimal_hints, notes)
        values[~typed] = numbers.read_numbers(spelt, mark)
        table.styles[name] = numbers.Style(mark, numbers.signs(bare))
        if signed := numbers.marked_by_signs(bare, values, rows, name, notes):
            values[list(signed)], respelt[list(signed)] = list(signed.values()), True
        if not np.isnan(values).any():
            numbers.check_units(bare, values, name, notes)
    if not pd.isna(values).any():
        table.spellings[name] = dict(zip(texts[respelt], values[respelt], strict=True))
    return values


def _is_number(cell: object) -> bool:
    return not isinstance(cell, str | bool) and isinstance(cell, Number | Amount)


def _text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return tidy(cell)
