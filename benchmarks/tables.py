"""Markdown tables, printed a line at a time."""

import statistics
from collections.abc import Sequence
from typing import Any


def header(*names: str) -> None:
    """Start a table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: Any) -> None:
    """Print a line of a table. A bar in a cell, as in Σ|w|, would otherwise end it."""
    texts = (number(cell) if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(text.replace("|", r"\|") for text in texts) + " |", flush=True)


def number(value: float) -> str:
    """Three significant digits, with no exponent for thousands."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values: Sequence[float]) -> str:
    """The median, with the range if there are several values."""
    median = number(statistics.median(values))
    if len(values) == 1:
        return median
    return f"{median} ({number(min(values))} to {number(max(values))})"


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    """The ratio of the medians, with the least and greatest that any two runs give."""
    median = number(statistics.median(above) / statistics.median(below))
    if len(above) == len(below) == 1:
        return median
    return f"{median} ({number(min(above) / max(below))} to {number(max(above) / min(below))})"


def shape(sizes: Sequence[int]) -> str:
    """A grid's points per axis."""
    return " × ".join(map(str, sizes))
