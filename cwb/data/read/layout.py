"""Finding the table among the rows of a file or sheet: its header and units."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from cwb.data.read.missing import BLANKS, BLANKS_AMONG_VALUES
from cwb.data.read.request import COMPOUND_KEY, Request
from cwb.data.read.wide import stacked_columns
from cwb.phrases import counted
from cwb.predictors import numerals
from cwb.predictors.columns import WIDE_ADVICE, folded, names_years, tidy
from cwb.predictors.dates import looks_like_date

Row = Sequence[str]

ROWS_TO_INSPECT = 1000
STATUS = re.compile("provisional|preliminary|estimated", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³].*|-|units?|[kcmµμn]?[gmls]|[kmh]?pa|mm ?hg|deg.*|years?|yrs?|days?"
    r"|hours?|eur|usd|gbp|[$€£]|k|c|f|y+-m+-d+"
)
# The start of a remark, such as "Source:", "Note:" or "# ".
REMARK = re.compile(r'"?(?i:[#*†]+ |©|\(c\) |end of |(?:data )?(?:source|note|quelle)s? ?\d?:)')
_FOOTER = re.compile(rf"{REMARK.pattern}|(?i:total|mean|n|sd|min|max)(?:[\t;,| ]|$)")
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
    # Keep a whole number's last letter: without its column, 12E may be a seat, not a flagged 12.
    cell = cell if cell[:-1].isdigit() and cell[-1].isalpha() else numerals.unmarked(cell)
    return any(map(str.isdigit, cell)) and bool(
        numerals.decimal_marks(cell) or looks_like_date(cell)
    )


def is_blank(row: Row) -> bool:
    return not any(map(tidy, row))


def holds_values(row: Row, positions: Iterable[int]) -> bool:
    """Whether a row has a value, or a sign for a missing value, at each of these positions."""
    return all(p < len(row) and (is_value(tidy(row[p])) or _is_gap(row[p])) for p in positions)


def is_remark(row: Row, header: Header) -> bool:
    """Whether a row is a line of text, such as a source, and not a row of data."""
    cells = [tidy(cell) for cell in row]
    if len(cells) == 1 or (0 in header.valued and not any(cells[1:])):
        return len(header.names) > 1 and not (len(cells) > 1 and holds_values(cells, [0]))
    has_values = any(is_value(cells[p]) for p in header.valued if p < len(cells))
    return not has_values and bool(REMARK.match(" ".join(cells).lstrip()))


def _is_gap(cell: str) -> bool:
    return folded(cell) in BLANKS_AMONG_VALUES


def footer_start(lines: Sequence[str]) -> int:
    """The line where the closing remarks and totals start, which must not count as data."""
    filled = [position for position, line in enumerate(lines) if line.strip("\t;,| \n")]
    end = len(filled)
    while end > max(2, len(filled) // 3) and _FOOTER.match(lines[filled[end - 1]].strip()):
        end -= 1
    return filled[end] if end < len(filled) else len(lines)


def find_header(rows: Sequence[Row], width: int, request: Request) -> Header:
    """Locate the names above data of `width` fields. The names requested settle any doubt."""
    table = rows[: footer_start(["\t".join(row) for row in rows])]
    body = [row for row in table if len(row) == width and not is_blank(row)]
    body = body[len(body) // 2 :][-60:]
    if request.separator == " ":
        body = [row for row in body if 2 * sum(map(is_value, row)) >= width - 1] or body
    valued = [
        position
        for position, cells in enumerate(zip(*body, strict=True))
        if 2 * sum(map(is_value, cells))
        > sum(not (_is_gap(cell) or STATUS.fullmatch(cell)) for cell in cells)
    ]
    if request.header_line is None:
        position = _likeliest_header(table, width, valued, request)
        if above := sum(not is_blank(row) for row in rows[:position]):
            request.notes.append(
                f"Skipped {counted(above, 'line')} above the header in line {position + 1}."
            )
    elif (position := request.header_line - 1) >= len(rows) or is_blank(rows[position]):
        raise ValueError(f"header_line={position + 1} is an empty line, or past the end.")

    first = position + 1
    # Look for no row of units in a Eurostat file, whose flagged values (12 d) would pass for units.
    is_eurostat = re.fullmatch(COMPOUND_KEY, tidy(rows[position][0]))
    if first < len(rows) and not is_eurostat and _is_second_heading(rows[first], valued):
        request.notes.append(f"Skipped line {first + 1}, which has units or labels, not values.")
        first += 1
    names = [tidy(cell) for cell in rows[position]]
    return Header([re.sub(r"^#\s+", "", names[0]), *names[1:]], position, first, valued)


def _likeliest_header(rows: Sequence[Row], width: int, valued: list[int], request: Request) -> int:
    """The header's row: the one with the requested names, or else the most names and no values."""
    spaced = request.separator == " "
    # The rows as wide as the table. With spaces as the separator, refuse wider rows: they are
    # sentences, which may even mention the columns.
    fitting = {
        position: row
        for position, row in enumerate(rows)
        if width - 1 <= len(row) <= (width if spaced else len(row))
        and not (is_blank(row) or _RULE.fullmatch("".join(row)))
    }
    with_values = {position for position, row in fitting.items() if any(map(is_value, row))}
    keys, end = (
        set(map(folded, request.columns)),
        max(with_values if valued else fitting, default=0),
    )
    best, best_rank, after_data = -1, (False, 0), False
    for position, row in fitting.items():
        if request.wide and stacked_columns(list(map(tidy, row))):
            return best if best >= 0 and _fills(rows[best], valued) else position
        names = set(map(folded, row)) - BLANKS
        is_named = len(keys) > 1 and keys <= names
        if is_named or (position <= end and position not in with_values):
            # With spaces as the separator, count at most width - 1 names: R's header has no name
            # for the row names, and must not lose to a title of full width.
            rank = is_named, min(len(names), max(width - spaced, 1))
            # In a tie the lower row wins, unless it gives units or comes after data with no gap.
            ends_title = best >= 0 and valued and (not after_data or is_blank(rows[position - 1]))
            is_units = best == position - 1 and _gives_units(row, rows[best], spaced=spaced)
            if rank > best_rank or (
                rank == best_rank and ends_title and not is_units and row != rows[best]
            ):
                best, best_rank, after_data = position, rank, False
        after_data |= position in with_values and holds_values(row, valued)

    # Accept the best row if it is well filled and near the top or below a blank line. Otherwise
    # take the first well-filled row, though some names are numbers, unless it looks like data.
    filled = {position: sum(bool(tidy(cell)) for cell in row) for position, row in fitting.items()}
    half = max(filled.values(), default=0) / 2
    full = [position for position, count in filled.items() if count > half] or [0]
    is_near_top = sum(len(rows[p]) >= len(rows[best]) for p in full if p < best) <= len(rows) / 2
    if best_rank[0] or (best in full and (is_near_top or is_blank(rows[best - 1]))):
        return best
    first, row = full[0], rows[full[0]]
    if not valued or not all(p < len(row) and is_value(row[p]) for p in valued):
        return first
    if 0 <= best < first and (_fills(rows[best], valued) or not names_years(row)):
        return best
    raise ValueError(
        f"The table has no header: line {first + 1} looks like data. Add a line of column names, "
        f"or pass header_line={first + 1} (--header-line) if these are the names. {WIDE_ADVICE}"
    )


def _fills(row: Row, valued: Sequence[int]) -> bool:
    return all(position < len(row) and tidy(row[position]) for position in valued)


def _gives_units(row: Row, above: Row, *, spaced: bool) -> bool:
    """Whether a row gives the units of the row `above`, and is not a header below a title."""
    units = [cell for cell in map(folded, row) if _UNIT.fullmatch(cell)]
    if not spaced:
        return bool(units)
    # With spaces as the separator, ask for more evidence: a title often has the table's width, and
    # year, mm and day may be column names.
    are_telling = 2 * len(units) >= len(row) and bool(set(units) - {"year", "mm", "day"})
    return (are_telling or len(row) < len(above)) and not above[-1].endswith((".", ":"))


def _is_second_heading(row: Row, valued: Sequence[int]) -> bool:
    """Whether the row below the names is a rule, or has units or labels in place of values."""
    cells = [folded(row[position]) for position in valued if position < len(row)]
    words = set(cells) - (BLANKS_AMONG_VALUES - {"m"})
    is_wordy = len(words) > 1 or any(map(_UNIT.fullmatch, words))
    return bool(_RULE.fullmatch("".join(row))) or (is_wordy and not any(map(is_value, row)))
