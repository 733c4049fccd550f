"""The paper's global model."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete
from cwb.models.base import Model
from cwb.models.least_squares import linear_weights
from cwb.models.precision import Precision, or_ones
from cwb.modules import Fields
from cwb.predictors.formulas import check_formula

_FORMULA = "model_formula"


class Global(Model):
    """The paper's global model: the weights of ordinary least squares.

    They are ``s_iG(x) / n``, with ``s_iG(x) = 1 + (X_i - X̄)ᵀ Σ⁻¹ (x - X̄)``, as in equation (6)
    of Fan and Müller (2021). Collinear predictors take the pseudo-inverse of Σ.

    Args:
        formula: Terms of the named predictors, such as ``"spline(age, 4) * sex + log(dose)"``, to
            stand in for X. Queries stay in the original predictors. See docs/formulas.md.

    >>> import cwb
    >>> cwb.weights([0, 1], 2, cwb.Global()).tolist()
    [-1.0, 2.0]
    >>> cwb.weights([0, 1, 2], 3, cwb.Global(formula="poly(x, 2)")).tolist()
    [1.0, -3.0, 3.0]
    """

    formula: str | None = eqx.field(static=True, default=None, kw_only=True)

    saved_as = "global"

    def __check_init__(self) -> None:
        if self.formula is not None:
            check_formula(self.formula)

    def weights(
        self, x: Float[AnyArray, "n p"], at: Float[AnyArray, "k p"], precision: Precision = None
    ) -> AnyArray:
        # A fit applies the formula first, and calls this on a copy of the model that has none.
        if self.formula is not None:
            raise ValueError("a formula needs the predictors' names and origin: use cwb.weights")
        x, at = as_numbers(x, "x"), as_numbers(at, "at")
        return linear_weights(x, at, as_numbers(or_ones(precision, len(x)), "precision")[None])

    def weights_among(
        self,
        x: AnyArray,
        at: AnyArray,
        members: AnyArray,
        counts: np.ndarray,
        precision: Precision = None,
    ) -> AnyArray:
        if not self.has_weights_of(Global):
            return super().weights_among(x, at, members, counts, precision)
        if is_concrete(members) and (members == members[0]).all():
            members = members[:1]  # one line for all the queries
        return linear_weights(x, at, members * or_ones(precision, len(x)), is_whitened=True)

    @property
    def runs_on_host(self) -> bool:
        return self.has_weights_of(Global)

    @property
    def why_nan(self) -> str:
        if not self.has_weights_of(Global):
            return super().why_nan
        if self.formula is not None:
            return (
                "the data do not determine the formula's terms there, as when they lack that "
                "combination of values or the terms are collinear. Use a formula= (--formula) "
                "with fewer terms, or query where there are data"
            )
        return (
            "some predictors are constant or collinear in the data, and the query does not keep to "
            "that. Query where there are data, or drop such a predictor"
        )

    def describe(self, names: tuple[str, ...] | None) -> tuple[str, dict[str, str]]:
        name, settings = ("global", {}) if self.has_weights_of(Global) else super().describe(names)
        return name, settings if self.formula is None else settings | {"formula": self.formula}

    def to_fields(self) -> Fields:
        return super().to_fields() | {_FORMULA: self.formula or ""}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        formula = fields[_FORMULA]
        return super().from_fields(fields | {_FORMULA: formula if str(formula) else np.array(None)})

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if value is not None}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"


GLOBAL = Global()
