"""Counts, lists and names, spelt for messages and tables."""

import re
from collections.abc import Iterable, Sequence

# Where a spreadsheet would start a formula: at =, +, - or @ at the start of a cell, or after a
# semicolon, tab or line break, where some spreadsheets start a new cell.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def counted(count: int, noun: str) -> str:
    """Spell a count with its noun: ``1 row``, ``1,200 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = 6) -> str:
    """Quote the first few items of a list, and say how many more there are."""
    texts = [str(item) for item in items]
    shown = ", ".join(repr(text if len(text) <= 50 else text[:47] + "...") for text in texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with underscores added to any that is taken or repeated."""
    used, found = set(taken), []
    for name in names:
        while name in used:
            name += "_"
        used.add(name)
        found.append(name)
    return found


def shown_names(names: Sequence[str] | None, count: int, stem: str = "x") -> tuple[str, ...]:
    """The ``names``, or for want of them ``x``, or ``x1``, ``x2`` and so on."""
    return tuple(names or ([stem] if count == 1 else (f"{stem}{j + 1}" for j in range(count))))


def printable(text: str) -> str:
    """Text without line breaks or a terminal's control codes, which names from a file may hold."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def shorten(name: str, most: int = 40) -> str:
    """A name on one line of at most ``most`` characters."""
    name = printable(name)
    return name if len(name) <= most else name[: most - 1] + "…"


def as_spreadsheet_text(text: str) -> str:
    """Text such as ``=a`` gets an apostrophe, or it would run as a formula."""
    return _FORMULA_START.sub(r"\1'", text)
