"""Tests of a model that is not least squares, such as a local one, by its n × n matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from cwb.arrays import AnyArray, as_numbers, epsilon, namespace
from cwb.blocks import in_turn
from cwb.compiling import on_host
from cwb.inference.draws import wild_multipliers
from cwb.inference.leverage import inflation
from cwb.inference.pvalues import in_random_orders, rank_pvalue, studentised
from cwb.inference.sizes import Block, ridge_operator
from cwb.limits import MAX_SMOOTHED_RESPONSES
from cwb.models.base import UntestableError
from cwb.models.design import Design
from cwb.models.precision import Precision, keyword, root_of, variances_of
from cwb.spaces.embedding import coordinates


class Smoothers(NamedTuple):
    """Residual-maker matrices: the null model's, and then each alternative's.

    A test takes the best alternative in every resample, as a search for a bandwidth did in the
    data. The vectors' rows are multiplied by the weights' roots. The methods are `Projections`'.
    """

    matrices: Float[AnyArray, "models n n"]

    @classmethod
    def of(
        cls, design: Design, tested: np.ndarray, precision: Precision, was_tuned: bool
    ) -> "Smoothers":
        """The design's model without the ``tested`` regressors, and with them."""
        if (n := len(design.centred)) > MAX_SMOOTHED_RESPONSES:
            raise UntestableError(
                "the test of a model that is not least squares holds all pairs of responses, and "
                f"takes up to {MAX_SMOOTHED_RESPONSES:,} of them; got {n:,}. Test a sample, or a "
                "global fit"
            )
        matrices: AnyArray = design.column_model.nested_residual_matrices(
            design.columns(), tested, was_tuned, **keyword(precision)
        )
        matrices = as_numbers(matrices, "what nested_residual_matrices returns")
        if precision is None:
            return cls(matrices)
        scaled = root_of(precision)[:, None] * matrices * root_of(variances_of(precision))
        return cls(namespace(scaled).where(precision[:, None] == 0, 0, scaled))

    def residual_df(self) -> AnyArray:
        return self._dfs()[1:].max()

    def null_residuals(self, vectors: AnyArray) -> AnyArray:
        return self.matrices[0] @ vectors

    def full_residuals(self, vectors: AnyArray) -> AnyArray:
        return self._smoothest() @ vectors

    def residual_shares(self) -> Float[AnyArray, " n"]:
        return (self._smoothest() ** 2).sum(axis=1)

    def effects(self) -> Float[AnyArray, "alternatives n n"]:
        is_usable = _is_usable(self._dfs())[:, None, None]
        return self.matrices[0] - namespace(self).where(
            is_usable, self.matrices[1:], self._smoothest()
        )

    def pseudo_f(self, vectors: AnyArray) -> AnyArray:
        return _largest_f(((self.matrices @ vectors) ** 2).sum(axis=(1, 2)), self._dfs())

    def permutation_pvalue(self, vectors: AnyArray, key: jax.Array, count: int) -> AnyArray:
        matrices, n, points = self.matrices, len(vectors), coordinates(vectors)
        errors = matrices[0] @ points
        # Expand each model's residual sum of squares for (fitted + reordered errors) into a fixed,
        # a cross and a quadratic term.
        bias = matrices @ (points - errors)
        fixed, cross = (bias**2).sum(axis=(1, 2)), 2 * matrices.mT @ bias @ errors.T
        terms = fixed, cross, matrices.mT @ matrices, errors @ errors.T
        statistic = Partial(_reordered_f, terms, self._dfs())
        return rank_pvalue(in_random_orders(statistic, key, n, count, n * n))

    @on_host("count")
    def wild_pvalue(self, blocks: Sequence[Block], key: jax.Array, *, count: int) -> AnyArray:
        xp, null = namespace(self), self.matrices[0]
        multipliers = wild_multipliers(key, np.arange(count), len(null))

        def statistics(full: AnyArray) -> AnyArray:
            return studentised(sum(_wild_sums(block, null, full, multipliers) for block in blocks))

        values = in_turn(statistics, self.matrices[1:], "models")
        is_usable = _is_usable(self._dfs())[:, None] & ~xp.isnan(values)
        return rank_pvalue(xp.where(is_usable, values, -np.inf).max(axis=0))

    def _dfs(self) -> Float[AnyArray, " models"]:
        """The degrees of freedom of each model's residuals."""
        xp = namespace(self)
        return xp.nan_to_num(xp.einsum("kij,kij->k", self.matrices, self.matrices))

    def _smoothest(self) -> Float[AnyArray, "n n"]:
        """The smoothest alternative, since a narrow window would fit serial noise as signal."""
        return self.matrices[1 + self._dfs()[1:].argmax()]


def _reordered_f(terms: tuple, dfs: AnyArray, orders: AnyArray) -> AnyArray:
    fixed, cross, forms, gram = terms
    reordered = gram[orders[:, :, None], orders[:, None]].reshape(len(orders), -1)
    squares = fixed + cross[:, np.arange(len(gram)), orders].sum(axis=2).T
    return _largest_f(squares + reordered @ forms.reshape(len(forms), -1).T, dfs)


def _is_usable(dfs: AnyArray) -> Bool[AnyArray, " alternatives"]:
    """Which alternatives have at least half the most residual df; the others' F is erratic."""
    return dfs[1:] >= dfs[1:].max() / 2


def _largest_f(squares: Float[AnyArray, "... models"], dfs: AnyArray) -> Float[AnyArray, "..."]:
    """The largest of the alternatives' F ratios, from each model's residual sum of squares."""
    xp, null = namespace(squares, dfs), squares[..., :1]
    unexplained = xp.maximum(squares[..., 1:], epsilon() * null)
    ratios = (null - unexplained) / xp.maximum(dfs[0] - dfs[1:], 0.01) / (unexplained / dfs[1:])
    return xp.where(_is_usable(dfs), ratios, -np.inf).max(axis=-1)


def _wild_sums(block: Block, null: AnyArray, full: AnyArray, multipliers: AnyArray) -> AnyArray:
    """The explained and expected sums of squares: observed, and for each row of multipliers."""
    xp = namespace(null)
    if block.bias.size:
        coefficients = ridge_operator(null @ block.bias) @ null
        null, full = (matrix - matrix @ block.bias @ coefficients for matrix in (null, full))
    residuals = null @ block.points
    errors = residuals * xp.sqrt(inflation(xp.sum(null**2, axis=1)))[:, None]
    influence, gram = xp.sum((null - full) ** 2, axis=0), errors @ errors.T
    weights = influence * inflation(xp.sum(full**2, axis=1))

    def squares(matrix: AnyArray, least: AnyArray) -> AnyArray:
        """Sums of squares of ``matrix @ responses``: observed, then for each wild resample."""
        fixed = matrix @ (block.points - residuals)
        crossed = 2 * xp.sum(matrix.T @ fixed * errors, axis=1)
        slopes = crossed + multipliers @ (matrix.T @ matrix * gram)
        resampled = xp.sum(fixed**2) + xp.sum(slopes * multipliers, axis=1)
        return xp.append(xp.maximum(xp.sum((matrix @ block.points) ** 2), least), resampled)

    expected = squares(xp.sqrt(weights)[:, None] * full, influence @ block.least_variances)
    return xp.stack([squares(null - full, 0), expected], axis=1)
