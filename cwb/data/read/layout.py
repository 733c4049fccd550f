"""Finding the table among the rows of a file or sheet: its header and units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from cwb.data.read.options import ReadOptions
from cwb.data.read.wide import stacked_columns
from cwb.phrases import counted
from cwb.predictors import numerals
from cwb.predictors.columns import WIDE_ADVICE, folded, names_years, tidy
from cwb.predictors.dates import looks_like_date

Row = Sequence[str]

ROWS_TO_INSPECT = 1000
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³].*|-|units?|[kcmµμn]?[gmls]|[kmh]?pa|mm ?hg|deg.*|years?|yrs?|days?"
    r"|hours?|eur|usd|gbp|[$€£]|k|c|f|y+-m+-d+"
)
STATUS = re.compile("provisional|preliminary|estimated", re.IGNORECASE)
_RULE = re.compile(r"[-=:+| ]+")


@dataclass(frozen=True)
class Header:
    """The column names, the row that holds them, and the first row of data (both from 0)."""

    names: list[str]
    row: int
    first_data_row: int
    # The positions of the columns that hold numbers or dates.
    valued: Sequence[int]


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    # Out of its column, 12E is as likely a seat as an estimate.
    cell = cell if cell[:-1].isdigit() and cell[-1].isalpha() else numerals.unmarked(cell)
    return any(map(str.isdigit, cell)) and bool(
        numerals.decimal_marks(cell) or looks_like_date(cell)
    )


def is_blank(row: Row) -> bool:
    return not any(map(tidy, row))


def holds_values(row: Row, valued: Sequence[int]) -> bool:
    """Whether a row has a value, or a sign for none, in each column that should."""
    return all(
        position < len(row)
        and (is_value(row[position]) or folded(row[position]) in numerals.BLANKS_AMONG_VALUES)
        for position in valued
    )


def find_header(
    rows: Sequence[Row],
    width: int,
    wanted: Sequence[str],
    options: ReadOptions,
    notes: list[str],
    *,
    spaced: bool = False,
) -> Header:
    """Locate the names above data of `width` fields. Names in `wanted` settle any doubt."""
    if spaced:
        rows = [row[1:] if len(row) > width and row[0] == "#" else row for row in rows]
    body = [row for row in rows if len(row) == width and not is_blank(row)]
    body = body[len(body) // 2 :][-60:]
    if spaced:
        body = [row for row in body if 2 * sum(map(is_value, row)) >= width - 1] or body
    valued = [
        position
        for position in range(width)
        if 2 * sum(is_value(row[position]) for row in body)
        > sum(not _is_vacant(row[position]) for row in body)
    ]
    if (header_line := options.header_line) is not None:
        if header_line > len(rows) or is_blank(rows[header_line - 1]):
            raise ValueError(f"header_line={header_line} is an empty line, or past the end.")
        position = header_line - 1
    else:
        # Split at its spaces, a sentence is a row of any width, and may mention the columns.
        fitting = [row if not spaced or len(row) <= width else [] for row in rows]
        found = _row_of_headings(fitting, width, valued) if options.wide else None
        if found is None and spaced:
            found = _row_above_data(rows, wanted, width, valued)
        if found is None:
            found = _row_naming(fitting, wanted, width)
        position = _likeliest_header(rows, width, valued) if found is None else found
        if above := sum(not is_blank(row) for row in rows[:position]):
            notes.append(
                f"Skipped {counted(above, 'line')} above the header in line {position + 1}."
            )

    first = position + 1
    if first < len(rows) and _is_units(rows[first], valued):
        notes.append(f"Skipped line {first + 1}, which has units or labels and no values.")
        first += 1
    names = [tidy(cell) for cell in rows[position]]
    return Header([re.sub(r"^#\s+", "", names[0]), *names[1:]], position, first, valued)


def _is_vacant(cell: str) -> bool:
    return folded(cell) in numerals.BLANKS_AMONG_VALUES or bool(STATUS.fullmatch(cell))


def _row_of_headings(rows: Sequence[Row], width: int, valued: Sequence[int]) -> int | None:
    """The first row that could head a wide table. Its data could too, so any names come first."""
    for position, row in enumerate(rows):
        if len(row) < width - 1:
            continue
        names = {tidy(row[place]) for place in valued if place < len(row)} - {""}
        are_names = len(names) == len(valued) > 1 and not any(map(is_value, row))
        if are_names or stacked_columns(list(map(tidy, row))):
            return position
    return None


def _row_above_data(
    rows: Sequence[Row], wanted: Sequence[str], width: int, valued: Sequence[int]
) -> int | None:
    """Between spaces: the last row of words, of the data's width, before the data starts."""
    is_data = [holds_values(row, valued) for row in rows]
    start = next((p for p in range(len(rows)) if all(is_data[p : p + 3])), 0)
    fitting = {
        position: row
        for position, row in enumerate(rows[:start])
        if max(width - 1, 1) <= len(row) <= width
        and not any(map(is_value, row))
        and not _RULE.fullmatch("".join(row))
    }
    keys = set(map(folded, wanted))
    named = [p for p, row in fitting.items() if len(keys) > 1 and keys <= set(map(folded, row))]
    if not valued or not fitting:
        return None
    last = max(named or fitting)
    row, above = fitting[last], fitting.get(last - 1)
    if not above or row in (rows[p] for p in fitting if p < last):
        return next(p for p in fitting if fitting[p] == row)
    # A column is often called year, mm or day, and a unit is often left out.
    units = [cell for cell in map(folded, row) if _UNIT.fullmatch(cell)]
    are_telling = 2 * len(units) >= len(row) and bool(set(units) - {"year", "mm", "day"})
    is_units = len(row) < len(above) or are_telling
    is_sentence = above[-1].endswith((".", ":"))
    return last - 1 if is_units and not named and not is_sentence else last


def _row_naming(rows: Sequence[Row], wanted: Sequence[str], width: int) -> int | None:
    keys = {folded(name) for name in wanted}
    if len(keys) < 2:
        return None
    for position, row in enumerate(rows):
        if len(row) >= width - 1 and keys <= set(map(folded, row)):
            return position
    return None


def _is_units(row: Row, valued: Sequence[int]) -> bool:
    if _RULE.fullmatch("".join(row)):
        return True
    cells = [folded(row[position]) for position in valued if position < len(row)]
    words = [cell for cell in cells if cell not in numerals.BLANKS_AMONG_VALUES - {"m"}]
    if not words or any(map(is_value, row)):
        return False
    return len(set(words)) > 1 or any(map(_UNIT.fullmatch, words))


def _likeliest_header(rows: Sequence[Row], width: int, valued: Sequence[int]) -> int:
    """The row with the most distinct names among those that have no values."""
    filled = [position for position, row in enumerate(rows) if not is_blank(row)]
    best, best_count, after_data = None, 0, False
    for position in filled:
        row = rows[position]
        has_values = any(map(is_value, row))
        count = len(set(map(folded, row)) - numerals.BLANKS)
        if not has_values and len(row) >= width - 1 and count:
            # Of two rows alike, the later wins only if it starts a block or ends a title.
            starts_block = position > 0 and is_blank(rows[position - 1])
            is_units = best == position - 1 and any(_UNIT.fullmatch(folded(cell)) for cell in row)
            replaces = bool(valued) and not is_units and (starts_block or not after_data)
            repeats = best is not None and row == rows[best]
            if count > best_count or (count == best_count and replaces and not repeats):
                best, best_count, after_data = position, count, False
        after_data |= has_values

    # Names may be numbers, such as years, so long as the row is not data like the rest.
    widest = max(sum(bool(tidy(cell)) for cell in rows[position]) for position in filled)
    first = next(p for p in filled if 2 * sum(bool(tidy(cell)) for cell in rows[p]) > widest)
    if best is not None and 2 * best_count > widest and (best <= first or _is_title(rows, best)):
        return best
    row = rows[first]
    if valued and all(position < len(row) and is_value(row[position]) for position in valued):
        if names_years(row) and (best is None or best > first or not _fills(rows[best], valued)):
            raise ValueError(
                f"Line {first + 1} holds years. {WIDE_ADVICE} To keep those columns apart, pass "
                f"header_line={first + 1} (--header-line). If the line is data, the table has no "
                "header: add one."
            )
        if best is not None and best < first:
            return best
        raise ValueError(
            f"The table has no header: line {first + 1} looks like data. Add a line of column "
            f"names, or pass header_line={first + 1} (--header-line) if these are the names. "
            + WIDE_ADVICE
        )
    return first


def _fills(row: Row, valued: Sequence[int]) -> bool:
    return all(position < len(row) and tidy(row[position]) for position in valued)


def _is_title(rows: Sequence[Row], end: int) -> bool:
    """Whether the rows before `end` can be a title block, and are not most of the table."""
    as_wide = sum(len(row) == len(rows[end]) and all(map(tidy, row)) for row in rows[:end])
    return as_wide <= max(2, len(rows) - end) or is_blank(rows[end - 1])
