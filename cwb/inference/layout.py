"""Tables of text cells, laid out for a terminal and for a notebook."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Sequence
from typing import SupportsFloat

from cwb.phrases import printable

Rows = list[tuple[str, ...]]
_WIDTH = 78


def number(value: SupportsFloat, form: str = ".4g") -> str:
    """A cell for a number, which is a dash for NaN."""
    return "-" if math.isnan(value) else format(float(value), form)


@dataclasses.dataclass(frozen=True, repr=False)
class Page:
    """Facts and tables. Print it, or leave it as a notebook cell's value."""

    title: str
    left: Rows
    right: Rows
    tables: Sequence[Rows]
    notes: Sequence[str]

    def __repr__(self) -> str:
        return as_text(self.title, self.left, self.right, self.tables, self.notes)

    def _repr_html_(self) -> str:
        return as_html(self.title, self.left + self.right, self.tables, self.notes)


def as_text(
    title: str, left: Rows, right: Rows, tables: Sequence[Rows], notes: Sequence[str]
) -> str:
    """Two columns of facts, then tables with a row of headings, then numbered notes."""
    sides = aligned(left, 2), aligned(right, 1)
    rows = max(map(len, sides))
    first, second = (side + [" " * len(side[0])] * (rows - len(side)) for side in sides)
    widths = [len(line) for table in tables for line in aligned(table, 1)]
    width = max(_WIDTH, len(first[0]) + 3 + len(second[0]), *widths)
    lines = [title.center(width), "=" * width]
    lines += [a + b.rjust(width - len(a)) for a, b in zip(first, second, strict=True)]
    for table in tables:
        heading, *body = aligned(table, 1, width)
        lines += ["=" * width, heading, "-" * width, *body]
    lines.append("=" * width)
    for place, note in enumerate(notes, start=1):
        lines += textwrap.wrap(
            f"[{place}] {printable(note)}", width, subsequent_indent="    ", break_on_hyphens=False
        )
    return "\n".join(line.rstrip() for line in lines)


def as_html(title: str, facts: Rows, tables: Sequence[Rows], notes: Sequence[str]) -> str:
    """The same page as HTML."""
    import pandas as pd

    def table_of(rows: Rows, has_headings: bool) -> str:
        cells = [list(map(printable, row)) for row in rows]
        frame = pd.DataFrame(cells[1:], columns=cells[0]) if has_headings else pd.DataFrame(cells)
        return frame.to_html(index=False, header=has_headings, border=0)

    page = f"<h4>{title}</h4>" + table_of(facts, False) + "".join(table_of(t, True) for t in tables)
    page += f"<ol>{''.join(f'<li>{html.escape(printable(note))}</li>' for note in notes)}</ol>"
    # These CSS classes stop a notebook from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'


def aligned(rows: Rows, flush_left: int, least: int = 0) -> list[str]:
    """Lines of equal length, with ``flush_left`` columns flush left and the rest flush right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    spare = max(least - sum(widths) - 2 * (len(widths) - 1), 0)
    widths = [width + (spare + k) // len(widths) for k, width in enumerate(widths)]
    return [
        "  ".join(
            cell.ljust(width) if k < flush_left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    ]
