"""Rows that sum up other rows: totals, subtotals, means and extremes."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TextIO

from cwb.data.read.layout import Header, Row, holds_values
from cwb.phrases import counted, listed
from cwb.predictors.columns import folded, tidy

_SUBTOTALS = "subtotal|sub-total|sub total|sous-total|zwischensumme"
_TOTALS = "grand total|total|totaal|summe|sum|gesamt|insgesamt"
_MEANS = "mean|average|moyenne|overall"
_STATISTICS = "minimum|maximum|min|max|median|avg|mittelwert|mittel|count|stdev|std|sd|variance"
_HINT = re.compile(rf"\b(?:{_SUBTOTALS}|{_TOTALS}|{_MEANS}|{_STATISTICS}|dev|deviation)s?\b")
_SUM = re.compile(rf"(?:{_SUBTOTALS}|{_TOTALS})s?\b.{{0,20}}|.+ (?:{_SUBTOTALS}|total)")
_CLOSING = re.compile(rf"(?:{_TOTALS}|{_MEANS})s?\b.{{0,20}}")
_STATISTIC = re.compile(rf"(?:{_STATISTICS}|n|range|std?\.? ?dev|standard deviation)[.:]?")
_TOTAL = re.compile(rf"(?:{_TOTALS})s?:?|(?:total\W+)?all(?: ages)?")
_LEADING_CELLS = 6
_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_LETTERS = bytes(c if bytes([c]).isalpha() else ord(" ") for c in range(256)).lower()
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
        self._first_text = next(p for p in range(len(header.valued) + 1) if p not in header.valued)
        ordinary = [row for row in body if self._label(row) is None and any(row[1:])]
        # The columns that every row of data fills.
        self._filled = [
            position
            for position, cells in enumerate(zip(*ordinary, strict=False))
            if all(map(tidy, cells))
        ]
        self._labelled: dict[tuple[int, str], _Labelled] = {}
        self._last_ordinary: tuple[int, Row] = (-1, [])
        # The rows left out, as an error would name them.
        self.losses: list[str] = []

    def see(self, index: int, row: Row) -> None:
        if (label := self._label(row)) is None:
            # A source or a remark below the summaries fills only its first cell.
            if row[-1] or any(row[1:]):
                self._last_ordinary = index, row
            return
        seen = self._labelled.get(label) or self._labelled.setdefault(label, _Labelled())
        # One summary never follows another of its kind.
        seen.is_category |= seen.rows[-1:] == [index - 1]
        seen.rows.append(index)
        if seen.have_gaps:
            seen.have_gaps = any(p >= len(row) or not tidy(row[p]) for p in self._filled)
        if seen.name_their_block:
            block = re.sub(_TOTALS, "", label[1]).strip(" :")
            above = map(folded, self._last_ordinary[1])
            seen.name_their_block = block not in ("", label[1]) and block in above
        if seen.is_category:
            self._last_ordinary = index, row

    def rows(self, word: str, first: int, notes: list[str]) -> list[int]:
        """The rows to leave out. The note counts them as `word`s, from `first`."""
        found = {key: self._labelled[key].rows for key in self._labelled if self._sums_up(*key)}
        rows = [row for each in found.values() for row in each]
        if rows:
            self.losses.append(
                f"{counted(len(rows), word)} taken for summaries "
                f"({listed(label for _, label in found)}, from {word} {first + min(rows)})"
            )
            notes.append(
                f"Skipped {counted(len(rows), word)} of totals or other summaries, starting with "
                f"{next(iter(found))[1]!r} in {word} {first + min(rows)}."
            )
        self._labelled = {key: seen for key, seen in self._labelled.items() if key not in found}
        return rows

    def note_kept(self, names: Sequence[str], read: Sequence[int], notes: list[str]) -> None:
        """Point out what may be summaries in a column that is not read, so would go unseen."""
        for (position, label), seen in self._labelled.items():
            is_last = len(seen.rows) == 1 and seen.rows[0] > self._last_ordinary[0]
            if position not in read and position < len(names) and (is_total(label) or is_last):
                notes.append(
                    f"Kept {counted(len(seen.rows), 'row')} with {label!r} in {names[position]!r}. "
                    f"To leave out summaries, pass where='{names[position]}!={label}' (--where)."
                )

    def _sums_up(self, position: int, label: str) -> bool:
        """Max may be a name, and Total one of a column's categories, so the word is not enough."""
        seen, last = self._labelled[position, label], self._last_ordinary[0]
        if seen.is_category or last < 0:
            return False
        if position in self._valued or re.search(_SUBTOTALS, label) or seen.name_their_block:
            return True
        is_closing = bool(_CLOSING.fullmatch(label))
        if seen.have_gaps and (is_closing or (seen.rows[0] > last and len(label) > 2)):
            return True
        if len(seen.rows) > 1 or position > self._first_text:
            return False
        if seen.rows[0] < last:
            return is_total(label)
        return is_closing or any(
            place == position and other.rows in ([seen.rows[0] - 1], [seen.rows[0] + 1])
            for (place, _), other in self._labelled.items()
        )

    def _label(self, row: Row) -> tuple[int, str] | None:
        # Millions of rows come in few forms once their digits are alike.
        form = "\x1f".join(row[:_LEADING_CELLS]).encode().translate(_ONES)
        position = _label_position(form)
        if position is None or position >= len(row) or _folded(row[position]) in self._spared:
            return None
        return position, _folded(row[position])


@lru_cache(maxsize=2**14)
def _label_position(form: bytes) -> int | None:
    """Where a row has a sum's label, or else where its first text is a statistic's."""
    text = form.decode().lower()
    if not (_HINT.search(text) or text.startswith(("n\x1f", "range\x1f"))):
        return None
    cells = enumerate(map(_folded, text.split("\x1f")))
    texts = [(position, cell) for position, cell in cells if not holds_values([cell], [0])]
    found = [position for position, cell in texts if _SUM.fullmatch(cell)]
    found += [p for p, cell in texts[:1] if _CLOSING.fullmatch(cell) or _STATISTIC.fullmatch(cell)]
    return found[0] if found else None
