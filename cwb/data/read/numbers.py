"""What only a whole column can tell of its numbers: decimal mark, units, signs and codes."""

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass

import numpy as np

from cwb.data.read.options import ReadOptions
from cwb.phrases import counted, listed
from cwb.predictors import numerals

_SIGNED = re.compile(r"(\d+) ?([-+−–])", re.ASCII)
_WIDEST_GAP_IN_YEARS = 10


class MixedUnitsError(ValueError):
    """A column's numbers are not on one scale."""


@dataclass(frozen=True)
class Style:
    """How a column writes its numbers: the decimal mark, and which `signs` it uses."""

    mark: str = "."
    signs: Set[str] = frozenset()


def signs(texts: Sequence[str] | np.ndarray) -> set[str]:
    """The currency signs, percent signs and commas, whose meaning depends on their column."""
    return numerals.units(texts) | {"," for text in texts if "," in text}


def read_numbers(texts: np.ndarray, mark: str) -> list[float]:
    is_plain = numerals.PLAIN.fullmatch
    return [
        float(text) if mark == "." and is_plain(text) else numerals.number(text, mark)
        for text in texts
    ]


def decimal_mark(texts: np.ndarray, name: str, hints: set[str], notes: list[str]) -> str:
    """The column's decimal mark: from its own cells, else from the other columns'."""
    with_comma = [text for text in texts if "," in text and numerals.decimal_marks(text)]
    # Amounts of money seldom have three decimals.
    is_doubtful = bool(numerals.units(texts) - {"%"}) and bool(doubtful_point(texts))
    may_differ = with_comma or is_doubtful or hints == {","}
    if not may_differ and all(text.count(".") < 2 for text in texts):
        return "."
    evidence = numerals.evidence_of_decimal(texts)
    if len(evidence) == 2:
        raise ValueError(
            f"Column {name!r} mixes decimal marks, as in {evidence['.']!r} and {evidence[',']!r}. "
            "Correct the cells, or name the right mark with decimal= (--decimal)."
        )
    if evidence:
        return next(iter(evidence))
    marked = with_comma or [text for text in texts if "." in text and numerals.decimal_marks(text)]
    if not marked:
        return "."
    readings = {mark: f"{numerals.number(marked[0], mark):g}" for mark in ".,"}
    if len(hints) == 1:
        (mark,) = hints
        notes.append(
            f"Read {marked[0]!r} in {name!r} as {readings[mark]}, since the table's other numbers "
            f"have the decimal mark {mark!r}; decimal= (--decimal) overrides this."
        )
        return mark
    raise ValueError(
        f"The numbers in {name!r} are ambiguous: {marked[0]!r} is {readings['.']} with "
        f"decimal='.' (--decimal .) and {readings[',']} with decimal=',' (--decimal ,)."
    )


def doubtful_point(texts: Sequence[str] | np.ndarray) -> str:
    """A number such as 1.200 whose point may mark thousands, if others such as 980 suggest so."""
    pointed = next((text for text in texts if "." in text and numerals.decimal_marks(text)), "")
    if len(numerals.decimal_marks(pointed)) < 2:
        return ""
    is_round = re.search(r"00\W*$", pointed)
    has_whole = any("." not in text and abs(numerals.number(text, ".")) >= 10 for text in texts)
    return pointed if has_whole or (is_round and numerals.units([pointed])) else ""


def check_units(texts: np.ndarray, values: np.ndarray, name: str, notes: list[str]) -> None:
    """Refuse two currencies in one column, and percentages beside what may be fractions."""
    units = sorted(numerals.units(texts))
    examples = [next(text for text in texts if unit in numerals.units([text])) for unit in units]
    if units == ["%"]:
        bare = np.array([not numerals.units([text]) for text in texts]) & (values != 0)
        examples += texts[bare & (np.abs(values) <= 1)].tolist()
        if bare.any():
            notes.append(f"Took numbers in {name!r} such as {texts[bare][0]!r} as percentages too.")
    if len(examples) > 1:
        raise MixedUnitsError(
            f"Column {name!r} mixes units or scales, as in {examples[0]!r} and {examples[1]!r}. "
            "Convert them to one, or drop the odd ones with where= (--where) or missing= "
            "(--missing)."
        )


def marked_by_signs(
    texts: np.ndarray, values: np.ndarray, rows: np.ndarray, name: str, notes: list[str]
) -> dict[int, float]:
    """The bare numbers, by position, of cells such as 1905- and 110+ that continue a run.

    `rows` gives each row's position among the distinct cells, in the order of the file.
    """
    signed = {
        position: (float(found[1]), found[2] == "+")
        for position in np.flatnonzero(~(values > 0)).tolist()
        if (found := _SIGNED.fullmatch(texts[position]))
    }
    if not signed:
        return {}
    marks = {position: number for position, (number, _) in signed.items()}
    bare = values.copy()
    bare[list(marks)] = list(marks.values())
    is_read = np.isfinite(bare)
    known = bare[is_read]
    if known.size < 2 or known.min() < 0 or (known != np.floor(known)).any():
        return {}
    rows = rows[is_read[rows]]
    if _are_marks(set(signed.values()), known, bare[rows[np.diff(rows, prepend=-1) != 0]]):
        notes.append(
            f"Read {listed(texts[list(marks)])} in {name!r} without the sign, which marks a "
            "break or an open class there. missing= (--missing) drops such rows."
        )
        return marks
    if len(negative := texts[values < 0]) == 1:
        notes.append(
            f"Read {negative[0]!r} in {name!r} as negative, though no other number there is. If "
            "the sign marks a break or an open class, remove it."
        )
    return {}


def _are_marks(signed: set[tuple[float, bool]], cells: np.ndarray, sequence: np.ndarray) -> bool:
    """Judge (number, has a plus) by all bare `cells`, and by their `sequence` without repeats."""
    run = np.unique(cells)
    step = np.median(np.diff(run)) if run.size > 1 else 0
    # Unordered numbers ascend for two rows on average. A group may lack some of its classes.
    passes = 1 + (np.diff(sequence) <= 0).sum()
    ascends = sequence.size / passes >= max(2.5, 0.75 * run.size)
    are_years = run[0] >= numerals.FIRST_YEAR and run[-1] <= numerals.LAST_YEAR
    if len(signed) == cells.size and not any(is_plus for _, is_plus in signed):
        # A column of nothing else is of debts, unless it has a 0- or comes round again.
        is_minus_a_mark = run[0] == 0 or (ascends and passes > 1)
    else:
        # 3-, 5, 7 ascends as well with its minus.
        is_minus_a_mark = ascends and max(signed)[0] > run[0]
    for number, is_plus in signed:
        nearest = np.partition(np.abs(cells - number), 1)[1]
        is_top = number == run[-1] and (ascends or 0 < nearest <= step)
        has_twin = (number, not is_plus) in signed
        is_year = are_years and (ascends or nearest <= _WIDEST_GAP_IN_YEARS)
        if not (has_twin or is_year or (is_top if is_plus else is_minus_a_mark)):
            return False
    return True


def widened(values: np.ndarray, stored: np.dtype) -> np.ndarray:
    """The short decimals that narrow floats stand for: 0.3, and not 0.30000001192."""
    precision = np.finfo(stored).precision
    found = values
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(np.abs(values)))
        for digits in (precision + 1, precision):
            scale = 10.0 ** np.maximum(digits - 1 - magnitude, 0)
            short = np.round(values * scale) / scale
            found = np.where(short.astype(stored) == values, short, found)
    return found


def without_codes(
    values: np.ndarray, name: str, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    if options.missing_numbers is not None:
        return np.where(np.isin(values, options.missing_numbers), np.nan, values)
    clear, doubtful = numerals.suspected_codes(values)
    for code in doubtful:
        notes.append(
            f"Kept {code:g} in {name!r} as a value ({counted((values == code).sum(), 'row')}). "
            f"If it means missing, pass missing={code:g} (--missing {code:g})."
        )
    for code in clear:
        coded = values == code
        notes.append(
            f"Took {code:.7g} in {name!r} as a missing-value code ({counted(coded.sum(), 'row')})"
            "; missing='none' (--missing none) keeps it."
        )
        values = np.where(coded, np.nan, values)
    return values
