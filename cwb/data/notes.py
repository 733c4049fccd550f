"""Remarks on what was assumed or left out while data was prepared."""

import warnings
from collections.abc import Iterable

from cwb.warnings import DataWarning

__all__ = ["DataWarning", "warn_each"]


def warn_each(notes: Iterable[str]) -> None:
    """Raise each note as a warning, attributed to the caller of a public function."""
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
