"""Remarks on what was assumed or left out while data was prepared."""

import warnings
from collections.abc import Iterable


class DataWarning(UserWarning):
    """Something in the data was assumed, left out or rescaled."""


def warn_each(notes: Iterable[str]) -> None:
    """Raise each note as a warning, attributed to the caller of a public function."""
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
