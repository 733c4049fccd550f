"""Rows that sum up other rows: totals, subtotals, means and extremes."""

import re
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cwb.data.read.layout import Header, holds_values
from cwb.data.read.table import Table
from cwb.phrases import counted, listed
from cwb.predictors import numerals
from cwb.predictors.columns import folded

_SUBTOTALS = "subtotal|sub-total|sub total|sous-total|zwischensumme"
_TOTALS = "grand total|total|totaal|summe|sum|gesamt|insgesamt"
_SUM = re.compile(rf"(?:{_SUBTOTALS}|{_TOTALS})s?\b.{{0,20}}|.+ (?:{_SUBTOTALS}|total)")
_CLOSING = re.compile(rf"(?:{_TOTALS}|mean|average|moyenne|overall)s?\b.{{0,20}}")
_LABEL = re.compile(
    rf"{_SUM.pattern}|{_CLOSING.pattern}|(?:minimum|maximum|min|max|median|avg|mittelwert|mittel"
    r"|count|n|range|variance|stdev|std|sd|std?\.? ?dev|standard deviation)[.:]?"
)
_TOTAL = re.compile(rf"(?:{_TOTALS})s?:?|(?:total\W+)?all(?: ages)?")
_LEADING_COLUMNS = 6


def is_total(label: str) -> bool:
    """Whether a label says "total" and no more."""
    return bool(_TOTAL.fullmatch(folded(label)))


def _labels(column: list[str]) -> list[tuple[int, str]]:
    """The cells that could label a summary, with their places."""
    has_letters = (text := "".join(column)).upper() != text.lower()
    distinct = set(column) if has_letters else ()
    labels = {cell: label for cell in distinct if _LABEL.fullmatch(label := folded(cell))}
    return [(i, labels[cell]) for i, cell in enumerate(column) if cell in labels] if labels else []


@dataclass
class _Labelled:
    """The rows with one label in one column, and what holds for them all."""

    numbers: list[int] = field(default_factory=list)
    have_gaps: bool = True
    name_their_block: bool = True
    is_category: bool = False


class Summaries:
    """Tells the rows that sum up others from those of a person called Max or a category Total."""

    def __init__(self, header: Header, spared: Container[str]) -> None:
        self._header, self._spared = header, spared
        self._labelled: dict[tuple[int, str], _Labelled] = defaultdict(_Labelled)
        # The number of the last row of data, and the columns that the rows of data all fill.
        self._last_ordinary, self._filled = -1, list[int]()

    def see(self, numbers: np.ndarray, cells: list[str]) -> None:
        """Take in the next rows' cells, with the rows' numbers in the source."""
        width = len(self._header.names)

        def row_at(index: int) -> list[str]:
            return cells[index * width : (index + 1) * width]

        key_of: dict[int, tuple[int, str]] = {}
        for position in range(min(width, _LEADING_COLUMNS)):
            for index, label in _labels(cells[position::width]):
                # A statistic's label is its row's first text.
                is_placed = _SUM.fullmatch(label) or holds_values(row_at(index), range(position))
                if is_placed and label not in self._spared:
                    key_of.setdefault(index, (position, label))
        # A source or a remark below the summaries fills only its first cell.
        ordinary = np.delete(np.arange(len(numbers)), list(key_of))[-200:].tolist()
        sample = [i for i in ordinary if "".join(row_at(i)[1:]).strip()]
        if sample:
            self._last_ordinary = numbers[sample[-1]]
            self._filled = [p for p in range(width) if all(cells[i * width + p] for i in sample)]
        for index, key in key_of.items():
            seen, name = self._labelled[key], re.sub(_TOTALS, "", key[1]).strip(" :")
            seen.numbers.append(numbers[index])
            # One summary never follows another of its kind.
            seen.is_category |= key_of.get(index - 1) == key
            seen.have_gaps &= not all(row_at(index)[p].strip() for p in self._filled)
            above = map(folded, row_at(index - 1) or [name])
            seen.name_their_block &= name not in ("", key[1]) and name in above

    def leave_out(self, table: Table) -> None:
        """Drop the summaries from a table whose columns are named by position, with a note."""
        frame, word = table.frame, table.row_word
        labelled = {
            key: rows for key, rows in self._labelled.items() if not self._is_name(frame, key)
        }
        footer = sum(rows.numbers[0] > self._last_ordinary for rows in labelled.values())
        dropped = [key for key in labelled if self._sums_up(*key, footer)]
        if numbers := [number for key in dropped for number in labelled[key].numbers]:
            which = f"{listed(label for _, label in dropped)}, from {word} {min(numbers)}"
            loss = f"{counted(len(numbers), word)} of totals or other summaries ({which})"
            table.frame = frame.drop(numbers)
            table.losses.append(loss)
            table.notes.append(f"Skipped {loss}.")
        # In a column that is not read, a summary that was kept would go unseen.
        for (position, label), seen in labelled.items():
            is_doubtful = is_total(label) or seen.numbers[0] > self._last_ordinary
            if is_doubtful and position not in frame and (position, label) not in dropped:
                name = self._header.names[position]
                table.notes.append(
                    f"Kept {counted(len(seen.numbers), 'row')} with {label!r} in {name!r}. "
                    f"To leave out summaries, pass where='{name}!={label}' (--where)."
                )

    def _sums_up(self, position: int, label: str, footer: int) -> bool:
        """Judge a label by its rows, and by the count of labels below the last ordinary row."""
        seen, valued = self._labelled[position, label], self._header.valued
        if seen.is_category or self._last_ordinary < 0:
            return False
        if position in valued or re.search(_SUBTOTALS, label) or seen.name_their_block:
            return True
        is_closing, is_last = bool(_CLOSING.fullmatch(label)), seen.numbers[0] > self._last_ordinary
        if seen.have_gaps and (is_closing or (is_last and len(label) > 2)):
            return True
        is_lone_first_text = len(seen.numbers) == 1 and set(range(position)) <= set(valued)
        return is_lone_first_text and ((is_closing or footer > 1) if is_last else is_total(label))

    def _is_name(self, frame: pd.DataFrame, key: tuple[int, str]) -> bool:
        """Whether a Min or Max just below the data is a name: its numbers are not the extremes."""
        (position, label), number = key, self._labelled[key].numbers[-1]
        is_name_like = label in ("min", "max") and position not in self._header.valued
        if not is_name_like or number not in frame.loc[self._last_ordinary + 1 :].index[:2]:
            return False
        agree = []
        for column in frame.columns.intersection(self._header.valued):
            cells = [frame.at[number, column], *frame.loc[: self._last_ordinary, column].unique()]
            values = pd.Series([numerals.any_number(str(cell)) for cell in cells])
            if not np.isnan(values[0]):
                agree.append(values[0] == values[1:].agg(label))
        return 2 * sum(agree) <= len(agree)
