"""A trend with AR(1) errors."""

import dataclasses
import numbers
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete
from cwb.models.base import Model
from cwb.models.design import Design
from cwb.models.forecasts import Forecasts
from cwb.models.global_linear import Global
from cwb.models.precision import Precision
from cwb.modules import Fields, replaced
from cwb.predictors.schema import Schema


class Autoregressive(Model):
    """A trend with AR(1) errors, so that a forecast starts from the last observation.

    With B the operator of generalised least squares, and a the query's terms, the weights
    ``h`` steps after the last response are ``a B + φ^h (e_n - x_n B)``. At φ = 0 that is `Global`,
    and at φ = 1 a random walk with drift. On a panel each unit starts from its own last response.

    Args:
        formula: The trend's terms, as in `Global`.
        coefficient: φ, the share of an error that is left one step later. A step is the usual gap
            between times. ``None`` has `fit` estimate it, from 0 to 1, by restricted likelihood.
        along: The name or column number of the time. By default the only date, or the only
            predictor that is named as a time, or the only number.

    >>> import cwb
    >>> weights = cwb.weights([0, 1, 2, 3, 4], 6, cwb.Autoregressive(coefficient=1))
    >>> round(float(weights[0]), 3), round(float(weights[-1]), 3)
    (-0.5, 1.5)
    """

    formula: str | None = eqx.field(static=True, default=None)
    coefficient: Any = None
    along: str | int | None = eqx.field(static=True, default=None)
    # If so, a backtest estimates the coefficient anew, and intervals allow for its error.
    is_estimated: bool = eqx.field(static=True, default=False, init=False)

    saved_as = "autoregressive"

    def __post_init__(self) -> None:
        Global(formula=self.formula)
        self.is_estimated = False
        if isinstance(self.along, bool) or not isinstance(
            self.along, str | numbers.Integral | None
        ):
            raise TypeError(f"along must be a predictor's name or number, got {self.along!r}")
        if self.coefficient is not None and is_concrete(self.coefficient):
            coefficient = as_numbers(self.coefficient, "coefficient")
            if coefficient.ndim or not -1 < coefficient <= 1:
                raise ValueError(
                    f"coefficient must be a number above -1 and at most 1, got {self.coefficient!r}"
                )
            self.coefficient = float(coefficient)

    def weights(
        self, x: Float[AnyArray, "n p"], at: Float[AnyArray, "k p"], precision: Precision = None
    ) -> AnyArray:
        if self.formula is not None:
            raise ValueError("a formula needs the predictors' names and origin: use cwb.weights")
        return Design.of(self, None, x, np.zeros(x.shape[1]), precision).weights(at)

    def own_design(
        self, schema: Schema, centred: AnyArray, origin: AnyArray, weights: Precision
    ) -> Forecasts:
        trend = Design.of(Global(formula=self.formula), schema, centred, origin, weights)
        return dataclasses.replace(Forecasts(**vars(trend)), model=self)

    def describe(self, names: tuple[str, ...] | None) -> tuple[str, dict[str, str]]:
        settings = {"coefficient": f"{self.coefficient:.3g}" + " (estimated)" * self.is_estimated}
        return "autoregressive", settings | ({"formula": self.formula} if self.formula else {})

    def to_fields(self) -> Fields:
        return {
            "model_formula": self.formula or "",
            "model_coefficient": float(self.coefficient),
            "model_along": "" if self.along is None else self.along,
            "model_is_estimated": self.is_estimated,
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        formula, coefficient, along, is_estimated = (
            fields[f"model_{name}"].item()
            for name in ("formula", "coefficient", "along", "is_estimated")
        )
        model = cls(formula or None, coefficient, None if along == "" else along)
        return replaced(model, is_estimated=bool(is_estimated))

    def __repr__(self) -> str:
        settings = {"formula": self.formula, "coefficient": self.coefficient, "along": self.along}
        shown = (f"{name}={value!r}" for name, value in settings.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"
