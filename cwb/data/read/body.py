"""The rows of a text file or sheet, gathered into the columns requested in one pass."""

import itertools
import re
import sys
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from cwb.data.read.layout import Header
from cwb.data.read.request import Request
from cwb.data.read.summaries import Summaries
from cwb.data.read.table import Table
from cwb.predictors.columns import made_unique, tidy

_NAN_OF_BLANK = dict.fromkeys(["", "NA", "N/A", "n/a", "NULL", "null", "#N/A"], "nan")

# The numbers of some rows in their source, and their cells, row after row.
Block = tuple[np.ndarray, list]


def gather(
    blocks: Iterable[Block], header: Header, request: Request, marks: set[str], row_word: str
) -> Table:
    """A table of the blocks' rows, apart from summaries. `marks` are its decimal marks."""
    names, width, is_text = header.names, len(header.names), row_word == "line"
    blocks = iter(blocks)
    first = next(blocks)
    positions = request.positions(names, lambda position: first[1][position::width])
    parts: dict[int, list[np.ndarray]] = {position: [] for position in positions}
    has_points, summaries, index = (
        set(request.decimal or marks) == {"."},
        Summaries(header, request.labels),
        [],
    )
    for numbers, cells in itertools.chain([first], blocks):
        index.append(numbers)
        summaries.see(numbers, cells if is_text else list(map(tidy, cells)))
        for position in positions:
            column, is_id = cells[position::width], request.is_id(names[position])
            parts[position].append(
                _packed(column, is_id=is_id, has_points=has_points)
                if is_text
                else np.fromiter(column, object)
            )
    frame = pd.DataFrame(index=np.concatenate(index))
    for position in positions:
        whole = np.concatenate(parts.pop(position))
        # A column with no name and no cells is padding.
        if names[position] or (pd.notna(whole) & (whole != "")).any():
            frame[position] = pd.Series(whole, frame.index, whole.dtype)
    table = Table(frame, request, marks, row_word)
    summaries.leave_out(table)
    table.frame.columns = np.array(made_unique(names), object)[list(frame.columns)]
    return table


def _packed(cells: list[str], *, is_id: bool, has_points: bool) -> np.ndarray:
    """A column's cells in little memory: as floats if that loses nothing, or as shared texts."""
    # To Python 2009_10 is a number, the point in 1.200 may mark thousands, and 007 may be a label.
    text, is_padded = "".join(cells), re.search(r"(?m)^0\d", "\n".join(cells[:100]))
    if not (is_id or is_padded or "_" in text or ("." in text and not has_points)):
        with suppress(ValueError):
            return np.fromiter(map(float, map(_NAN_OF_BLANK.get, cells, cells)), float, len(cells))
    return np.fromiter(map(sys.intern, cells), object, len(cells))
