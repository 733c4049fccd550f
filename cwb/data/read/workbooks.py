"""xlsx workbooks: the sheet that holds the table, and its cells as they are shown."""

import itertools
import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from cwb.data.read.cells import Amount, Table
from cwb.data.read.frames import extra, typed_table
from cwb.data.read.layout import ROWS_TO_INSPECT, find_header, is_blank, is_value
from cwb.data.read.options import ReadOptions
from cwb.data.read.summaries import Summaries
from cwb.phrases import listed
from cwb.predictors import numerals
from cwb.predictors.columns import find_columns, matches, suggestion, tidy

_ROWS_TO_PEEK = 100
# In a number format, a percent sign that is quoted or escaped does not scale.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')


def read_workbook(
    path: Path, wanted: Sequence[str], options: ReadOptions, notes: list[str]
) -> Table:
    """Read one sheet of an xlsx workbook, with the sheet's row numbers as the index."""
    cells = _sheet_cells(path, options.sheet, wanted, notes)
    rows = [[tidy(cell) for cell in row] for row in cells.to_numpy(object)]
    top = rows[: ROWS_TO_INSPECT + (options.header_line or 0)]
    header = find_header(top, cells.shape[1], wanted, options, notes)
    body = [index for index in range(header.first_data_row, len(rows)) if not is_blank(rows[index])]
    if not body:
        raise ValueError("The sheet has column names but no rows of data.")
    summaries = Summaries(
        header, [rows[index] for index in body[:ROWS_TO_INSPECT]], options.labels_named
    )
    for index in body:
        summaries.see(index, rows[index])
    cells = cells.loc[body].drop(summaries.rows("row", 1, notes))
    summaries.note_kept(header.names, find_columns(wanted, header.names), notes)
    cells.index += 1
    used = [bool(name) or (cells[column] != "").any() for column, name in enumerate(header.names)]
    table = typed_table(cells.set_axis(header.names, axis="columns").loc[:, used], wanted)
    table.losses = summaries.losses
    return table


def _sheet_cells(
    path: Path, sheet: str | int | None, wanted: Sequence[str], notes: list[str]
) -> pd.DataFrame:
    """Every cell of the sheet asked for, or of the first that holds the table."""
    extra("openpyxl", "excel")
    damaged = "The file is not a readable xlsx workbook ({}). Save it again."
    # openpyxl lets through whatever its XML and zip readers raise on a damaged file.
    with path.open("rb") as file:
        try:
            book = pd.ExcelFile(file, engine="openpyxl").book
        except ImportError as error:
            raise ImportError(f"{error} Run: pip install --upgrade openpyxl") from None
        except Exception as error:
            raise ValueError(damaged.format(error)) from error
        names = [each.title for each in book.worksheets]
        if sheet is not None:
            names = [_sheet_named(sheet, names)]
        try:
            name = max(names, key=lambda name: _sheet_rank(book[name], wanted))
            cells = _cells(book[name], None)
        except Exception as error:
            raise ValueError(damaged.format(error)) from error
    if cells.empty:
        raise ValueError("The workbook is empty." if sheet is None else f"Sheet {name!r} is empty.")
    if len(names) > 1:
        which = "sheet" if book[name].sheet_state == "visible" else "the hidden sheet"
        notes.append(f"Read {which} {name!r} of {listed(names)}; sheet= (--sheet) chooses.")
    return cells


def _cells(sheet: Any, count: int | None) -> pd.DataFrame:
    """The first `count` rows. `read_excel` would drop the formats that tell 3% from 0.03."""
    sheet.reset_dimensions()  # Some programs record a wrong size.
    rows = [[_shown(cell) for cell in row] for row in itertools.islice(sheet.rows, count)]
    for row in rows:
        while row and row[-1] == "":
            row.pop()
    while rows and not rows[-1]:
        rows.pop()
    width = max(map(len, rows), default=0)
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)


def _shown(cell: Any) -> Any:
    if cell.value is None or cell.data_type == "e":
        return ""
    if cell.data_type != "n":
        return cell.value
    if unit := _unit(cell.number_format):
        return Amount(float(f"{100 * cell.value:.15g}") if unit == "%" else cell.value, unit)
    return int(cell.value) if cell.value == int(cell.value) else cell.value


@lru_cache(maxsize=256)
def _unit(number_format: str) -> str:
    if "%" in _LITERAL.sub("", number_format):
        return "%"
    # [$€-407] is a euro in the German style.
    return min(numerals.units([number_format.replace("[$", "")]) - {"%"}, default="")


def _sheet_rank(sheet: Any, wanted: Sequence[str]) -> tuple[int, bool, bool, bool]:
    """Rank a sheet by the wanted names in it, then by being visible and more than a cover."""
    texts = [tidy(cell) for cell in _cells(sheet, _ROWS_TO_PEEK).to_numpy(object).ravel()]
    named = sum(bool(matches(name, texts)) for name in wanted)
    return named, any(texts), sheet.sheet_state == "visible", sum(map(is_value, texts)) > 3


def _sheet_named(sheet: str | int, names: Sequence[str]) -> str:
    if found := matches(sheet, names):
        return names[found[0]]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise ValueError(f"There is no sheet {sheet!r}. {suggestion(sheet, names, 'sheets')}")
