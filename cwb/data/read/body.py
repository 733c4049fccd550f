"""The rows of a text file or sheet, gathered into the columns requested in one pass."""

import re
import sys
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cwb.data.read.cells import Table
from cwb.data.read.layout import Header
from cwb.data.read.options import Request
from cwb.data.read.summaries import Summaries
from cwb.predictors.columns import made_unique, tidy

_NAN_OF_BLANK = dict.fromkeys(["", "NA", "N/A", "n/a", "NULL", "null", "#N/A"], "nan")


def gather(
    blocks: Iterable[tuple[np.ndarray, list[Any]]],
    header: Header,
    request: Request,
    row_word: str,
    notes: list[str],
    marks: set[str] | None = None,
) -> Table:
    """A table of blocks of rows, each given by their numbers and cells, apart from summaries.

    Where the decimal `marks` of a text file are given, its plain numbers are held as floats.
    """
    names, positions = header.names, request.positions(header.names)
    ids = [position for position in positions if request.is_id(names[position])]
    summaries, index, parts = Summaries(header, request.labels), [], defaultdict(list)
    for numbers, cells in blocks:
        index.append(numbers)
        summaries.see(numbers, list(map(tidy, cells)) if marks is None else cells)
        for position in positions:
            column = cells[position :: len(names)]
            parts[position].append(_packed(column, marks, is_id=position in ids))
        if len(index) == 1:
            # An optional column of serial numbers would fill the memory with text.
            optional = [p for p in positions if request.is_optional(names[p])]
            serial = [p for p in optional if len(set(parts[p][0])) == len(numbers)]
            positions = [position for position in positions if position not in serial]
    frame = pd.DataFrame(index=np.concatenate(index))
    for position in positions:
        whole = np.concatenate(parts.pop(position))
        # A column with no name and no cells is padding.
        if names[position] or (pd.notna(whole) & (whole != "")).any():
            frame[position] = pd.Series(whole, frame.index, whole.dtype)
    table = summaries.left_out(Table(frame, row_word), notes)
    table.frame.columns = np.array(made_unique(names), object)[list(frame.columns)]
    return table


def _packed(cells: list[Any], marks: set[str] | None, *, is_id: bool) -> np.ndarray:
    """A column's cells in little memory: as floats if that loses nothing, or as shared texts."""
    if marks is None:
        return np.fromiter(cells, object)
    # To Python 2009_10 is a number, the point in 1.200 may mark thousands, and 007 may be a label.
    text, is_padded = "".join(cells), any(re.match(r"0\d", cell) for cell in cells[:100])
    if not (is_id or is_padded or "_" in text or ("." in text and marks != {"."})):
        with suppress(ValueError):
            return np.array([*map(_NAN_OF_BLANK.get, cells, cells)], np.float64)
    return np.fromiter(map(sys.intern, cells), object, len(cells))
