"""Text in aligned columns, where a word's place tells its column even beside a gap."""

import re
from collections.abc import Iterable, Sequence

_WORD = re.compile(r"\S+")

Span = tuple[int, int]


def column_spans(complete: Iterable[str], width: int) -> list[Span]:
    """Where each column starts and ends in lines that fill them all; none unless they align."""
    lines = list(complete)
    if not any("  " in line for line in lines) or any("\t" in line for line in lines):
        return []
    words = ([word.span() for word in _WORD.finditer(line)] for line in lines)
    columns = zip(*(spans for spans in words if len(spans) == width), strict=True)
    spans = [(min(each)[0], max(end for _, end in each)) for each in columns]
    return spans if all(spans[p][1] <= spans[p + 1][0] for p in range(len(spans) - 1)) else []


def cells_by_place(line: str, spans: Sequence[Span], valued: Sequence[int]) -> list[str] | None:
    """The words under each column, or None if one is out of place or two share a value's cell."""
    cells: list[list[str]] = [[] for _ in spans]
    for word in _WORD.finditer(line):
        under = [
            p for p, (start, end) in enumerate(spans) if start < word.end() and word.start() < end
        ]
        before = sum(end <= word.start() for _, end in spans) - 1
        if len(under) == 1:
            cells[under[0]].append(word[0])
        elif under or before < 0 or not word[0][0].isalpha():
            return None
        elif before not in valued:
            cells[before].append(word[0])
        elif before == len(spans) - 1:
            break  # A remark after the last column.
        else:
            return None
    if not spans or any(len(cells[position]) > 1 for position in valued):
        return None
    return list(map(" ".join, cells))
