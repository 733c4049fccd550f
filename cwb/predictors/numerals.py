"""Numbers as people spell them, and the codes that stand for missing ones."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

# Missing in any column. The second list applies among numbers and dates only, as "M" can be a sex.
BLANKS = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat"})
BLANKS_AMONG_VALUES = BLANKS | {
    *("none", "nil", "missing", "m", "n.a.", "n.a", "nd", "n.d.", "k.a.", "\\n", "?"),
    *(".", "..", "...", ":", "-", "--", "---", "–", "—"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#wert!"),
}

# A code fills its field with nines. Surveys tell kinds of non-response apart by codes such as 998
# and 777, well logs use -999.25, and float32 turns -999.9 into -999.900024.
_NINES = [float(f"{'9' * whole}.{'9' * places}") for whole in range(2, 12) for places in range(5)]
_SURVEY_CODES = [
    float(digit * length + last)
    for length in range(2, 11)
    for digit, last in ("77", "88", "96", "97", "98")
]
_ROUNDED_NINES = [float(np.float32(code)) for code in _NINES if np.float32(code) % 1]
_CODES = np.outer([1, -1], [*_NINES, *_SURVEY_CODES, *_ROUNDED_NINES, 999.25]).ravel()


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last group of three are the Indian convention.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{2,3}})*[{thousands} '’]\d{{3}}"
    mantissa = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{mantissa})(?:e[+-]?\d+)?|inf|infinity)", re.ASCII | re.I)


_PATTERN_OF_DECIMAL = {".": _pattern(".", ","), ",": _pattern(",", ".")}
DASHES = str.maketrans("−–—‐‑", "-----")
UNITS = "$€£¥%"
FIRST_YEAR, LAST_YEAR = 1600, 2299
YEAR = r"(?:1[6-9]|2[0-2])\d\d"
_AFFIX = re.compile(r"^([+-]?)[$€£¥]\s*|\s*[$€£¥%]$")
PLAIN = re.compile(r"\s*[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?\s*", re.ASCII)
# Symbols, superscripts other than a power of ten, and flags. Other letters may be units or scales.
_FOOTNOTE = re.compile(
    r"(?:\s?(?:[*#†‡§^ᵃᵇᶜᵈᵉᵖʳ]|(?<!\b10)[¹²³⁴-⁹]⁾?|⁽|\[\w{1,2}\]|\([a-zA-Z]\))"
    r"|(?<=\d)\s?[eE]|(?<=\d) [bepru]{1,2}|(?<=^:) [a-z]{1,2}){1,4}\s*$"
)


def unmarked(text: str) -> str:
    """The text without the footnote marks at its end."""
    return text if text[-1:] in "0123456789" else _FOOTNOTE.sub("", text)


def units(texts: Iterable[str]) -> set[str]:
    """The currency and percent signs in any of the texts."""
    joined = unicodedata.normalize("NFKC", "".join(texts))
    return {unit for unit in UNITS if unit in joined}


def _standard(text: str) -> str:
    """Undo typography, currency and percent signs, and accountants' ways with a minus."""
    if not text.isascii():
        # Superscripts are footnote marks, which normalising would turn into digits.
        if any(unicodedata.category(character) == "No" for character in text):
            return text
        text = unicodedata.normalize("NFKC", text).translate(DASHES)
    text = text.strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    return _AFFIX.sub(r"\1", text)


def number(text: str, decimal: str) -> float:
    """The number that `text` spells with this decimal mark, or NaN."""
    if decimal == "." and PLAIN.fullmatch(text):
        return float(text)
    text = _standard(text)
    if not _PATTERN_OF_DECIMAL[decimal].fullmatch(text):
        return np.nan
    for mark in " '’" + ("," if decimal == "." else "."):
        text = text.replace(mark, "")
    return float(text.replace(decimal, "."))


def any_number(text: str) -> float:
    """The number that `text` spells, with a decimal point if it can, or NaN."""
    return number(text, [*decimal_marks(text), "."][0])


def decimal_marks(text: str) -> list[str]:
    """The decimal marks under which `text` is a number: none, one or both."""
    text = _standard(text)
    return [mark for mark, pattern in _PATTERN_OF_DECIMAL.items() if pattern.fullmatch(text)]


def evidence_of_decimal(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, the first text that is a number with that mark only."""
    evidence: dict[str, str] = {}
    for text in texts:
        if ("," in text or "." in text) and len(marks := decimal_marks(text)) == 1:
            evidence.setdefault(marks[0], text)
    return evidence


def suspected_codes(values: np.ndarray) -> tuple[list[float], list[float]]:
    """The missing-value codes in a column: those that stand clear of the data, and those in doubt.

    Data run up to an honest extreme or a top code, and stop well short of a missing-value code. So
    a code is clear if the values beyond a third of it (two thirds, if it is negative) are fewer
    than its own rows, and at most 1% of the data. A code in doubt is only a spike in the data.
    """
    codes, counts = np.unique(values[pd.Series(values).isin(_CODES)], return_counts=True)
    if not codes.size:
        return [], []
    # A plain 99 is too often an age, a score or a year to be left out unasked.
    data = values[np.isfinite(values) & ~np.isin(values, codes[codes != 99])]
    if not data.size:
        return codes[codes <= -999].tolist(), []
    are_prices = _end_in_nines(data)
    clear, doubtful = [], []
    for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
        others = data[data != code]
        reach = 1.5 if code < 0 else 100 if are_prices else 3
        stands_clear = (others / code > 1 / reach).sum() <= min(count - 1, others.size // 100)
        # The largest value of a heavy tail may well be 888 or 997.
        may_be_chance = counts.sum() == 1 and 0 < code < 999 and code in _SURVEY_CODES
        is_spike = count > max(2, (np.abs(others - code) <= 5).sum())
        if stands_clear and code != 99 and not may_be_chance:
            clear.append(code)
        elif is_spike and (stands_clear or code != 99) and not are_prices:
            doubtful.append(code)
    return clear, doubtful


def _end_in_nines(values: np.ndarray) -> bool:
    """Whether far more of the distinct values end in 9 than chance allows, as prices do."""
    distinct = np.unique(values[:: 1 + values.size // 1000])
    last_digits = [f"{value:.6g}"[-1] for value in distinct[distinct > 0]]
    return last_digits.count("9") >= 1.5 + len(last_digits) / 4
