"""Which lines below a text file's header are data, and which are ragged."""

import itertools
import re
from collections.abc import Sequence
from typing import TextIO

from cwb.data.read.aligned import cells_by_place, column_spans
from cwb.data.read.dialect import split_records
from cwb.data.read.layout import STATUS, Header, Row, holds_values, is_blank, is_value
from cwb.data.read.summaries import Summaries, mentions_summaries
from cwb.phrases import counted
from cwb.predictors.columns import tidy


def check_lines(
    file: TextIO,
    head: Sequence[str],
    separator: str,
    header: Header,
    width: int,
    summaries: Summaries,
    notes: list[str],
) -> tuple[set[int], dict[int, Row]]:
    """Go through every record, and refuse those whose fields may have shifted.

    pandas alone would pad short lines and, given a choice of columns, cut long ones, in silence.
    Returns the records that are not data, and the cells of those that only their alignment splits.
    """
    first_line, spaced = header.first_data_row + 1, separator == " "
    empty, remarks, short, annotated = [], [], [], []
    placed: dict[int, Row] = {}
    names = [name for name in header.names if name]
    openers = {"", header.names[0], names[0]}
    valued = [position for position in header.valued if position < width]
    # Between spaces, a sentence or a row with a gap and a remark can have the right width.
    starts_in_value = spaced and 0 in valued
    ends_in_value, spans = False, []
    if spaced:
        body = [row for line in head[header.first_data_row :] if len(row := line.split()) >= width]
        # A station may have nothing but --- in its last column.
        dashes = sum(not row[width - 1].strip("-") for row in body)
        valued = sorted({*valued, width - 1}) if 2 * dashes > len(body) and valued else valued
        ends_in_value = width - 1 in valued
        complete = (line for line in head[first_line - 1 :] if holds_values(line.split(), valued))
        spans = column_spans([re.sub("^# ", "  ", head[header.row]), *complete], width)

    start = file.tell()
    may_sum_up = mentions_summaries(file)
    file.seek(start)
    lines, copies = itertools.tee(file) if spans else (file, itertools.repeat(""))
    records = split_records(lines, separator)
    index, row = -1, []
    for index, (row, line) in enumerate(zip(records, copies, strict=False)):
        if (
            len(row) != width
            or row[0] in openers
            or row[0][0] == "#"
            or (starts_in_value and row[0][0].isalpha())
            or (ends_in_value and row[-1][:1].isalpha())
        ):
            filled = [text for cell in row if (text := tidy(cell))]
            if not filled:
                empty.append(index)
                continue
            is_comment = len(row) != width and filled[0].startswith("#")
            is_prose = _is_prose(row, width, valued) if spaced else len(row) == 1 < width
            if filled == names or is_comment or is_prose:
                remarks.append(index)
                continue
            count = len(row) - bool(ends_in_value and STATUS.fullmatch(row[-1]))
            cells = cells_by_place(line, spans, valued) if line.split() == row else None
            if _ends_in_words(row, width, valued):
                annotated.append(index)
            elif cells and cells != row:
                row = placed[index] = cells
            elif not is_blank(row[width:]) or (count < width and spaced):
                raise ValueError(
                    f"Line {first_line + index} has {counted(count, 'field')}, but the header "
                    f"in line {header.row + 1} has {width}. Quote any value that holds the "
                    f"separator {separator!r}, write NA in any gap, or pass separator= "
                    "(--separator) or header_line= (--header-line)."
                )
            if len(row) < width and any(header.names[len(row) :]):
                short.append(index)
        if may_sum_up:
            summaries.see(index, row)

    totals = summaries.rows("line", first_line, notes)
    for index_of_total in totals:
        placed.pop(index_of_total, None)
    for found, what in [
        (remarks, "Skipped {} of remarks or repeated names"),
        (short, "Took the last fields as missing in {} with too few"),
        (annotated, "Ignored the words after the last column in {}"),
        (list(placed), "Told the columns by their alignment in {} with gaps or spaces in cells"),
    ]:
        if found:
            count_of_lines = counted(len(found), "line")
            notes.append(
                f"{what.format(count_of_lines)}, starting with line {first_line + found[0]}."
            )
    if joined := records.line_num - index - 1:  # type: ignore[attr-defined]
        notes.append(f"Read {counted(joined, 'line break')} inside quotation marks as text.")
    return {*empty, *remarks, *totals}, placed


def _is_prose(row: Row, width: int, valued: Sequence[int]) -> bool:
    """Whether a line that was split at its spaces is a sentence, and not a row with a fault."""
    if holds_values(row, valued) or (len(row) == width and 0 not in valued):
        return False
    starts_as_text = 0 in valued and not row[0][:1].isdigit() and not holds_values(row, [0])
    if len(row) != width and starts_as_text:
        return True
    values = sum(map(is_value, row))
    is_wordy = not values or (2 * values < len(valued) and len(row) - values > width - len(valued))
    return is_wordy and (starts_as_text or 0 not in valued)


def _ends_in_words(row: Row, width: int, valued: Sequence[int]) -> bool:
    """Whether a complete row, which ends in a value, is followed by a remark: Provisional."""
    extra = row[width:]
    is_remark = not is_blank(extra) and not holds_values(extra, [0]) and not extra[0][:1].isdigit()
    return is_remark and width - 1 in valued and holds_values(row, valued)
