"""The lines below a text file's header: which are data, and how ragged ones fit the columns."""

import _csv
import csv
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from cwb.data.read.layout import STATUS, Header, Row, holds_values, is_blank, is_value
from cwb.phrases import counted
from cwb.predictors.columns import tidy

_WORD = re.compile(r"\S+")
_SKIPPED = "Skipped {} of remarks or repeated names"
_PADDED = "Took the last fields as missing in {} with too few"
_TRIMMED = "Ignored the words after the last column in {}"
_ALIGNED = "Told the columns by their alignment in {} with gaps or spaces in cells"


def split_records(lines: Iterable[str], separator: str) -> "_csv.Reader":
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def data_rows(
    head: Sequence[str], rest: Iterable[str], separator: str, header: Header, notes: list[str]
) -> Iterator[tuple[int, Row]]:
    """Each row of data with its line number. A row whose fields may have shifted is refused.

    pandas' parser would pad short lines and, given a choice of columns, cut long ones, in silence.
    """
    width, valued, spaced = len(header.names), header.valued, separator == " "
    names = [name for name in header.names if name]
    openers = {"", header.names[0], *names[:1]}
    spans = _column_spans(head, header) if spaced else []
    # Only an unclosed quotation mark keeps the empty line at the end from being a record.
    lines, copies = itertools.tee(itertools.chain(head[header.first_data_row :], rest, [""]))
    records = split_records(lines, separator)
    lines_of: dict[str, list[int]] = defaultdict(list)
    for count, (row, line) in enumerate(zip(records, copies, strict=False), start=1):  # noqa: B007
        number = header.first_data_row + records.line_num
        is_regular = len(row) == width and row[0] not in openers and row[0][0] != "#"
        # Between spaces, a sentence or a row with a gap and a remark can have the right width.
        if is_regular and not (spaced and (row[0][0].isalpha() or row[-1][:1].isalpha())):
            yield number, row
            continue
        if not (filled := [text for cell in row if (text := tidy(cell))]):
            continue
        is_comment = len(row) != width and filled[0].startswith("#")
        is_prose = _is_prose(row, width, valued) if spaced else len(row) == 1 < width
        if filled == names or is_comment or is_prose:
            lines_of[_SKIPPED].append(number)
            continue
        fields = len(row) - bool(spaced and width - 1 in valued and STATUS.fullmatch(row[-1]))
        if _ends_in_words(row, width, valued):
            lines_of[_TRIMMED].append(number)
        elif line.split() == row and (cells := _cells_by_place(line, spans, valued)):
            if cells != row:
                lines_of[_ALIGNED].append(number)
            row = cells
        elif not is_blank(row[width:]) or (spaced and fields < width):
            raise ValueError(
                f"Line {number} has {counted(fields, 'field')}, but the header in line "
                f"{header.row + 1} has {width}. Quote any value that holds the separator "
                f"{separator!r}, write NA in any gap, or pass separator= (--separator) or "
                "header_line= (--header-line)."
            )
        elif any(header.names[len(row) :]):
            lines_of[_PADDED].append(number)
        yield number, [*row[:width], *[""] * (width - len(row))]

    if row:
        raise csv.Error("the file ends inside quotation marks")
    for what, numbers in lines_of.items():
        note = what.format(counted(len(numbers), "line"))
        notes.append(f"{note}, starting with line {numbers[0]}.")
    if joined := records.line_num - count:
        notes.append(f"Read {counted(joined, 'line break')} inside quotation marks as text.")


def _is_prose(row: Row, width: int, valued: Sequence[int]) -> bool:
    """Whether a line that was split at its spaces is a sentence, and not a row with a fault."""
    values = sum(map(is_value, row))
    is_wordy = not values or (2 * values < len(valued) and len(row) - values > width - len(valued))
    if 0 not in valued:
        return is_wordy and len(row) != width and not holds_values(row, valued)
    starts_as_text = not row[0][:1].isdigit() and not holds_values(row, [0])
    return starts_as_text and (len(row) != width or (is_wordy and len(valued) > 1))


def _ends_in_words(row: Row, width: int, valued: Sequence[int]) -> bool:
    """Whether a complete row, which ends in a value, is followed by a remark: Provisional."""
    if len(row) <= width or holds_values(row, [width]) or row[width][:1].isdigit():
        return False
    return bool(valued) and holds_values(row, [*valued, width - 1]) and bool(tidy(row[width - 1]))


def _column_spans(head: Sequence[str], header: Header) -> list[tuple[int, int]]:
    """Where each column starts and ends in the lines that fill them all; none unless they align."""
    width = len(header.names)
    lines = [line for line in head[header.row :] if holds_values(line.split(), header.valued)]
    lines.append(re.sub("^# ", "  ", head[header.row]))
    if not any("  " in line for line in lines) or any("\t" in line for line in lines):
        return []
    words = ([word.span() for word in _WORD.finditer(line)] for line in lines)
    columns = zip(*(spans for spans in words if len(spans) == width), strict=True)
    spans = [(min(column)[0], max(end for _, end in column)) for column in columns]
    return spans if all(left[1] <= right[0] for left, right in itertools.pairwise(spans)) else []


def _cells_by_place(line: str, spans: Sequence[tuple[int, int]], valued: Sequence[int]) -> Row:
    """The words under each column; none if a word is out of place or two share a value's cell."""
    cells: list[list[str]] = [[] for _ in spans]
    for word in _WORD.finditer(line):
        started = sum(start < word.end() for start, _ in spans)
        ended = sum(end <= word.start() for _, end in spans)
        # Text may run on past its column's end, and past the last column of values it is a remark.
        runs_on = started == ended > 0 and word[0][0].isalpha()
        if runs_on and ended == len(spans) and ended - 1 in valued:
            break
        if started != ended + 1 and not (runs_on and ended - 1 not in valued):
            return []
        cells[started - 1].append(word[0])
    return [] if any(len(cells[p]) > 1 for p in valued) else list(map(" ".join, cells))
