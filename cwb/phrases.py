"""Counts and lists, spelt for messages."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    """Spell a count with its noun: ``1 row``, ``1,200 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = 6) -> str:
    """Quote the first few items of a list, and say how many more there are."""
    texts = [str(item) for item in items]
    shown = ", ".join(repr(text if len(text) <= 50 else text[:47] + "...") for text in texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"
