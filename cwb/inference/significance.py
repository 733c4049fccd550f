"""Permutation tests of the predictors' effects, after Freedman and Lane."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import matmul
from cwb.blocks import compiled_progress, tick
from cwb.compiling import quick_jit
from cwb.inference.checks import (
    check_count,
    check_fit,
    check_freedom,
    check_key,
    require,
    warn_of_units,
)
from cwb.inference.design import design, select
from cwb.inference.geometry import embedding_of
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.shuffling import calibrate
from cwb.models.base import UntestableError
from cwb.models.least_squares import basis, rank, remove
from cwb.regression import Fit
from cwb.spaces.embedding import coordinates
from cwb.transport.failures import nan_has_no_derivative

_MOST_SMOOTHED = 5000
_NOTHING_TO_TEST = (
    "the chosen predictors are constant, or collinear with the rest, so they have no effect of "
    "their own to test"
)


@record
class PermutationTest(Record):
    """What `permutation_test` returns.

    Attributes:
        statistic: The pseudo-F ratio of explained to residual squared distance, each per degree
            of freedom. For responses that are shifts of one shape it is the F of least squares.
        pvalue: The share of orders, the observed one included, whose statistic is as large.
        status: A `Status` code.
    """

    statistic: jax.Array
    pvalue: jax.Array
    status: jax.Array


def permutation_test(
    fit: Fit, key: jax.Array, permutations: int = 999, predictors: Any = None
) -> PermutationTest:
    """Test that the predictors have no effect on the responses, in the embedding.

    The test of no effect at all is exact for exchangeable responses; serial dependence breaks
    that. A test of some predictors given the rest permutes the reduced model's residuals, and is
    approximate. If the fit chose its bandwidth, the statistic is the largest over a ladder of
    bandwidths in every order, so that the choice earns no false significance.

    Args:
        fit: What `fit` returned.
        key: A JAX random key.
        permutations: The number of random orders.
        predictors: One or several names or column numbers, to test given the rest. The name of a
            categorical predictor stands for all its ``name=level`` columns. ``None`` tests all.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 2, 1, 3, 5, 4, 6, 8, 7, 9)])
    >>> test = cwb.permutation_test(cwb.fit(range(10), y), jax.random.key(0), 99)
    >>> print(f"{test.statistic:.1f} {test.pvalue:.2f}")
    104.0 0.01
    """
    found = effect_test(fit, key, permutations, predictors)
    warn_of_units(fit.y)
    return found


@nan_has_no_derivative
def effect_test(
    fit: Fit, key: jax.Array, permutations: int, predictors: Any = None
) -> PermutationTest:
    """`permutation_test`, for a caller that speaks of the responses' units itself."""
    status = check_fit(fit, "permutation_test")
    check_key(key)
    permutations = check_count(permutations, "permutations")
    x, n = design(fit), len(fit.y)
    tested = np.ones(x.shape[1], bool) if predictors is None else select(fit, predictors)
    rest = design(fit, ~tested)
    status = worst(status, require(rank(basis(x)) > rank(basis(rest)), _NOTHING_TO_TEST))
    span = fit.model.design_basis(x)
    if span is None:
        if n > _MOST_SMOOTHED:
            raise UntestableError(
                f"the test of a model that is not least squares holds all pairs of responses, and "
                f"takes up to {_MOST_SMOOTHED:,} of them; got {n:,}. Test a sample, or a global fit"
            )
        makers = fit.model.nested_residual_matrices(x, tested, fit.search is not None)
        freedoms = _freedoms(makers)
        status = worst(status, check_freedom(freedoms[1:].max(), n, "permutation_test"))
        embedding = embedding_of(fit)
        with compiled_progress(
            "permutations", permutations + 1, n, embedding, makers, key
        ) as shown:
            found = _smoother_test(embedding.vectors, makers, freedoms, key, permutations, shown)
            statistic, pvalue = jax.block_until_ready(found)
    else:
        reduced = fit.model.design_basis(rest)
        status = worst(status, check_freedom(n - 1 - rank(span), n, "permutation_test"))
        embedding = embedding_of(fit)
        statistic, pvalue = _projection_test(embedding.vectors, span, reduced, key, permutations)
    status = worst(status, embedding.reference.status)
    return PermutationTest(nan_if_failed(status, statistic), nan_if_failed(status, pvalue), status)


@quick_jit("permutations")
def _projection_test(
    vectors: jax.Array, full: jax.Array, reduced: jax.Array, key: jax.Array, permutations: int
) -> tuple[jax.Array, jax.Array]:
    n, width = full.shape
    errors = remove(reduced, vectors)
    points, both = coordinates(errors), jnp.concatenate([full, reduced], axis=1)
    total = jnp.sum(points**2)

    def partial_r_squared(order: jax.Array) -> jax.Array:
        # Reordering the predictors is the same as reordering the residuals, and far cheaper.
        energy = jnp.sum(matmul(both[order].T, points) ** 2, axis=1)
        by_full, by_reduced = energy[:width].sum(), energy[width:].sum()
        return (by_full - by_reduced) / (total - by_reduced)

    pvalue = calibrate(partial_r_squared, key, n, permutations, 4 * n * width)
    explained = jnp.sum(matmul(full.T, errors) ** 2) / (rank(full) - rank(reduced))
    left = jnp.maximum(jnp.sum(remove(full, errors) ** 2), _rounding(vectors))
    return _unless_explained(explained / left * (n - 1 - rank(full)), pvalue, errors, vectors)


@quick_jit("permutations", "shown")
def _smoother_test(
    vectors: jax.Array,
    makers: jax.Array,
    freedoms: jax.Array,
    key: jax.Array,
    permutations: int,
    shown: bool,
) -> tuple[jax.Array, jax.Array]:
    n, points = len(vectors), coordinates(vectors)
    errors = matmul(makers[0], points)
    # Each model's sum of squares on (fitted + reordered errors) has three parts.
    bias = matmul(makers, points - errors)
    fixed = jnp.sum(bias**2, axis=(1, 2))
    crossed = 2 * matmul(matmul(makers.mT, bias), errors.T)
    forms, gram = matmul(makers.mT, makers).reshape(len(makers), -1), matmul(errors, errors.T)
    spent = jnp.maximum(freedoms[0] - freedoms[1:], 0.01)
    # A bandwidth that nearly interpolates has a wild ratio, which would drown the others.
    usable = freedoms[1:] >= freedoms[1:].max() / 2

    def reordered(order: jax.Array) -> jax.Array:
        squares = fixed + crossed[:, jnp.arange(n), order].sum(axis=1)
        squares += matmul(forms, gram[order][:, order].ravel())
        if shown:
            tick(squares)
        return largest_ratio(squares)

    def largest_ratio(squares: jax.Array) -> jax.Array:
        left = jnp.maximum(squares[1:], jnp.finfo(gram.dtype).eps * squares[0])
        ratios = (squares[0] - left) / spent / (left / freedoms[1:])
        return jnp.where(usable, ratios, -jnp.inf).max()

    pvalue = calibrate(reordered, key, n, permutations, n * n)
    statistic = largest_ratio(jnp.sum(matmul(makers, vectors) ** 2, axis=(1, 2)))
    return _unless_explained(statistic, pvalue, matmul(makers[0], vectors), vectors)


@jax.jit
def _freedoms(makers: jax.Array) -> jax.Array:
    return jnp.nan_to_num(jnp.sum(makers**2, axis=(1, 2)))


def _rounding(vectors: jax.Array) -> jax.Array:
    """The sum of squared residuals that rounding alone can leave."""
    return (32 * jnp.finfo(vectors.dtype).eps) ** 2 * jnp.sum(vectors**2)


def _unless_explained(
    statistic: jax.Array, pvalue: jax.Array, errors: jax.Array, vectors: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Find no effect where the reduced model leaves only rounding, which may well have a trend."""
    nothing_left = jnp.sum(errors**2) <= _rounding(vectors)
    return jnp.where(nothing_left, 0, statistic), jnp.where(nothing_left, 1, pvalue)
