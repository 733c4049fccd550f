"""A table in the making: its columns, what is known of them, and the rows that it has lost."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cwb.data.read.request import Request
from cwb.phrases import counted
from cwb.predictors.columns import find_column


@dataclass(frozen=True)
class Style:
    """How a column writes its values, so that a condition may do the same."""

    mark: str = "."
    signs: Set[str] = frozenset()
    # What cells such as 2005-06 and 110+ were read as.
    spellings: Mapping[str, float | np.datetime64] = field(default_factory=dict)


@dataclass
class Table:
    """Columns under their tidied names. The index says where each row is in its source."""

    frame: pd.DataFrame
    request: Request
    # The decimal marks that are certainly in use, judged by cells in any column.
    decimal_marks: set[str]
    # What messages call a row: "line" for a text file.
    row_word: str = "row"
    # The unconverted columns, such as ids, with the same rows as `frame`.
    written: pd.DataFrame = field(default_factory=pd.DataFrame)
    # For each column of numbers or dates that had to stay text, the error that says why.
    faults: dict[str, ValueError] = field(default_factory=dict)
    styles: dict[str, Style] = field(default_factory=dict)
    # The period, such as year or quarter, that each column of dates is written in.
    periods: dict[str, str | None] = field(default_factory=dict)
    # Descriptions, for messages, of the dropped rows that may have been data.
    losses: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return self.request.notes

    def name(self, wanted: str) -> str:
        """A column's name as the table spells it."""
        return self.frame.columns[find_column(wanted, list(self.frame))]

    def is_numeric(self, name: str) -> bool:
        return self.frame[name].dtype.kind == "f"

    def is_date(self, name: str) -> bool:
        return self.frame[name].dtype.kind == "M"

    def is_labels(self, name: str) -> bool:
        return isinstance(self.frame[name].dtype, pd.CategoricalDtype)

    def require_readable(self, names: Sequence[str]) -> None:
        """Refuse columns of numbers or dates that stray text has turned into labels."""
        for name in names:
            if name in self.faults:
                raise self.faults[name]

    def keep(self, passing: np.ndarray, reason: str) -> None:
        """Drop the other rows, which `reason` describes, with a note."""
        if not passing.all():
            self.note_loss(passing, reason)
            self.frame, self.written = self.frame[passing], self.written[passing]

    def note_loss(self, passing: np.ndarray, reason: str) -> None:
        """Account for the rows that do not pass, and refuse to lose them all."""
        self.losses.append(f"{counted(int((~passing).sum()), 'row')} {reason}")
        if not passing.any():
            raise ValueError(f"No rows are left after dropping {' and '.join(self.losses)}.")
        self.notes.append(f"Dropped {self.losses[-1]}.")

    def drop_missing(self, names: Sequence[str], ids: Sequence[str] = ()) -> None:
        """Drop the rows that lack a finite value in one of these columns, or one of these ids."""
        present = {name: self.written[name].notna().to_numpy() for name in ids}
        for name in names:
            is_known = np.isfinite if self.is_numeric(name) else pd.notna
            present[name] = is_known(self.frame[name]).to_numpy() & present.get(name, True)
        counts = ", ".join(f"{name}: {(~p).sum():,}" for name, p in present.items() if not p.all())
        infinite = any(np.isinf(self.frame[name]).any() for name in names if self.is_numeric(name))
        kind = "missing or infinite" if infinite else "missing"
        self.keep(np.all([*present.values()], axis=0), f"with {kind} values ({counts})")
