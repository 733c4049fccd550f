"""Tests of least squares against least squares on fewer columns, in memory that is linear in n."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from cwb.arrays import AnyArray, namespace
from cwb.backends import equal_batches
from cwb.blocks import in_batches
from cwb.compiling import on_host
from cwb.inference.draws import wild_multipliers
from cwb.inference.leverage import inflation
from cwb.inference.pvalues import in_random_orders, rank_pvalue, rounding_squares, studentised
from cwb.inference.sizes import Block
from cwb.models.design import Design
from cwb.models.least_squares import basis, orthonormal, rank, residualise, weighted_basis
from cwb.models.precision import Precision, or_ones
from cwb.spaces.embedding import coordinates


class Projections(NamedTuple):
    """Orthonormal bases of the full and the null model, with a constant.

    Their rows, like those of the vectors that they take, are multiplied by the weights' roots.
    """

    full: Float[AnyArray, "n p"]
    null: Float[AnyArray, "n p"]

    @classmethod
    def of(cls, design: Design, tested: np.ndarray, precision: Precision) -> "Projections":
        """Least squares with and without the ``tested`` regressors."""
        precision = or_ones(precision, len(design.centred))
        spans = basis(design.columns()), basis(design.columns(~tested))
        return cls(*(weighted_basis(span, precision) for span in spans))

    def tested_rank(self) -> AnyArray:
        """The degrees of freedom that the full model spends beyond the null model."""
        return rank(self.full) - rank(self.null)

    def residual_df(self) -> AnyArray:
        """The responses that have a weight, less the rank of the full model."""
        return (self.full[:, 0] != 0).sum() - rank(self.full)

    def null_residuals(self, vectors: AnyArray) -> AnyArray:
        return residualise(self.null, vectors)

    def full_residuals(self, vectors: AnyArray) -> AnyArray:
        return residualise(self.full, vectors)

    def residual_shares(self) -> Float[AnyArray, " n"]:
        """One less each response's leverage in the full model."""
        return 1 - (self.full**2).sum(axis=1)

    def effects(self) -> Float[AnyArray, "1 p n"]:
        """The map from the responses to the full fit less the null fit, in orthonormal axes."""
        both = orthonormal(namespace(self).hstack([self.null, self.full]))
        return both[:, self.null.shape[1] :].T[None]

    def pseudo_f(self, vectors: AnyArray) -> AnyArray:
        """The ratio of explained to residual squared distance, each per degree of freedom."""
        null_residuals = self.null_residuals(vectors)
        residuals = self.full_residuals(null_residuals)
        explained = ((null_residuals - residuals) ** 2).sum() / self.tested_rank()
        unexplained = namespace(residuals).maximum((residuals**2).sum(), rounding_squares(vectors))
        return explained / unexplained * self.residual_df()

    def permutation_pvalue(self, vectors: AnyArray, key: jax.Array, count: int) -> AnyArray:
        """The p-value among random orders of the null model's residuals (Freedman and Lane)."""
        (n, width), points = self.full.shape, coordinates(self.null_residuals(vectors))
        statistic, entries = Partial(_partial_r_squared, self, points), 4 * n * width
        return rank_pvalue(in_random_orders(statistic, key, n, count, entries))

    @on_host("count")
    def wild_pvalue(self, blocks: Sequence[Block], key: jax.Array, *, count: int) -> AnyArray:
        """The p-value of the wild bootstrap."""
        xp, (n, width) = namespace(self), self.full.shape
        observed, resamplers = zip(*map(self._wild_sums, blocks), strict=True)

        def resampled(numbers: AnyArray) -> AnyArray:
            multipliers = wild_multipliers(key, numbers, n)
            return sum(resampler(multipliers) for resampler in resamplers)

        size = equal_batches(count, 4 * (width + 2) * (n + blocks[-1].points.shape[1]))[1]
        sums = in_batches(resampled, np.arange(count), size, "resamples")
        return rank_pvalue(studentised(xp.vstack([sum(observed), sums])))

    def _wild_sums(self, block: Block) -> tuple[AnyArray, Callable[[AnyArray], AnyArray]]:
        """The explained and expected sums of squares: observed, and given multipliers."""
        xp, (n, penalised) = namespace(self), block.bias.shape
        start = self.null.shape[1] + penalised
        # A ridge penalty is least squares with a further row for each penalised column.
        penalty = np.eye(penalised, start + self.full.shape[1], self.null.shape[1])
        span = orthonormal(xp.vstack([xp.hstack([self.null, block.bias, self.full]), penalty]))[:n]
        null, tested = span[:, :start], span[:, start:]

        errors = residualise(null, block.points) * xp.sqrt(_ridge_inflation(null))
        influence = xp.sum(tested**2, axis=1, keepdims=True)
        weights = influence * _ridge_inflation(span)
        expected = xp.sum(weights * residualise(span, block.points) ** 2)
        expected = xp.maximum(expected, influence[:, 0] @ block.least_variances)
        observed = xp.stack([xp.sum((tested.T @ block.points) ** 2), expected])

        is_tested = np.arange(span.shape[1]) >= start
        if xp is np:
            span, is_tested = span[:, span.any(axis=0)], is_tested[span.any(axis=0)]
        squares, gram = xp.sum(weights * errors**2, axis=1), span.T @ (weights * span)
        both = xp.hstack([span, weights * span]).T

        def resampler(multipliers: AnyArray) -> AnyArray:
            # Expand the weighted sum of squared residuals algebraically, to avoid forming them.
            sums = (both * multipliers[:, None]).reshape(-1, n) @ errors
            fitted, crossed = xp.split(sums.reshape(len(multipliers), len(both), -1), 2, axis=1)
            correction = xp.sum(fitted * (gram @ fitted - 2 * crossed), axis=(1, 2))
            explained = xp.sum(fitted**2, axis=2) @ is_tested
            return xp.stack([explained, multipliers**2 @ squares + correction], axis=1)

        return observed, resampler


def _partial_r_squared(models: Projections, points: AnyArray, orders: AnyArray) -> AnyArray:
    # Reordering the predictors is the same as reordering the residuals, and far cheaper.
    by_full, by_null = (((span[orders].mT @ points) ** 2).sum(axis=(1, 2)) for span in models)
    return (by_full - by_null) / ((points**2).sum() - by_null)


def _ridge_inflation(span: AnyArray) -> Float[AnyArray, "n 1"]:
    """`inflation` for a ridge hat matrix ``span @ span.T``, which is not a projection."""
    leverage, squared = (span**2).sum(axis=1), (span @ (span.T @ span) * span).sum(axis=1)
    return inflation(1 - 2 * leverage + squared)[:, None]
