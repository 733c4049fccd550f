"""Noticing that groups pool clusters, such as schools, that were probably meant to stay apart."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from cwb.data.table.stored import Stored
from cwb.phrases import counted
from cwb.predictors import numerals
from cwb.predictors.dates import looks_like_date

_ID = re.compile(r"\w*id|ident\w*|subj\w*|patient|participant|person|individual|respondent")
_UNITS = re.compile(
    r"sch(ool)?|class(room)?|teacher|clinic|hospital|cent(er|re)|site|station|firm|company|store"
    r"|household|family|village|animal|mouse|rat|litter|herd|plot|batch|donor|user|cluster|name"
)
# Times, measurements and a survey's design are nested in coarser versions of themselves.
_NOT_UNITS = re.compile(
    r"\w*(psu|stra|strat|strat(um|a))|weights?|wt\w*|(year|month|week|day|date|time|hour)s?|yr"
    r"|quarter|season|period|wave|age|(lat|long?)(itude)?"
)
_FEWEST_CLUSTERS = 6
# A column of few whole numbers called "school" may well count years of schooling.
_FEWEST_SCATTERED = 25
_ROWS_TO_SCREEN = 20_000
_MOST_CANDIDATES = 3


def note_pooled_clusters(
    stored: Stored,
    row_word: str,
    used: Sequence[str],
    group_of_row: pd.Series,
    fewest: int,
    notes: list[str],
) -> None:
    """Point out an unused column whose values each lie within one group.

    `group_of_row` has the stored rows' index, and is -1 for those that are in no group.
    """
    groups = group_of_row.to_numpy()
    count = int(groups.max()) + 1
    if (groups >= 0).sum() < fewest * max(_FEWEST_CLUSTERS, 2 * count):
        return
    # Advice is no reason to refuse a table for the sake of columns that it does not use.
    with suppress(Exception):
        for column in _candidates(stored, row_word, used, group_of_row, fewest):
            clusters, together = _clusters(column, groups, fewest)
            least = _FEWEST_CLUSTERS if together or _has(_ID, column) else _FEWEST_SCATTERED
            if clusters >= max(least, 2 * count):
                name = str(column.name)
                notes.append(
                    f"Pooled the {clusters:,} values of {name!r} into {counted(count, 'group')}, "
                    "each value within one. If they are subjects, schools or other such units, "
                    f"group={name!r} (--group) gives each its own response."
                )
                return


def _candidates(
    stored: Stored, row_word: str, used: Sequence[str], group_of_row: pd.Series, fewest: int
) -> Iterator[pd.Series]:
    """The whole of each column whose first rows look like ids nested in the groups."""
    preview = stored.preview(row_word, _ROWS_TO_SCREEN)
    start = preview.iloc[:_ROWS_TO_SCREEN]
    # A workbook's preview may be of another sheet.
    if not start.index.equals(group_of_row.index[: len(start)]):
        return
    groups = group_of_row.to_numpy()[: len(start)]
    found = []
    for name, column in start.items():
        if name in used or _has(_NOT_UNITS, column):
            continue
        with suppress(TypeError, NotImplementedError):
            clusters, together = _clusters(column, groups, fewest)
            is_named = _has(_ID, column) or _has(_UNITS, column)
            if clusters and (together or is_named) and _could_be_ids(column):
                found.append((not is_named, -clusters, str(name)))
    names = [name for *_, name in sorted(found)[:_MOST_CANDIDATES]]
    if names:
        whole = preview if len(preview) == len(group_of_row) else stored.columns(names)
        if whole.index.equals(group_of_row.index):
            yield from (whole[name] for name in names)


def _has(words: re.Pattern[str], column: pd.Series) -> bool:
    """Whether a word of the column's name is one of these."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower()
    return any(map(words.fullmatch, re.findall(r"[a-z]+", spaced)))


def _could_be_ids(column: pd.Series) -> bool:
    """Whether the cells are labels or whole numbers, and not measurements or dates."""
    texts = [str(cell) for cell in column.dropna().unique()[:50]]
    return not any(
        looks_like_date(text) or (numerals.PLAIN.fullmatch(text) and float(text) % 1)
        for text in (text.replace(",", ".") for text in texts)
    )


def _clusters(column: pd.Series, groups: np.ndarray, fewest: int) -> tuple[int, bool]:
    """The count of values, and whether each one's rows come together.

    The count is 0 unless each value lies within one group and most could be groups themselves.
    """
    codes = pd.factorize(column)[0]
    kept = (codes >= 0) & (groups >= 0)
    if 2 * kept.sum() <= (groups >= 0).sum():
        return 0, False
    codes, groups = codes[kept], groups[kept]
    sizes = np.bincount(codes)
    home = np.zeros(sizes.size, groups.dtype)
    home[codes] = groups
    sizes = sizes[sizes > 0]
    if (home[codes] != groups).any() or np.median(sizes) < fewest:
        return 0, False
    runs = 1 + np.count_nonzero(np.diff(codes))
    return sizes.size, bool(runs <= 1.1 * sizes.size)
