"""Delimited text files: their names and the columns to read. pandas does the parsing."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import pandas as pd

from cwb.data.read.cells import Table
from cwb.data.read.dialect import SEPARATORS, detect_encoding, separator_and_width, split_records
from cwb.data.read.layout import (
    ROWS_TO_INSPECT,
    STATUS,
    Header,
    Row,
    find_header,
    is_blank,
    is_value,
)
from cwb.data.read.lines import check_lines
from cwb.data.read.numbers import doubtful_point
from cwb.data.read.options import ReadOptions
from cwb.data.read.summaries import Summaries
from cwb.phrases import counted
from cwb.predictors import numerals
from cwb.predictors.columns import find_columns, made_unique, tidy

_CHARACTERS_TO_INSPECT = 2**21
_BLANK_SPELLINGS = ["", "NA", "NaN", "nan", "N/A", "n/a", "NULL", "null", "#N/A"]


def read_delimited(
    path: Path, wanted: Sequence[str], options: ReadOptions, notes: list[str]
) -> Table:
    """Read the `wanted` columns, or all, with line numbers as the index."""
    encoding = options.encoding or detect_encoding(path, notes)
    encoding = "utf-8-sig" if encoding == "utf-8" else encoding
    try:
        with path.open(encoding=encoding) as file:
            return _read(file, wanted, options, notes)
    except UnicodeError:
        raise ValueError(
            f"The file is not valid {encoding} text. Name its encoding with encoding= (--encoding)."
        ) from None
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(
            f"The file cannot be split into fields; a quotation mark may be unclosed ({error})."
        ) from None


def _read(file: TextIO, wanted: Sequence[str], options: ReadOptions, notes: list[str]) -> Table:
    head = io.StringIO(file.read(_CHARACTERS_TO_INSPECT))
    lines = list(itertools.islice(head, ROWS_TO_INSPECT + (options.header_line or 0)))
    if is_blank(lines):
        raise ValueError("The file is empty.")
    declared = re.fullmatch(r'"?sep=(.)"?\1*', lines[0].rstrip("\n"), re.IGNORECASE)
    if declared:
        lines[0] = "\n"
    given = options.separator or (declared[1] if declared else None)
    separator, width = separator_and_width(lines, [given] if given else SEPARATORS)

    # One row to a line, so that positions are line numbers even if a title has a stray quote.
    rows = [next(split_records([line], separator), []) for line in lines]
    header = find_header(rows, width, wanted, options, notes, spaced=separator == " ")
    # A name may hold a line break.
    records = split_records(lines[header.row :], separator)
    spanning = next(records)
    if (height := records.line_num) > 1:  # type: ignore[attr-defined]
        first = max(header.first_data_row, header.row + height)
        names = [" ".join(name.split()) for name in spanning]
        header = replace(header, names=names, first_data_row=first)
    body = [row for row in rows[header.first_data_row :] if not is_blank(row)]
    if not body:
        raise ValueError("The file has column names but no rows of data.")
    names = _fitted_names(header.names, body)

    _seek_line(file, header.first_data_row)
    summaries = Summaries(header, body, options.labels_named)
    skipped, placed = check_lines(file, lines, separator, header, len(names), summaries, notes)
    positions = find_columns(wanted, names)
    summaries.note_kept(names, positions, notes)
    # Cells of lines that are short or long could be fragments of numbers.
    body = [row for row in body if len(row) == len(names)]
    cells = {cell for row in body[:: 1 + len(body) // 200] for cell in row}
    hints = set(numerals.evidence_of_decimal(cells))
    skipped.update(placed)
    frame = _parse(file, separator, header, len(names), positions, skipped, body, hints, options)
    if placed:
        cells_placed = pd.DataFrame.from_dict(placed, orient="index", dtype=object)[positions]
        cells_placed.index += header.first_data_row + 1
        frame = pd.concat([frame, cells_placed]).sort_index()

    if not hints and options.decimal is None:
        _note_doubtful_points(body, positions, separator, notes)
    unique = made_unique(names)
    frame.columns = [unique[position] for position in positions]
    if not wanted:
        # A column without a name is row names if it comes first, and padding if it is empty.
        unnamed = [position for position, name in enumerate(names) if not name]
        useless = [p for p in unnamed if frame[unique[p]].isna().all() or _has_row_names(p, body)]
        frame = frame.drop(columns=[unique[position] for position in useless])
    return Table(frame, "line", hints, losses=summaries.losses)


def _note_doubtful_points(
    body: Sequence[Row], positions: Sequence[int], separator: str, notes: list[str]
) -> None:
    """A point before three digits often marks thousands between semicolons, in euros or by 980."""
    columns = [[row[position] for row in body] for position in positions]
    european = (c for column in columns for c in column if separator == ";" or "€" in c)
    pointed = (cell for cell in european if "." in cell and numerals.decimal_marks(cell))
    cells = itertools.chain(pointed, map(doubtful_point, columns))
    if doubtful := next(filter(None, cells), ""):
        notes.append(
            f"Read the point in numbers such as {doubtful.strip()!r} as a decimal mark. "
            "If it marks thousands, pass decimal=',' (--decimal ,)."
        )


def _has_row_names(position: int, body: Sequence[Row]) -> bool:
    return position == 0 and all(tidy(row[0]).isdecimal() for row in body)


def _fitted_names(names: list[str], body: Sequence[Row]) -> list[str]:
    """Fit the names to the rows, to which R's write.table gives one field more: their names."""
    widest = max(map(len, body))
    if any(names[widest:]):
        raise ValueError(
            f"The header has {counted(len(names), 'name')}, but the rows have at most "
            f"{counted(widest, 'field')}. Check separator= (--separator) and header_line= "
            "(--header-line)."
        )
    names = names[:widest]
    width = Counter(map(len, body)).most_common(1)[0][0]
    full = [row for row in body if len(row) == width]
    if width != len(names) + 1:
        return names
    if not any(tidy(row[-1]) for row in full):
        return [*names, ""]
    firsts = [tidy(row[0]) for row in full]
    # Whole numbers that do not count up are more likely split at a decimal or thousands comma.
    counts_up = all(map(str.isdecimal, firsts)) and firsts == sorted(firsts, key=int)
    are_names = len(set(firsts)) == len(firsts) and (counts_up or not any(map(is_value, firsts)))
    are_names &= not all(STATUS.fullmatch(tidy(row[-1])) for row in full)
    if are_names and 2 * len(full) > len(body) and all(len(row) != len(names) for row in body):
        return ["", *names]
    return names


def _seek_line(file: TextIO, line: int) -> None:
    file.seek(0)
    for _ in range(line):
        file.readline()


def _parse(
    file: TextIO,
    separator: str,
    header: Header,
    width: int,
    positions: list[int],
    skipped: set[int],
    body: Sequence[Row],
    hints: set[str],
    options: ReadOptions,
) -> pd.DataFrame:
    """Parse columns that start as plain numbers straight to floats, and the others as text."""

    def parse(as_floats: Sequence[int]) -> pd.DataFrame:
        _seek_line(file, header.first_data_row)
        return pd.read_csv(
            file,
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width),
            usecols=positions,
            index_col=False,
            dtype={position: float if position in as_floats else object for position in positions},
            na_values=_BLANK_SPELLINGS,
            keep_default_na=False,
            skipinitialspace=True,
            skiprows=skipped,
        )

    has_point = (options.decimal or ("," if "," in hints else ".")) == "."
    plain = [
        position
        for position in positions
        if has_point
        and any(numerals.PLAIN.fullmatch(row[position]) for row in body)
        and all(
            numerals.PLAIN.fullmatch(row[position]) or row[position] in _BLANK_SPELLINGS
            for row in body
        )
    ]
    try:
        frame = parse(plain)
    except ValueError:
        frame = parse([])
    lines = pd.RangeIndex(len(frame) + len(skipped))
    frame.index = (lines.delete(sorted(skipped)) if skipped else lines) + header.first_data_row + 1
    return frame
