"""The paper's global model."""

import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers
from cwb.models.base import Model
from cwb.models.least_squares import basis, linear_weights, rank, remove
from cwb.models.whitening import Whitening, input_rounding, whiten


class Global(Model):
    """The paper's global model: the weights of ordinary least squares.

    They are ``s_iG(x) / n``, with ``s_iG(x) = 1 + (X_i - X̄)ᵀ Σ⁻¹ (x - X̄)``, as in equation (6)
    of Fan and Müller (2021). Collinear predictors take the pseudo-inverse of Σ.

    >>> import cwb
    >>> cwb.weights([0, 1], 2, cwb.Global()).tolist()
    [-1.0, 2.0]
    """

    runs_on_host = True
    saved_as = "global"
    why_nan = (
        "some predictors are constant or collinear in the data, and the query does not keep to "
        "that. Query where there are data, or drop such a predictor"
    )

    def weights(self, x: Float[AnyArray, "n p"], at: Float[AnyArray, "k p"]) -> AnyArray:
        return linear_weights(as_numbers(x, "x"), as_numbers(at, "at"), np.ones((1, len(x))))

    def weights_among(
        self, x: AnyArray, at: AnyArray, members: AnyArray, counts: np.ndarray
    ) -> AnyArray:
        return linear_weights(x, at, 1.0 * members, is_white=True)

    def whitening(
        self, x: AnyArray, origin: AnyArray, names: tuple[str, ...] | None
    ) -> Whitening | None:
        return whiten(x, origin, input_rounding(x + origin), names)

    def design_basis(self, x: AnyArray) -> AnyArray:
        return basis(x)

    def residuals(self, x: AnyArray, vectors: Float[Array, "n size"]) -> tuple[AnyArray, AnyArray]:
        span = basis(x)
        leverage = 1 / len(x) + (span**2).sum(axis=1)
        return remove(span, vectors), 1 - leverage

    def residual_freedom(self, x: AnyArray) -> AnyArray:
        return len(x) - 1 - rank(basis(x))

    def describe(self, names: tuple[str, ...] | None) -> tuple[str, dict[str, str]]:
        return "global", {}


GLOBAL = Global()
