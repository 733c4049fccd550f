"""The names of predictors, and the columns that each stands for."""

from collections.abc import Sequence
from typing import Any


def column_names(x: Any) -> tuple[str, ...] | None:
    """The names that a data frame, a series or `from_table`'s predictors carry."""
    for attribute in ("columns", "names", "name"):
        # Looked up on the type where possible: a data frame answers with a column so named.
        if attribute == "names" or hasattr(type(x), attribute):
            found = getattr(x, attribute, None)
            names: Any = (found,) if isinstance(found, str) else found
            if hasattr(names, "__len__") and len(names) and all(isinstance(n, str) for n in names):
                return tuple(names)
    return None


def shown_names(names: Sequence[str] | None, count: int, stem: str = "x") -> tuple[str, ...]:
    """The ``names``, or for want of them ``x``, or ``x1``, ``x2`` and so on."""
    return tuple(names or ([stem] if count == 1 else (f"{stem}{j + 1}" for j in range(count))))


def terms(names: Sequence[str] | None, count: int) -> dict[str, list[int]]:
    """The columns of each predictor; a categorical one has all its ``name=level`` columns."""
    names = shown_names(names, count)
    stems = [name.partition("=")[0] for name in names]
    found: dict[str, list[int]] = {}
    for j, (name, stem) in enumerate(zip(names, stems, strict=True)):
        coded = "=" in name and stems.count(stem) > 1 and stem not in names
        found.setdefault(stem if coded else name, []).append(j)
    return found
