"""Numbers as people spell them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Also allow groups of two digits, as in the Indian 12,34,567.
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
# Footnote marks at a cell's end: symbols, superscripts (but not the power in 10³), and flags such
# as e or p. Other letters are kept, since they may be units or scales.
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
    """Plain text for a number: no currency or percent sign, and (5) and 5- written as -5."""
    if not text.isascii():
        # Leave text with a superscript alone: normalising would turn that footnote mark into a
        # digit.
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


def evidence_of_decimal(cells: Iterable[object]) -> dict[str, str]:
    """For each decimal mark, the first cell of text that is a number with that mark only."""
    evidence: dict[str, str] = {}
    for text in (cell for cell in cells if isinstance(cell, str)):
        if ("," in text or "." in text) and len(marks := decimal_marks(text)) == 1:
            evidence.setdefault(marks[0], text)
    return evidence
