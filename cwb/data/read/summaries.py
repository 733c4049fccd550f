"""Rows that sum up other rows: totals, subtotals, means and extremes."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from typing import TextIO

from cwb.data.read.layout import Header, Row, is_value
from cwb.phrases import counted
from cwb.predictors.columns import folded, tidy

_SUBTOTALS = "subtotal|sub-total|sub total|sous-total|zwischensumme"
_TOTALS = "grand total|total|totaal|summe|sum|gesamt|insgesamt"
_MEANS = "mean|average|moyenne"
_STATISTICS = (
    "minimum|maximum|min|max|median|avg|mittelwert|mittel|count|stdev|std|sd|range|variance"
    "|standard deviation|overall"
)
_WORDS = f"{_SUBTOTALS}|{_TOTALS}|{_MEANS}|{_STATISTICS}"
_HINT = re.compile(rf"\b(?:{_WORDS}|dev|stddev|deviation)s?\b")
_LABEL = re.compile(
    rf"(?:{_SUBTOTALS}|{_TOTALS}|{_MEANS})s?\b.{{0,20}}|.+ (?:{_SUBTOTALS}|total)"
    rf"|(?:{_STATISTICS}|n|std?\.? ?dev)[.:]?"
)
_TOTAL = re.compile(rf"(?:{_TOTALS})s?:?|(?:total\W+)?all(?: ages)?")
_CLOSING = re.compile(rf"(?:{_TOTALS}|{_MEANS}|overall)s?\b")
_LEADING_CELLS = 6
_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_LETTERS = bytes(c if chr(c).isalpha() and c < 128 else 32 for c in range(256)).lower()
_folded = lru_cache(maxsize=4096)(folded)


def is_total(label: str) -> bool:
    """Whether a label says "total" and no more."""
    return bool(_TOTAL.fullmatch(folded(label)))


def mentions_summaries(file: TextIO) -> bool:
    """Whether any word in the rest of a file could label one. This is far quicker than its rows."""
    while block := file.read(2**20) + file.readline():
        words = set(block.encode().translate(_LETTERS).split())
        if _HINT.search(b" ".join(words).decode()):
            return True
    return False


@dataclass
class _Labelled:
    """The rows with one label in one column, and what holds for them all."""

    rows: list[int] = field(default_factory=list)
    have_gaps: bool = True
    name_their_block: bool = True
    is_category: bool = False


class Summaries:
    """Goes through a table's rows, and tells those that sum up others from a label's own rows."""

    def __init__(self, header: Header, body: Sequence[Row], spared: Container[str]) -> None:
        self._valued, self._spared = header.valued, spared
        ordinary = [row for row in body if _label(row) is None and len(row) > 1]
        # The columns that every row of data fills.
        self._filled = [
            position
            for position, cells in enumerate(zip(*ordinary, strict=False))
            if all(map(tidy, cells))
        ]
        self._labelled: dict[tuple[int, str], _Labelled] = {}
        self._last_ordinary: tuple[int, Row] = (-1, [])

    def see(self, index: int, row: Row) -> None:
        if (label := _label(row)) is None or label[1] in self._spared:
            # A source or a remark below the summaries fills only its first cell.
            if row[-1] or any(row[1:]):
                self._last_ordinary = index, row
            return
        seen = self._labelled.setdefault(label, _Labelled())
        # One summary never follows another of its kind.
        seen.is_category |= seen.rows[-1:] == [index - 1]
        seen.rows.append(index)
        if seen.have_gaps:
            seen.have_gaps = any(p >= len(row) or not tidy(row[p]) for p in self._filled)
        if seen.name_their_block:
            block = re.sub(_TOTALS, "", label[1]).strip(" :")
            seen.name_their_block = bool(block) and block in map(folded, self._last_ordinary[1])
        if seen.is_category:
            self._last_ordinary = index, row

    def rows(self, word: str, first: int, notes: list[str]) -> list[int]:
        """The rows to leave out. The note counts them as `word`s, from `first`."""
        last, found, labels = self._last_ordinary[0], [], []
        single = {seen.rows[0] for seen in self._labelled.values() if len(seen.rows) == 1}
        for (position, label), seen in self._labelled.items():
            row, is_single = seen.rows[0], len(seen.rows) == 1
            is_closing = bool(_CLOSING.match(label))
            # Max may be a name, and Total one of a column's categories.
            is_summary = (
                re.search(_SUBTOTALS, label)
                or seen.name_their_block
                or position in self._valued
                or (seen.have_gaps and (is_closing or (row > last and len(label) > 2)))
                or (is_single and is_total(label))
                or (is_single and row > last and (is_closing or {row - 1, row + 1} & single))
            )
            if is_summary and not seen.is_category and last >= 0:
                found += seen.rows
                labels.append(label)
        if found:
            notes.append(
                f"Skipped {counted(len(found), word)} of totals or other summaries, starting with "
                f"{labels[0]!r} in {word} {first + min(found)}."
            )
        self._labelled = {key: seen for key, seen in self._labelled.items() if key[1] not in labels}
        return found

    def note_kept(self, names: Sequence[str], read: Sequence[int], notes: list[str]) -> None:
        """Point out what may be summaries in a column that is not read, so would go unseen."""
        for (position, label), seen in self._labelled.items():
            is_last = len(seen.rows) == 1 and seen.rows[0] > self._last_ordinary[0]
            if position not in read and position < len(names) and (is_total(label) or is_last):
                notes.append(
                    f"Kept {counted(len(seen.rows), 'row')} with {label!r} in {names[position]!r}. "
                    f"To leave out summaries, pass where='{names[position]}!={label}' (--where)."
                )


def _label(row: Row) -> tuple[int, str] | None:
    """The position and text of a summary's label, if it is one of the row's first two texts."""
    # Millions of rows come in few forms once their digits are alike.
    position = _label_position("\x1f".join(row[:_LEADING_CELLS]).encode().translate(_ONES))
    return None if position is None or position >= len(row) else (position, _folded(row[position]))


@lru_cache(maxsize=2**14)
def _label_position(form: bytes) -> int | None:
    text = form.decode().lower()
    if not (_HINT.search(text) or text.startswith("n\x1f")):
        return None
    cells = enumerate(map(_folded, text.split("\x1f")))
    texts = islice(((p, cell) for p, cell in cells if cell and not is_value(cell)), 2)
    # The longer is the surer: N may be a region.
    return max(((len(c), p) for p, c in texts if _LABEL.fullmatch(c)), default=(0, None))[1]
