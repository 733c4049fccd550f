"""Reading a table as people save it."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cwb.arrays import as_list
from cwb.data.notes import warn_each
from cwb.data.read.cells import Table, convert
from cwb.data.read.delimited import read_delimited
from cwb.data.read.frames import read_arrow, read_frame, read_stata
from cwb.data.read.numbers import MixedUnitsError
from cwb.data.read.options import ReadOptions
from cwb.data.read.packing import plain_file, signature
from cwb.data.read.wide import stack
from cwb.data.read.workbooks import read_workbook

# Before Stata 13, a file starts with its version, byte order and type.
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")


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
    wide: bool = False,
) -> pd.DataFrame:
    """Read delimited text, xlsx, Parquet, Feather or Stata into a tidy data frame.

    The options are needed only where the file is ambiguous, and the error then names the one to
    give. Whatever is skipped or assumed is reported in a warning.

    Args:
        path: A file, possibly compressed, or a pandas or Polars frame to tidy.
        columns: The columns to read, in any letter case. All by default.
        separator: The character between fields; a space means any run of white space.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The text encoding, by its name in Python.
        header_line: The line that holds the column names, counted from 1.
        sheet: A workbook's sheet, by name or counted from 1.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/03.
        missing: Texts and numbers that mean missing. Numbers replace the codes that are otherwise
            assumed (−999 and its kin), and ``"none"`` assumes no code.
        wide: Stack a table with a column a year into the columns ``year`` and ``value``.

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
    options = ReadOptions(
        separator, decimal, encoding, header_line, sheet, date_order, missing, wide
    )
    notes: list[str] = []
    table = load_table(path, as_list(columns), options, notes)
    for fault in table.faults.values():
        if isinstance(fault, MixedUnitsError):
            raise fault
    frame = table.frame.reset_index(drop=True)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.astype(object).infer_objects()
        elif column.dtype.kind == "f" and (column == column.round().clip(-(2**53), 2**53)).all():
            frame[name] = column.astype(np.int64)
    warn_each(notes + [f"{fault} It is left as text." for fault in table.faults.values()])
    return frame


def load_table(
    source: Any,
    wanted: Sequence[str],
    options: ReadOptions,
    notes: list[str],
    predictors: Sequence[str] = (),
) -> Table:
    """The `wanted` columns of a file or frame, or all of them, each given its type.

    One of the `predictors` may name the headings of a wide table.
    """
    stored = [] if options.wide else wanted
    if isinstance(source, str | os.PathLike):
        with plain_file(Path(source).expanduser()) as path:
            table = _read_file(path, stored, options, notes)
    else:
        table = read_frame(source, stored)
    if len(table.frame) == 0:
        raise ValueError("The table has column names but no rows of data.")
    if options.wide:
        table = stack(table, predictors, wanted, notes)
    return convert(table, options, notes)


def _read_file(path: Path, wanted: Sequence[str], options: ReadOptions, notes: list[str]) -> Table:
    start = signature(path)
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(path, wanted, options, notes)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if options.sheet is not None:
        raise ValueError("sheet= (--sheet) is for xlsx workbooks, and this file is not one.")
    if start.startswith(b"PAR1"):
        return read_arrow(path, "Parquet", wanted)
    if start.startswith(b"ARROW1\0"):
        return read_arrow(path, "Feather", wanted)
    if _STATA.match(start):
        return read_stata(path, wanted)
    return read_delimited(path, wanted, options, notes)
