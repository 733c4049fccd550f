"""Numbers as people spell them, and the codes that stand for missing ones."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

# Missing in any column. The second list applies among numbers and dates only, as "M" can be a sex.
BLANKS = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat"})
BLANKS_AMONG_VALUES = BLANKS | {
    *("none", "nil", "missing", "m", "n.a.", "n.a", "nd", "n.d.", "k.a.", "\\n", "?"),
    *(".", "..", "...", ":", "-", "--", "---", "–", "—"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#wert!"),
}

_NEGATIVE_CODES = (-9999999, -999999, -99999, -9999.99, -9999.9, -9999, -8888, -7777)
_NEGATIVE_CODES_NEAR = (-999.99, -999.9, -999.25, -999, -888, -99.99, -99.9, -99)
_POSITIVE_CODES = (9999999, 999999, 99999, 9999.99, 9999.9, 9999, 999.99, 999.9, 999)
_CODES = np.array([*_NEGATIVE_CODES, *_NEGATIVE_CODES_NEAR, *_POSITIVE_CODES])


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
    text = _standard(text)
    if not _PATTERN_OF_DECIMAL[decimal].fullmatch(text):
        return np.nan
    for mark in " '’" + ("," if decimal == "." else "."):
        text = text.replace(mark, "")
    return float(text.replace(decimal, "."))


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
    """The usual missing-value codes in a column: those clear of the rest, and those in doubt.

    A code is clear when it is 1.5 times the most negative other value, or 3 times the largest.
    It is in doubt when it is nearer than that, yet repeated and beyond them all or too frequent.
    """
    candidates = values[np.abs(values) >= 99]
    # Values stored in float32 miss a code such as -999.9 in the fifth decimal place.
    candidates = candidates[np.isin(candidates.astype(np.float32), _CODES.astype(np.float32))]
    if not candidates.size:
        return [], []
    present, counts = np.unique(candidates, return_counts=True)
    others = values[np.isfinite(values) & ~np.isin(values, present)]
    if not others.size:
        return present[present <= -999].tolist(), []
    low, high = others.min(), others.max()
    clear = np.where(present < 0, present < 1.5 * min(low, 0), present > 3 * max(high, 0))
    neighbours = np.array([(np.abs(others - code) <= 5).sum() for code in present])
    doubtful = ~clear & (counts > 2) & (counts > neighbours)
    return present[clear].tolist(), present[doubtful].tolist()
