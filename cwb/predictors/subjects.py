"""Queries as the subject of a warning."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cwb.arrays import AnyArray, as_numbers, is_concrete
from cwb.predictors.spelling import spell_row
from cwb.result import Subject

_TOO_FAR = (
    "it lies so far from the data that rounding swamps its weights. Check the query's units, or "
    "query nearer"
)


@dataclasses.dataclass(frozen=True)
class Queries(Subject):
    """Checked queries ``at`` of the predictors ``x``, their weights, and what a NaN row means."""

    at: AnyArray
    x: AnyArray
    names: Sequence[str] | None
    rows: AnyArray
    why_nan: str

    def name(self, flags: np.ndarray) -> str:
        if not (self.names and is_concrete(self.at, self.x)):
            return super().name(flags)
        return (
            f"{super().name(flags)}, at {spell_row(self._flagged(flags)[0], self.x, self.names)},"
        )

    def why_degenerate(self, flags: np.ndarray) -> str:
        if not is_concrete(self.at, self.x, self.rows):
            return super().why_degenerate(flags)
        x, row = as_numbers(self.x, "x"), np.atleast_2d(self.rows)[np.argmax(flags)]
        reach = np.ptp(x, axis=0)
        far = (reach > 0) & (abs(self._flagged(flags)[0] - x[0]) > 1e6 * reach)
        return _TOO_FAR if far.any() or np.isfinite(row).all() else self.why_nan

    def fold_advice(self, flags: np.ndarray) -> str:
        from cwb.predictors.hull import outside_hull

        if not is_concrete(self.at, self.x) or outside_hull(self.x, self._flagged(flags)).any():
            return super().fold_advice(flags)
        return (
            "The query lies among the data, so the responses have atoms or gaps, or change in a "
            "way that the model misses. Give the bound at which an atom lies, or try cwb.Local()"
        )

    def _flagged(self, flags: np.ndarray) -> np.ndarray:
        return np.reshape(self.at, (flags.size, -1))[flags.ravel()]
