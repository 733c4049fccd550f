"""The rows of a text file or sheet, gathered into the columns requested, apart from summaries."""

import io
import itertools
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from cwb.data.read.layout import Header, Row
from cwb.data.read.lines import split_records
from cwb.data.read.request import Request
from cwb.data.read.summaries import LEADING_COLUMNS, Summaries
from cwb.data.read.table import Table
from cwb.predictors.columns import made_unique
from cwb.predictors.numerals import evidence_of_decimal

_BLANK_SPELLINGS = ["", "NA", "N/A", "n/a", "NULL", "null", "#N/A", "NaN", "nan"]
# Before 3.1, pandas drops a number's last digits unless it is asked not to.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}

# Rows indexed by their numbers in the source, with columns named by position; and a function that
# gives all the cells of the row at a place, as text.
Block = tuple[pd.DataFrame, Callable[[int], Row]]


def parse_lines(
    blocks: Iterable[tuple[np.ndarray, list[str]]],
    header: Header,
    first_rows: Sequence[Row],
    request: Request,
) -> Table:
    """The table in blocks of numbered lines that all have the header's fields."""
    names, separator = header.names, str(request.separator)
    marks = set(evidence_of_decimal(set().union(*first_rows[:: 1 + len(first_rows) // 200])))
    positions = request.positions(names, lambda position: [row[position] for row in first_rows])
    columns = sorted({*positions, *range(min(len(names), LEADING_COLUMNS))})
    # Ids, labels and numbers such as 007 stay as they are written.
    padded = {p for row in first_rows[:100] for p in columns if re.match(r"0\d", row[p])}
    written = [
        p for p in columns if p in padded or p not in header.valued or request.is_id(names[p])
    ]

    def parsed(numbers: np.ndarray, lines: list[str]) -> Block:
        text = "".join(lines).replace("\0", "")
        # The point in 1.200 may mark thousands.
        has_doubtful_points = "." in text and set(request.decimal or marks) != {"."}
        block = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == " " else separator,
            names=range(len(names)),
            usecols=columns,
            dtype=dict.fromkeys(columns if has_doubtful_points else written, object),
            na_values=_BLANK_SPELLINGS,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT_FLOATS,
        )
        return block.set_axis(numbers), lambda place: next(split_records([lines[place]], separator))

    table = Table(pd.DataFrame(), request, marks, "line")
    return gather(itertools.starmap(parsed, blocks), header, positions, table)


def gather(blocks: Iterable[Block], header: Header, positions: list[int], table: Table) -> Table:
    """Fill `table` with the blocks' columns at these positions."""
    summaries, parts = Summaries(header, table.request.labels), []
    for block, row_at in blocks:
        summaries.see(block, row_at)
        parts.append(block[positions])
    frame = pd.concat(parts) if parts else pd.DataFrame(columns=positions)
    # A column with no name and no cells is padding.
    padding = [p for p in positions if not (header.names[p] or frame[p].dropna().ne("").any())]
    table.frame = frame.drop(columns=padding)
    summaries.leave_out(table)
    table.frame.columns = np.array(made_unique(header.names), object)[list(table.frame)]
    return table
