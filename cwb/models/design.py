"""A model with its predictors: from a user's rows to the columns that it works on."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers
from cwb.models.base import Model
from cwb.models.precision import Precision, or_ones, variances_of
from cwb.models.whitening import Whitening, whiten
from cwb.predictors.centring import centre_queries


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Predictors, expanded by any formula and then whitened if the model allows it.

    Attributes:
        centred: The predictors less their ``origin``, in the user's shape.
        expansion: A formula's map from them to its terms' columns, or ``None``.
        whitening: The map from those to uncorrelated columns, or ``None``.
        precision: The responses' weights, or ``None``.
    """

    model: Model
    centred: Float[AnyArray, " n *p"]
    origin: Float[AnyArray, "*p"]
    names: tuple[str, ...] | None
    expansion: Any
    whitening: Whitening | None
    precision: Precision

    @classmethod
    def of(
        cls,
        model: Model,
        centred: AnyArray,
        origin: AnyArray,
        names: tuple[str, ...] | None,
        precision: Precision = None,
    ) -> "Design":
        """Bind ``model`` to checked predictors."""
        expansion = model.expansion(centred.reshape(len(centred), -1), origin.reshape(-1), names)
        plain = cls(model.on_columns(), centred, origin, names, expansion, None, precision)
        columns = plain.regressors
        # One column is well conditioned as it is.
        if columns.shape[1] == 1:
            return plain
        whitening = model.whitening(columns, plain._offset(columns), plain._column_names())
        return dataclasses.replace(plain, whitening=whitening)

    @property
    def predictors(self) -> Float[AnyArray, "n p"]:
        """The centred predictors, with an axis for their columns."""
        return as_numbers(self.centred, "x").reshape(len(self.centred), -1)

    @property
    def regressors(self) -> Float[AnyArray, "n q"]:
        """The columns of the formula's terms, or without one the predictors."""
        if self.expansion is None:
            return self.predictors
        return self.expansion.columns(self.predictors)

    @property
    def variances(self) -> Float[AnyArray, " n"]:
        """The responses' variances up to a factor, as their weights have them."""
        return variances_of(or_ones(self.precision, len(self.centred)))

    def columns(self, kept: np.ndarray | None = None) -> Float[AnyArray, "n q"]:
        """What the model works on, made from the ``kept`` regressors or from all."""
        if kept is None:
            own = self.regressors if self.whitening is None else self.whitening.design
            return as_numbers(own, "x")
        chosen = self.regressors * kept
        if self.whitening is None or kept.sum() < 2:
            return chosen
        rounding = as_numbers(self.whitening.rounding, "x")
        return whiten(chosen, self._offset(chosen), rounding, self._column_names()).design

    def weights(self, at: AnyArray) -> Float[AnyArray, "*k n"]:
        """The weights at checked queries, with a row of NaN where they are degenerate."""
        if self.expansion is not None:
            at = self.expansion.columns(self.deviations(at))
            if self.whitening is not None:
                at = self.whitening.queries(at, self._offset(at))
        elif self.whitening is None:
            at = self.deviations(at)
        else:
            at = self.whitening.queries(at, self.origin)
        return self.model.checked_weights(self.columns(), at, self.precision)

    def deviations(self, at: AnyArray) -> Float[AnyArray, "*k p"]:
        """Checked queries less the origin, with an axis for their columns."""
        deviations = centre_queries(at, self.centred, self.origin)
        return deviations if self.origin.ndim else deviations[..., None]

    def residuals(self, vectors: AnyArray) -> tuple[AnyArray, Float[AnyArray, " n"]]:
        """Each row's residual, and the share of its variance that this keeps."""
        return self.model.residuals(self.columns(), vectors, self.precision)

    def residual_freedom(self) -> Float[AnyArray, ""]:
        """The degrees of freedom that the fit leaves."""
        return self.model.residual_freedom(self.columns(), self.precision)

    def _offset(self, columns: AnyArray) -> AnyArray:
        """What was subtracted from the regressors."""
        if self.expansion is None:
            return as_numbers(self.origin, "x").reshape(-1)
        return np.zeros(columns.shape[-1])

    def _column_names(self) -> tuple[str, ...] | None:
        if self.expansion is None:
            return self.names
        return tuple(label for label, own in self.expansion.terms.items() for _ in own)
