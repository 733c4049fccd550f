"""Finding the table among the rows of a file or sheet: its header, units and totals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from cwb.phrases import counted
from cwb.predictors import numerals
from cwb.predictors.columns import folded, tidy
from cwb.predictors.dates import looks_like_date

Row = Sequence[str]

ROWS_TO_INSPECT = 1000
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³].*|-|units?|[kcmµμn]?[gmls]|[kmh]?pa|mm ?hg|deg.*|years?|yrs?|days?"
    r"|eur|usd|gbp|[$€£]|k|c|f|y+-m+-d+"
)
_TOTAL = re.compile(
    r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|insgesamt|mean|average|moyenne|totaal)\b.{0,20}"
)


@dataclass(frozen=True)
class Header:
    """The column names, the row that holds them, and the first row of data (both from 0)."""

    names: list[str]
    row: int
    first_data_row: int


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return any(map(str.isdigit, cell)) and bool(
        numerals.decimal_marks(cell) or looks_like_date(cell)
    )


def is_blank(row: Row) -> bool:
    return not any(map(tidy, row))


def is_total(row: Row, earlier: Sequence[Row]) -> bool:
    """Whether a last row is labelled as a total, and not with one of its column's categories."""
    for position, cell in enumerate(row):
        if _TOTAL.fullmatch(folded(cell)):
            return sum(other[position : position + 1] == [cell] for other in earlier) <= 1
        if tidy(cell) and not is_value(cell):
            break
    return False


def find_header(
    rows: Sequence[Row],
    width: int,
    wanted: Sequence[str],
    header_line: int | None,
    notes: list[str],
) -> Header:
    """Locate the names above data of `width` fields. Names in `wanted` settle any doubt."""
    body = [row for row in rows if len(row) == width and not is_blank(row)]
    body = body[len(body) // 2 :][-60:]
    valued = [
        position
        for position in range(width)
        if 2 * sum(is_value(row[position]) for row in body)
        > sum(folded(row[position]) not in numerals.BLANKS_AMONG_VALUES for row in body)
    ]
    if header_line is not None:
        if header_line > len(rows) or is_blank(rows[header_line - 1]):
            raise ValueError(f"header_line={header_line} is an empty line, or past the end.")
        position = header_line - 1
    else:
        named = _row_naming(rows, wanted, width)
        position = _likeliest_header(rows, width, valued) if named is None else named
        if above := sum(not is_blank(row) for row in rows[:position]):
            notes.append(
                f"Skipped {counted(above, 'line')} above the header in line {position + 1}."
            )

    first = position + 1
    if first < len(rows) and _is_units(rows[first], valued):
        notes.append(f"Skipped line {first + 1}, which has units or labels and no values.")
        first += 1
    names = [tidy(cell) for cell in rows[position]]
    return Header([re.sub(r"^#\s+", "", names[0]), *names[1:]], position, first)


def _row_naming(rows: Sequence[Row], wanted: Sequence[str], width: int) -> int | None:
    keys = {folded(name) for name in wanted}
    if len(keys) < 2:
        return None
    for position, row in enumerate(rows):
        if len(row) >= width - 1 and keys <= set(map(folded, row)):
            return position
    return None


def _is_units(row: Row, valued: Sequence[int]) -> bool:
    if re.fullmatch(r"[-=:+| ]+", "".join(row)):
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
        if best is not None and best < first:
            return best
        raise ValueError(
            f"The table has no header: line {first + 1} looks like data. Add a line of column "
            f"names, or pass header_line={first + 1} (--header-line) if these are the names."
        )
    return first


def _is_title(rows: Sequence[Row], end: int) -> bool:
    """Whether the rows before `end` can be a title block, and are not most of the table."""
    as_wide = sum(len(row) == len(rows[end]) and all(map(tidy, row)) for row in rows[:end])
    return as_wide <= max(2, len(rows) - end) or is_blank(rows[end - 1])
