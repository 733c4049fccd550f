"""Sources whose cells already have types: data frames, Parquet files and xlsx workbooks."""

import importlib
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from cwb.data import limits
from cwb.data.read.cells import Table
from cwb.data.read.layout import ROWS_TO_INSPECT, find_header, is_blank, is_total, is_value
from cwb.data.read.options import ReadOptions
from cwb.phrases import listed
from cwb.predictors import numerals
from cwb.predictors.columns import find_columns, made_unique, matches, suggestion, tidy

_ROWS_TO_PEEK = 100


def _table(frame: pd.DataFrame, wanted: Sequence[str]) -> Table:
    names = [tidy(name) for name in frame.columns]
    cells = frame.head(50).to_numpy(object).ravel()
    hints = set(numerals.evidence_of_decimal(cell for cell in cells if isinstance(cell, str)))
    chosen = frame.set_axis(made_unique(names), axis="columns").iloc[:, find_columns(wanted, names)]
    return Table(chosen, "row", hints)


def read_frame(source: Any, wanted: Sequence[str]) -> Table:
    """Take the `wanted` columns of a pandas or Polars frame, or of a dict of columns."""
    if type(source).__module__.partition(".")[0] == "polars":
        lazy = source.lazy()
        names = lazy.collect_schema().names()
        chosen = [names[position] for position in find_columns(wanted, list(map(tidy, names)))]
        # Column by column, since to_pandas would need pyarrow.
        source = {column.name: _from_polars(column) for column in lazy.select(chosen).collect()}
    if isinstance(source, Mapping):
        source = pd.DataFrame(source)
    if not isinstance(source, pd.DataFrame):
        raise TypeError(
            f"Expected a path, or a pandas or Polars frame; got {type(source).__name__}."
        )
    index_names = [name for name in source.index.names if name and name not in source.columns]
    return _table(source.reset_index(index_names) if index_names else source, wanted)


def _from_polars(column: Any) -> Any:
    if getattr(column.dtype, "time_zone", None):
        column = column.dt.replace_time_zone(None)
    is_categorical = type(column.dtype).__name__ in ("Categorical", "Enum")
    return pd.Categorical(column.to_numpy()) if is_categorical else column.to_numpy()


def _extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(
            f"This kind of file needs the {extra} extra: pip install {package}"
        ) from None


def read_parquet(path: Path, wanted: Sequence[str]) -> Table:
    """Read the `wanted` columns of a Parquet file, or all."""
    parquet, arrow = _extra("pyarrow.parquet", "parquet"), _extra("pyarrow", "parquet")
    try:
        with parquet.ParquetFile(path) as file:
            names = [name for name in file.schema_arrow.names if not name.startswith("__index_")]
            chosen = [names[position] for position in find_columns(wanted, list(map(tidy, names)))]
            limits.check_file_size(8 * file.metadata.num_rows * len(chosen), "The unpacked table")
            frame = file.read(chosen).to_pandas(ignore_metadata=True, date_as_object=False)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({str(error).strip()}).") from None
    frame.index += 1
    return _table(frame, [])


def read_workbook(
    path: Path, wanted: Sequence[str], options: ReadOptions, notes: list[str]
) -> Table:
    """Read one sheet of an xlsx workbook, with the sheet's row numbers as the index."""
    cells = _sheet_cells(path, options.sheet, wanted, notes)
    cells.index += 1

    def as_text(frame: pd.DataFrame) -> list[list[str]]:
        return [[tidy(cell) for cell in row] for row in frame.to_numpy(object)]

    rows = as_text(cells.head(ROWS_TO_INSPECT + (options.header_line or 0)))
    header = find_header(rows, cells.shape[1], wanted, options.header_line, notes)
    cells = cells.iloc[header.first_data_row :]
    cells = cells[~cells.map(lambda cell: is_blank([cell])).all(axis="columns")]
    if cells.empty:
        raise ValueError("The sheet has column names but no rows of data.")
    if is_total(as_text(cells.tail(1))[0], rows):
        notes.append(f"Skipped the totals in row {cells.index[-1]}.")
        cells = cells.iloc[:-1]
    used = [bool(name) or (cells[column] != "").any() for column, name in enumerate(header.names)]
    return _table(cells.set_axis(header.names, axis="columns").loc[:, used], wanted)


def _sheet_cells(
    path: Path, sheet: str | int | None, wanted: Sequence[str], notes: list[str]
) -> pd.DataFrame:
    """Every cell of the sheet asked for, or of the first that holds the table."""
    _extra("openpyxl", "excel")
    damaged = (
        "The file is a zip archive but not a readable xlsx workbook. Unpack it, or save it again."
    )
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        raise ValueError(damaged) from None
    limits.check_file_size(unpacked, "The unpacked workbook")

    # openpyxl lets through whatever its XML and zip readers raise on a damaged file.
    with path.open("rb") as file:
        try:
            book = pd.ExcelFile(file, engine="openpyxl")
        except Exception as error:
            raise ValueError(damaged) from error
        names = [str(name) for name in book.sheet_names]
        if sheet is not None:
            names = [_sheet_named(sheet, names)]
        try:
            name = max(
                names, key=lambda name: _sheet_rank(_cells(book, name, _ROWS_TO_PEEK), wanted)
            )
            cells = _cells(book, name, None)
        except Exception as error:
            raise ValueError(damaged) from error
    if cells.empty:
        raise ValueError("The workbook is empty." if sheet is None else f"Sheet {name!r} is empty.")
    if len(names) > 1:
        notes.append(f"Read sheet {name!r} of {listed(names)}; sheet= (--sheet) chooses.")
    return cells


def _cells(book: pd.ExcelFile, sheet: str, rows: int | None) -> pd.DataFrame:
    cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=rows)
    return cells.where(cells.notna(), "")


def _sheet_rank(top: pd.DataFrame, wanted: Sequence[str]) -> tuple[int, bool, bool]:
    """Rank a sheet by the wanted names in it, then by whether it has a table or only a cover."""
    texts = [tidy(cell) for cell in top.to_numpy(object).ravel()]
    named = sum(bool(matches(name, texts)) for name in wanted)
    return named, sum(map(is_value, texts)) > 3, any(texts)


def _sheet_named(sheet: str | int, names: Sequence[str]) -> str:
    if found := matches(sheet, names):
        return names[found[0]]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise ValueError(f"There is no sheet {sheet!r}. {suggestion(sheet, names, 'sheets')}")
