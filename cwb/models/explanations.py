"""What a warning can say of a prediction, once its query and weights are known."""

import dataclasses

import numpy as np

from cwb.arrays import AnyArray, is_concrete
from cwb.faults import Subject
from cwb.models.design import Design

_TOO_FAR = (
    "it lies so far from the data that rounding swamps its weights. Check the query's units, or "
    "query nearer"
)


@dataclasses.dataclass(frozen=True)
class Queries(Subject):
    """The parsed queries ``at`` of a design, and their ``weights``."""

    design: Design
    at: AnyArray
    weights: AnyArray

    def name(self, flags: np.ndarray) -> str:
        schema = self.design.schema
        if not (schema.is_named and is_concrete(self.at)):
            return super().name(flags)
        return f"{super().name(flags)}, at {schema.spell_row(self._flagged(flags)[0])},"

    def why_degenerate(self, flags: np.ndarray) -> str:
        if not is_concrete(self.design, self.at, self.weights):
            return super().why_degenerate(flags)
        x, row = self.design.x, np.atleast_2d(self.weights)[np.argmax(flags)]
        extent = np.ptp(x, axis=0)
        is_far = (extent > 0) & (abs(self._flagged(flags)[0] - x[0]) > 1e6 * extent)
        return _TOO_FAR if is_far.any() or np.isfinite(row).all() else self.design.model.why_nan

    def fold_advice(self, flags: np.ndarray) -> str:
        if not is_concrete(self.design, self.at):
            return super().fold_advice(flags)
        at, x = self._flagged(flags)[:1], self.design.x
        if not self.design.extrapolates(at).any():
            return (
                "The query lies among the data, so the responses change in a way that the model "
                "misses, or their ties and noise are large. Try more terms, a local model, larger "
                "groups, or logarithms of a skewed response"
            )
        if ((x.min(axis=0) <= at) & (at <= x.max(axis=0))).all():
            return (
                "No response is near this combination of the predictors, so it is a difference of "
                "responses whose spreads or ties differ too much. Try logarithms of a skewed "
                "response, or larger groups"
            )
        return super().fold_advice(flags)

    def _flagged(self, flags: np.ndarray) -> np.ndarray:
        return np.reshape(self.at, (flags.size, *self.design.origin.shape))[flags.ravel()]
