"""The paper's global model."""

from typing import TYPE_CHECKING, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers
from cwb.models.base import Model
from cwb.models.least_squares import basis, linear_weights, rank, remove, weighted_basis
from cwb.models.precision import Precision, or_ones, root_of
from cwb.models.whitening import Whitening, input_rounding, whiten
from cwb.modules import Fields, replaced

if TYPE_CHECKING:
    from cwb.predictors.formulas import Expansion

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

    runs_on_host = True
    saved_as = "global"
    why_nan = (
        "some predictors are constant or collinear in the data, and the query does not keep to "
        "that. Query where there are data, or drop such a predictor"
    )

    def __check_init__(self) -> None:
        if self.formula is not None:
            from cwb.predictors.formulas import check_formula

            check_formula(self.formula)

    def weights(
        self, x: Float[AnyArray, "n p"], at: Float[AnyArray, "k p"], precision: Precision = None
    ) -> AnyArray:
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
        return linear_weights(x, at, members * or_ones(precision, len(x)), is_white=True)

    def expansion(
        self, x: AnyArray, origin: AnyArray, names: tuple[str, ...] | None
    ) -> "Expansion | None":
        if self.formula is None:
            return None
        from cwb.predictors.formulas import bind

        return bind(self.formula, names, x, origin)

    def on_columns(self) -> Self:
        return replaced(self, formula=None)

    def whitening(
        self, x: AnyArray, origin: AnyArray, names: tuple[str, ...] | None
    ) -> Whitening | None:
        return whiten(x, origin, input_rounding(x + origin), names)

    def design_basis(self, x: AnyArray) -> AnyArray:
        return basis(x)

    def residuals(
        self, x: AnyArray, vectors: Float[Array, "n size"], precision: Precision = None
    ) -> tuple[AnyArray, AnyArray]:
        own = or_ones(precision, len(x))
        span, roots = weighted_basis(basis(x), own), root_of(own)[:, None]
        # A response that has no weight gets no residual.
        errors = remove(span, roots * as_numbers(vectors, "vectors")) / (roots + (roots == 0))
        return errors, (own > 0) - (span**2).sum(axis=1)

    def residual_freedom(self, x: AnyArray, precision: Precision = None) -> AnyArray:
        own = or_ones(precision, len(x))
        return (own > 0).sum() - rank(weighted_basis(basis(x), own))

    def describe(self, names: tuple[str, ...] | None) -> tuple[str, dict[str, str]]:
        return "global", {} if self.formula is None else {"formula": self.formula}

    def to_fields(self) -> Fields:
        own = {name: value for name, value in super().to_fields().items() if name != _FORMULA}
        return own if self.formula is None else own | {_FORMULA: self.formula}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        return super().from_fields({_FORMULA: np.array(None)} | fields)

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if value is not None}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"


GLOBAL = Global()
