"""Noise that is correlated in time."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Int
from scipy.special import ndtr

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace
from cwb.inference.autocorrelation import order_note
from cwb.inference.autoregression import Autoregression, components, leading_components
from cwb.inference.hypotheses import Hypothesis
from cwb.inference.leverage import student_scales
from cwb.inference.noise import LEVEL, Errors, Noise, Residuals
from cwb.inference.sizes import affine_directions
from cwb.models.design import Design
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit
from cwb.spaces.embedding import Embedding
from cwb.transport.numerics.nan_derivatives import with_nan_derivative, without_derivative

_COEFFICIENT_DRAWS = 3999


@dataclasses.dataclass(frozen=True)
class Serial(Noise):
    """Noise that is an AR(1) series along the responses' order.

    Attributes:
        order: The responses by series and time, or ``None`` for a user's own order.
        is_used: Whether the data chose it, if they may not have.
    """

    order: Int[AnyArray, " n"] | None = None
    is_used: AnyArray = True

    resampling = "resamples, which allow for unequal noise{}, and for AR(1) noise along the order"

    @property
    def serial(self) -> AnyArray:
        return np.True_

    def note(self, fit: Fit) -> str | None:
        return order_note(fit) if self.order is None else None

    def pvalue(self, hypothesis: Hypothesis) -> AnyArray:
        models, blocks = hypothesis.allowing_for_sizes()
        null, full = models.null_residuals, models.full_residuals
        points = namespace(blocks, models).hstack([block.unbiased(null) for block in blocks])
        scores = leading_components(full(points), blocks[0].points.shape[1])
        series = Autoregression.of(self._sorted(scores), self._in_order(full), self.key)
        points, fitted = self._sorted(points), self._sorted(points - null(points))
        effects, shares = self._sorted(models.effects(), -1), self._sorted(models.residual_shares())
        return series.effect_pvalue(points, fitted, effects, shares, self.count)

    @jax.default_matmul_precision("highest")
    def null_values(self, statistic: Partial, embedding: Embedding, residuals: Partial) -> AnyArray:
        vectors, shifts = as_numbers(embedding.vectors, "y"), affine_directions(embedding)[0]
        vectors = vectors / abs(vectors).max()
        means = vectors @ shifts.T
        columns = namespace(means).hstack([means, vectors - means @ shifts])
        # Remove the difference under test first, or it would be mistaken for autocorrelation.
        scores = residuals(leading_components(columns, len(shifts)))
        null = Autoregression.of(scores, residuals, self.key).null_values(statistic, self.count)
        return namespace(null).vstack([statistic(vectors, np.arange(len(vectors))), null])

    def errors(
        self, design: Design, residuals: Residuals, shifts: AnyArray, rows: AnyArray
    ) -> list[Errors]:
        inputs = residuals[0], rows
        if self.order is None:
            inputs = without_derivative(inputs, "an interval with serial=True")
        vectors, rows = inputs if is_concrete(inputs) else jax.lax.stop_gradient(inputs)
        roots = root_of(or_ones(design.precision, len(vectors)))[:, None]
        deviations = root_of(design.variances)[:, None]

        def weighted(errors: AnyArray) -> AnyArray:
            return namespace(roots, errors).where(roots == 0, 0, roots * as_numbers(errors, "y"))

        def refitted(noise: AnyArray) -> AnyArray:
            return weighted(design.residuals(deviations * noise)[0])

        scores, loadings = components(weighted(vectors), shifts)
        series = Autoregression.of(self._sorted(scores), self._in_order(refitted), self.key)
        draws = series.weighted_sums(self._sorted(rows * deviations[:, 0], -1), self.count)
        loadings = with_nan_derivative(loadings, inputs, self.is_used)
        return [Errors(np.ones((self.count, 1, len(loadings))), draws.swapaxes(0, 1), loadings)]

    def coefficient_errors(
        self, design: Design, means: np.ndarray, rows: np.ndarray, df: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        count, shifts = _COEFFICIENT_DRAWS, np.eye(means.shape[1])
        longer = dataclasses.replace(self, count=count)
        (errors,) = longer.errors(design, design.residuals(means), shifts, rows[None])
        draws = abs(errors.own[0] @ errors.vectors)
        # Take the half-width that holds 68% of the draws as the standard error: their tails are
        # long.
        error = np.quantile(draws, 2 * ndtr(1) - 1, axis=0)
        draws *= np.stack([student_scales(each, count) for each in df], axis=1)[..., None]
        pvalue = (1 + (draws >= abs(rows @ means)).sum(axis=0)) / (1 + count)
        return error, np.quantile(draws, LEVEL, axis=0), pvalue

    def _sorted(self, values: AnyArray, axis: int = 0) -> AnyArray:
        if self.order is None:
            return values
        return namespace(values, self.order).take(values, self.order, axis)

    def _in_order(self, function: Callable[[AnyArray], AnyArray]) -> Callable[[AnyArray], AnyArray]:
        """A function of rows as the fit has them, made to take and give rows in time order."""
        if self.order is None:
            return function
        back = namespace(self.order).argsort(self.order)
        return lambda rows: self._sorted(function(namespace(rows, back).take(rows, back, 0)))


class Modelled(Serial):
    """The noise of an `Autoregressive` fit, whose innovations are resampled.

    If they still persist, they count as fewer independent ones. A test is that of the trend under
    `Serial` noise, which does not lean on the coefficient.
    """

    coefficient_errors = Noise.coefficient_errors

    def note(self, fit: Fit) -> None:
        return None

    def degrees_of_freedom(
        self, fit: Fit, embedding: Embedding, shares: AnyArray, rows: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        df, is_unknown = super().degrees_of_freedom(fit, embedding, shares, rows)
        rho = fit.design.persistence(fit.design.residuals(embedding.vectors)[0])
        return (df * (1 - rho**2) / (1 + rho**2)).clip(1), is_unknown

    def errors(
        self, design: Design, residuals: Residuals, shifts: AnyArray, rows: AnyArray
    ) -> list[Errors]:
        return Noise.errors(self, design, residuals, shifts, rows * _long_run(design, residuals[0]))

    def standard_errors(self, design: Design, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
        factor = _long_run(design, design.residuals(means)[0])
        return factor * super().standard_errors(design, means, rows)


def _long_run(design: Design, residuals: AnyArray) -> AnyArray:
    """The factor by which persistence widens a long sum of innovations."""
    rho = design.persistence(residuals)
    return ((1 + rho) / (1 - rho)) ** 0.5
