"""Reading a table as people save it."""

import gzip
import os
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cwb.arrays import as_list
from cwb.data import limits
from cwb.data.notes import warn_each
from cwb.data.read.cells import Table, convert
from cwb.data.read.delimited import read_delimited
from cwb.data.read.frames import read_frame, read_parquet, read_workbook
from cwb.data.read.options import ReadOptions


def read_table(
    path: Any,
    *,
    columns: Sequence[str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    missing: Any = None,
) -> pd.DataFrame:
    """Read delimited text, xlsx or Parquet into a tidy data frame.

    The options are needed only where the file is ambiguous, and the error then names the one to
    give. Whatever is skipped or assumed is reported in a warning.

    Args:
        path: A file, possibly gzipped, or a pandas or Polars frame to tidy.
        columns: The columns to read, in any letter case. All by default.
        separator: The character between fields; a space means any run of white space.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The text encoding, by its name in Python.
        header_line: The line that holds the column names, counted from 1.
        sheet: A workbook's sheet, by name or counted from 1.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/03.
        missing: Texts and numbers that mean missing. Numbers replace the codes that are otherwise
            assumed (−999 and its kin), and ``"none"`` assumes no code.

    Returns:
        A frame with stripped names, numbers as numbers, dates as dates and NaN where missing.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rain.csv")
        ...     _ = path.write_text("day; mm\\n30.01.2024; 1,5\\n31.01.2024; NA\\n")
        ...     read_table(path)
                 day   mm
        0 2024-01-30  1.5
        1 2024-01-31  NaN
    """
    options = ReadOptions(separator, decimal, encoding, header_line, sheet, date_order, missing)
    notes: list[str] = []
    table = load_table(path, as_list(columns), options, notes)
    frame = table.frame.reset_index(drop=True)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.astype(object).infer_objects()
        elif column.dtype.kind == "f" and (column == column.round().clip(-(2**53), 2**53)).all():
            frame[name] = column.astype(np.int64)
    warn_each(notes + [f"{fault} It is left as text." for fault in table.faults.values()])
    return frame


def load_table(source: Any, wanted: Sequence[str], options: ReadOptions, notes: list[str]) -> Table:
    """The `wanted` columns of a file or frame, or all of them, each given its type."""
    if isinstance(source, str | os.PathLike):
        with _plain_file(Path(source).expanduser()) as path:
            table = _read_file(path, wanted, options, notes)
    else:
        table = read_frame(source, wanted)
    if len(table.frame) == 0:
        raise ValueError("The table has column names but no rows of data.")
    return convert(table, options, notes)


def _read_file(path: Path, wanted: Sequence[str], options: ReadOptions, notes: list[str]) -> Table:
    # Extensions lie: many programs save text as .xls.
    signature = _signature(path)
    if signature == b"PK\x03\x04":
        return read_workbook(path, wanted, options, notes)
    if signature == b"\xd0\xcf\x11\xe0":
        raise ValueError("The file is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if options.sheet is not None:
        raise ValueError("sheet= (--sheet) is for xlsx workbooks, and this file is not one.")
    if signature == b"PAR1":
        return read_parquet(path, wanted)
    return read_delimited(path, wanted, options, notes)


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


@contextmanager
def _plain_file(path: Path) -> Iterator[Path]:
    """A file that can be read more than once: `path`, or a copy of a gzip's or pipe's contents."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if path.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a folder, not a file.")
    limits.check_file_size(path.stat().st_size, "The file")
    if path.is_file() and not _signature(path).startswith(b"\x1f\x8b"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        try:
            with (
                gzip.open(path) if path.is_file() else path.open("rb") as packed,
                copy.open("wb") as plain,
            ):
                while block := packed.read(2**24):
                    plain.write(block)
                    limits.check_file_size(plain.tell(), "The part unpacked so far")
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"The gzip file is damaged ({error}).") from None
        yield copy
