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
from cwb.predictors.numerals import PLAIN, evidence_of_decimal

_BLANK_SPELLINGS = ["", "NA", "N/A", "n/a", "NULL", "null", "#N/A", "NaN", "nan"]
# Before 3.1, pandas drops a number's last digits unless it is asked not to.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}

# A frame of rows, indexed by line or row number and with columns named by position; and a function
# from a row's position in that frame to all its cells as text.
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
    numeric = [p for p in header.valued if not request.is_id(names[p])]
    written = [p for p in columns if p not in numeric or not _are_plain(first_rows[:100], p)]

    def parsed(numbers: np.ndarray, lines: list[str]) -> Block:
        text = "".join(lines).replace("\0", "")
        # Read as text unless the point is known to be the decimal mark: 1.200 may be 1200.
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


def _are_plain(rows: Sequence[Row], position: int) -> bool:
    """Whether a column has plain numbers for pandas to parse, and none with a leading zero."""
    numbers = [row[position] for row in rows if PLAIN.fullmatch(row[position])]
    return bool(numbers) and not any(re.match(r"0\d", number) for number in numbers)


def gather(blocks: Iterable[Block], header: Header, positions: list[int], table: Table) -> Table:
    """Fill `table` with the blocks' columns at these positions."""
    summaries, parts = Summaries(header, table.request.labels), []
    for block, row_at in blocks:
        summaries.see(block, row_at)
        parts.append(block[positions])
    frame = pd.concat(parts) if parts else pd.DataFrame(columns=positions)
    del parts
    # A column with no name and no cells is padding.
    padding = [p for p in positions if not (header.names[p] or frame[p].dropna().ne("").any())]
    table.frame = frame.drop(columns=padding)
    summaries.leave_out(table)
    table.frame.columns = np.array(made_unique(header.names), object)[list(table.frame)]
    return table
