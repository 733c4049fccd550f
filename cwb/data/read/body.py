"""The rows of a text file or sheet, gathered into the columns requested in one pass."""

import itertools
from collections.abc import Container, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from cwb.data.read.cells import Table
from cwb.data.read.layout import Header, Row
from cwb.data.read.options import Request
from cwb.data.read.summaries import Summaries
from cwb.predictors.columns import made_unique

_BLOCK_CELLS = 2**20
_BLANK_SPELLINGS = ["", "NA", "N/A", "n/a", "NULL", "null", "#N/A"]


def gather(
    rows: Iterator[tuple[int, Row]],
    header: Header,
    request: Request,
    plain: Container[int],
    row_word: str,
    notes: list[str],
) -> Table:
    """The numbered `rows` apart from summaries. The `plain` columns become floats if they can."""
    names, positions = header.names, request.positions(header.names)
    as_floats = {p for p in positions if p in plain and not request.is_id(names[p])}
    summaries, blocks = Summaries(header, request.labels), []
    for numbers, block in _blocks(rows, len(names)):
        summaries.see(numbers, block)
        columns = {p: _packed(block[:, p], as_floats=p in as_floats) for p in positions}
        blocks.append(pd.DataFrame(columns).set_axis(numbers))
        # An optional column of serial numbers would fill the memory with text.
        serial = [p for p in positions if request.is_optional(names[p]) and columns[p].is_unique]
        positions = [p for p in positions if p not in serial]
    if not blocks:
        raise ValueError("The table has column names but no rows of data.")
    table = Table(pd.concat(blocks, join="inner"), row_word)
    summaries.leave_out(table, notes)
    for position, column in list(table.frame.items()):
        if position in as_floats and column.dtype == object:
            table.frame[position] = _packed(column.to_numpy(), as_floats=True).array
        # A column with no name and no cells is padding.
        if not names[position] and (column.isna() | (column == "")).all():
            del table.frame[position]
    table.frame = table.frame.rename(columns=dict(enumerate(made_unique(names))))
    return table


def _blocks(rows: Iterator[tuple[int, Row]], width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The numbers and cells of as many rows at a time as are cheap to hold as text."""
    while True:
        numbers, cells = list[int](), list[str]()
        for number, row in itertools.islice(rows, 1 + _BLOCK_CELLS // width):
            numbers.append(number)
            cells += row
        if not numbers:
            return
        yield np.array(numbers), np.fromiter(cells, object, len(cells)).reshape(-1, width)


def _packed(cells: np.ndarray, *, as_floats: bool) -> pd.Series:
    """The cells as floats if all are plain numbers, or else with one object for equal cells."""
    # To Python, 2009_10 is a number.
    if as_floats and "_" not in "".join(map(str, cells)):
        is_blank = pd.Series(cells, dtype=object).isin(_BLANK_SPELLINGS)
        with suppress(ValueError):
            return pd.Series(np.where(is_blank, np.nan, cells).astype(np.float64))
    position, distinct = pd.factorize(cells, use_na_sentinel=False)
    return pd.Series(distinct[position], dtype=object)
