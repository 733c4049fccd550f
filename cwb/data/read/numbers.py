"""What only a whole column can tell of its numbers: decimal mark, units, signs and codes."""

import re
from collections.abc import Sequence

import numpy as np

from cwb.data.read.options import ReadOptions
from cwb.phrases import counted
from cwb.predictors import numerals

_SIGNED = re.compile(r"(\d+) ?([-+−–])", re.ASCII)
_WIDEST_GAP_IN_YEARS = 10


class MixedUnitsError(ValueError):
    """A column's numbers are not on one scale."""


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


def marked_by_signs(texts: np.ndarray, values: np.ndarray) -> dict[int, float]:
    """The bare numbers, by position, of cells such as 1905- and 110+ that continue a run."""
    signed = {
        position: (float(found[1]), found[2] == "+")
        for position in np.flatnonzero(~(values > 0)).tolist()
        if (found := _SIGNED.fullmatch(texts[position]))
    }
    if not signed:
        return {}
    plain = np.delete(values, list(signed))
    plain = plain[np.isfinite(plain)]
    run = np.union1d(plain, [number for number, _ in signed.values()])
    if len(texts) < 2 or run[0] < 0 or (run != np.floor(run)).any():
        return {}
    gaps = np.diff(run) if run.size > 1 else np.zeros(1)
    step = np.median(gaps)
    is_even = (gaps == step).mean() >= 0.75 and (step == 1 or run.size > 3)
    are_years = run[0] >= numerals.FIRST_YEAR and run[-1] <= numerals.LAST_YEAR
    cells = set(signed.values())
    for number, is_plus in cells:
        nearest = np.abs(run[run != number] - number).min(initial=np.inf)
        has_twin = (number, not is_plus) in cells
        # A 3- beside a 3 adds nothing to the run, and a column of nothing else is of debts.
        is_new = number == run[-1] if is_plus else number not in plain and (plain.size or 0 in run)
        continues = is_even and nearest <= step and is_new
        if not (has_twin or continues or (are_years and nearest <= _WIDEST_GAP_IN_YEARS)):
            return {}
    return {position: number for position, (number, _) in signed.items()}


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
