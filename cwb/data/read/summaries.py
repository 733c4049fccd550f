"""Rows that sum up other rows: totals, subtotals, means and extremes."""

import itertools
import re
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cwb.data.read.cells import Table
from cwb.data.read.layout import Header, holds_values, is_blank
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
        self._last_ordinary = -1

    def see(self, numbers: np.ndarray, block: np.ndarray) -> None:
        """Take in the next rows, with their numbers in the source."""
        rows_of = self._labels(block)
        is_ordinary = np.ones(len(block), bool)
        for rows in rows_of.values():
            is_ordinary[rows] = False
        # A source or a remark below the summaries fills only its first cell.
        ordinary = (
            row for row in np.flatnonzero(is_ordinary)[::-1] if not is_blank(block[row, 1:])
        )
        sample = list(itertools.islice(ordinary, 200))
        self._last_ordinary = numbers[sample[0]] if sample else self._last_ordinary
        always_filled = (block[sample] != "").all(axis=0)
        for (position, label), rows in rows_of.items():
            seen, name = self._labelled[position, label], re.sub(_TOTALS, "", label).strip(" :")
            seen.numbers += numbers[rows].tolist()
            # One summary never follows another of its kind.
            seen.is_category |= 1 in np.diff(rows)
            seen.have_gaps &= (block[rows][:, always_filled] == "").any(axis=1).all()
            above = (map(folded, block[row - 1]) for row in rows if row)
            seen.name_their_block &= name not in ("", label) and all(name in row for row in above)

    def _labels(self, block: np.ndarray) -> dict[tuple[int, str], list[int]]:
        """The rows that have a sum's label in a leading column, or a statistic's as first text."""
        rows_of, taken = defaultdict(list), set()
        for position, column in enumerate(block.T[:_LEADING_COLUMNS]):
            text = "".join(map(str, column))
            distinct = () if text.upper() == text.lower() else set(column)
            labels = {cell: label for cell in distinct if _LABEL.fullmatch(label := folded(cell))}
            for row in np.flatnonzero(pd.Series(column, dtype=object).isin(labels)).tolist():
                label = labels[column[row]]
                is_placed = _SUM.fullmatch(label) or holds_values(block[row], range(position))
                if is_placed and row not in taken and label not in self._spared:
                    rows_of[position, label].append(row)
                    taken.add(row)
        return rows_of

    def leave_out(self, table: Table, notes: list[str]) -> None:
        """Drop the summaries from a table whose columns are named by position, with a note."""
        frame, word = table.frame, table.row_word
        labelled = {
            key: seen
            for key, seen in self._labelled.items()
            if key[1] not in ("min", "max") or self._is_extreme(frame, *key)
        }
        footer = sum(seen.numbers[0] > self._last_ordinary for seen in labelled.values())
        dropped = {
            key: seen.numbers for key, seen in labelled.items() if self._sums_up(*key, footer)
        }
        if numbers := [number for numbers in dropped.values() for number in numbers]:
            rows, labels = counted(len(numbers), word), listed(label for _, label in dropped)
            table.frame = frame.drop(numbers)
            table.losses.append(
                f"{rows} taken for summaries ({labels}, from {word} {min(numbers)})"
            )
            notes.append(
                f"Skipped {rows} of totals or other summaries ({labels}), starting with {word} "
                f"{min(numbers)}."
            )
        # In a column that is not read, a summary that was kept would go unseen.
        for (position, label), seen in labelled.items():
            is_doubtful = is_total(label) or seen.numbers[0] > self._last_ordinary
            if is_doubtful and position not in frame and (position, label) not in dropped:
                name = self._header.names[position]
                notes.append(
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

    def _is_extreme(self, frame: pd.DataFrame, position: int, label: str) -> bool:
        """Whether most numbers in the row of Min or Max are indeed the extremes of those above."""
        number, agree = self._labelled[position, label].numbers[-1], []
        if position in self._header.valued or number < self._last_ordinary:
            return True
        for column in frame.columns.intersection(self._header.valued):
            cells = [frame.at[number, column], *frame.loc[: self._last_ordinary, column].unique()]
            values = pd.Series([numerals.any_number(str(cell)) for cell in cells])
            if not np.isnan(values[0]):
                agree.append(values[0] == values[1:].agg(label))
        return 2 * sum(agree) > len(agree)
