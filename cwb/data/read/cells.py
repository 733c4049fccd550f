"""From a column's cells to numbers, dates or labels."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Number

import numpy as np
import pandas as pd

from cwb.data.read import numbers, periods
from cwb.data.read.options import ReadOptions
from cwb.phrases import counted, listed
from cwb.predictors import numerals
from cwb.predictors.columns import find_columns, folded, positions_of, tidy
from cwb.predictors.dates import looks_like_date, parse_dates

_CELLS_TO_JUDGE_BY = 200
_FRACTION = re.compile(r"\d[.,]\d")
_PERIOD_OF_FREQUENCY = {"Y": "year", "Q": "quarter", "M": "month", "W": "week"}


@dataclass
class Table:
    """Columns under their tidied names. The index says where each row is in its source."""

    frame: pd.DataFrame
    row_word: str = "row"
    separator: str | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    # The decimal marks that some cell of the source, in any column, proves to be in use.
    decimal_marks: set[str] = field(default_factory=set)
    # Why a column that holds numbers or dates had to stay text.
    faults: dict[str, ValueError] = field(default_factory=dict)
    styles: dict[str, numbers.Style] = field(default_factory=dict)
    # For a column of dates that are written as years, quarters or the like: which period that is.
    periods: dict[str, str | None] = field(default_factory=dict)
    # Rows that were left out though they may be data.
    losses: list[str] = field(default_factory=list)

    def with_decimal_marks(self) -> "Table":
        cells = self.frame.head(50).select_dtypes(["object", "string"]).to_numpy(object).ravel()
        texts = (cell for cell in cells if isinstance(cell, str))
        return replace(self, decimal_marks=set(numerals.evidence_of_decimal(texts)))


@dataclass(frozen=True)
class Amount:
    """A spreadsheet's number that is shown with a percent or currency sign, at the scale shown."""

    value: float
    unit: str

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        return f"{self.value:.15g}{self.unit}"


def convert(
    table: Table, wanted: Sequence[str], notes: list[str], responses: Sequence[str] = ()
) -> None:
    """Keep the `wanted` columns, or all, each as float64, datetime64 or a category of labels."""
    converted = {}
    for name, column in table.frame.iloc[:, find_columns(wanted, list(table.frame))].items():
        if isinstance(column.dtype, pd.PeriodDtype):
            table.periods[name] = _PERIOD_OF_FREQUENCY.get(column.array.freqstr.partition("-")[0])
            values = column.array.asfreq("us", "start").asi8.view("datetime64[us]")
        elif isinstance(column.dtype, pd.DatetimeTZDtype | np.dtypes.DateTime64DType):
            values = column.dt.tz_localize(None).to_numpy("datetime64[us]")
        elif column.dtype.kind in "iuf":
            values = numbers.as_float64(column)
        else:
            is_response = any(positions_of(response, [name]) for response in responses)
            values = _from_cells(column, table, notes, is_response=is_response)
        if values.dtype == np.float64:
            values = numbers.without_codes(values, name, table.options, notes)
        converted[name] = values
    table.frame = pd.DataFrame(converted, index=table.frame.index, copy=False)


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position among the distinct cells, those cells, and their texts."""
    try:
        position, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"Column {column.name!r} holds lists or records, not single values."
        ) from None
    cells = np.fromiter([*distinct.tolist(), ""], object)  # An absent cell has position -1.
    return position, cells, np.array([*map(_text, cells)], dtype=object)


def gaps(texts: np.ndarray, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Which texts mean missing in any column, and which do among numbers or dates."""
    keys = [text.lower() if text.isascii() else folded(text) for text in texts]
    blank = np.array([key in numerals.BLANKS or key in options.missing_texts for key in keys])
    return blank, blank | [numerals.unmarked(key) in numerals.BLANKS_AMONG_VALUES for key in keys]


def _from_cells(
    column: pd.Series, table: Table, notes: list[str], *, is_response: bool
) -> np.ndarray | pd.Categorical:
    """Interpret each distinct cell once."""
    name, (position, cells, texts) = str(column.name), distinct_cells(column)
    blank, absent = gaps(texts, table.options)
    if blank.all():
        return np.full(len(column), np.nan)
    # A frame's categorical column is labels by its author's choice, even if they are numerals.
    kind = None if isinstance(column.dtype, pd.CategoricalDtype) else _kind(texts[~absent])
    if kind and not (kind == "date" and periods.are_classes(texts, is_response=is_response)):
        # What was assumed in reading the values is moot if the column stays text.
        remarks: list[str] = []
        rows = (np.cumsum(~absent) - 1)[position[~absent[position]]]
        try:
            read = _values(kind, cells[~absent], rows, name, table, remarks)
            values = np.full(texts.size, None, read.dtype)
            values[~absent] = read
            if (unread := (pd.isna(values) & ~absent)[position]).any():
                raise numbers.UnreadError(
                    f"Column {name!r} has {counted(int(unread.sum()), 'value')} that cannot be "
                    f"read as a {kind}, the first being {texts[position[unread.argmax()]]!r} in "
                    f"{table.row_word} {column.index[unread.argmax()]}. Correct them, or list them "
                    "in missing= (--missing) to drop them."
                )
        except numbers.UnreadError as error:
            table.faults[name] = error
        else:
            notes += remarks
            if count := int((absent & ~blank)[position].sum()):
                signs = listed(texts[absent & ~blank])
                notes.append(f"Took {signs} in {name!r} as missing ({counted(count, 'row')}).")
            return values[position]
    texts[blank] = None
    return pd.Categorical(texts)[position]


def _kind(texts: np.ndarray) -> str | None:
    """What at least half of the cells are: "number", "date", or neither."""
    probe = texts[:: 1 + texts.size // _CELLS_TO_JUDGE_BY].tolist()
    # Where whole numbers never go without a mark, it belongs to a label, as in a hotel's 4*.
    if any(_FRACTION.search(t) or numerals.decimal_marks(t) or looks_like_date(t) for t in probe):
        probe = list(map(numerals.unmarked, probe))
    as_numbers = sum(bool(numerals.decimal_marks(text)) for text in probe)
    as_dates = sum(looks_like_date(text) or periods.is_period(text) for text in probe)
    if not probe or 2 * max(as_numbers, as_dates) < len(probe):
        return None
    return "number" if as_numbers >= as_dates else "date"


def _values(
    kind: str, cells: np.ndarray, rows: np.ndarray, name: str, table: Table, notes: list[str]
) -> np.ndarray:
    """The number or date in each distinct cell, or NaN. `rows` has each row's cell, in order."""
    options, texts = table.options, np.array([*map(_text, cells)], dtype=object)
    bare = np.array([*map(numerals.unmarked, texts)], dtype=object)
    if (respelt := bare != texts).any():
        notes.append(f"Ignored the footnote marks in {name!r}, as on {listed(texts[respelt], 3)}.")
    if kind == "date":
        dates, table.periods[name] = periods.as_dates(list(bare), options.date_order, name, notes)
        mark, values = ".", parse_dates(dates, options.date_order, name, notes)
        respelt = np.array(dates, dtype=object) != texts
    else:
        typed = np.array([isinstance(c, Number | Amount) and type(c) is not bool for c in cells])
        hints = table.decimal_marks, table.separator
        mark = options.decimal or numbers.decimal_mark(bare[~typed], name, notes, *hints)
        values = np.empty(texts.size)
        values[typed] = [float(cell) for cell in cells[typed]]
        values[~typed] = [numerals.number(text, mark) for text in bare[~typed]]
        if signed := numbers.marked_by_signs(bare, values, rows, name, notes):
            values[list(signed)], respelt[list(signed)] = list(signed.values()), True
        if not np.isnan(values).any():
            numbers.check_units(bare, values, name, notes)
    spellings = dict(zip(texts[respelt], values[respelt], strict=True))
    table.styles[name] = numbers.Style(mark, numbers.signs(bare), spellings)
    return values


def _text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return str(cell).removesuffix(".0") if isinstance(cell, float) else tidy(cell)
