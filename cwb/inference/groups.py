"""The Fréchet analysis of variance of Dubey and Müller (arXiv 1710.02761)."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, as_count, is_concrete, matmul, refuse
from cwb.compiling import quick_jit
from cwb.inference import wild
from cwb.inference.checks import (
    check_flag,
    check_key,
    check_numbers,
    check_variation,
    require,
    warn_of_units,
)
from cwb.inference.geometry import embed_responses
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.shuffling import combined_pvalue, in_random_orders, share_as_large
from cwb.inference.sizes import mean_deviations, sampling_share, standardised, weighted_blocks
from cwb.models.least_squares import weighted_basis
from cwb.solvers import Solver
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding, coordinates
from cwb.spaces.stacking import as_responses
from cwb.transport.failures import nan_has_no_derivative, without_derivative

# Two responses are equally far from their barycenter, so the variance's own variance would be 0.
_SMALLEST_GROUP = 3


@record
class Anova(Record):
    """What `anova` returns.

    Attributes:
        statistic: The sum of a term for the barycenters and a term for the Fréchet variances.
        pvalue: Its p-value among random assignments of the responses to the groups.
        pvalue_means: The p-value of the barycenters alone, which holds however the noise differs.
        pvalue_variances: The p-value of the term for the variances alone.
        variances: Each group's Fréchet variance.
        status: A `Status` code.
        labels: The groups, in the order of ``variances``, which is that of first appearance.
    """

    statistic: jax.Array
    pvalue: jax.Array
    pvalue_means: jax.Array
    pvalue_variances: jax.Array
    variances: jax.Array
    status: jax.Array
    labels: tuple[Any, ...] = dataclasses.field(metadata={"static": True})


@nan_has_no_derivative
def anova(
    y: Distributions,
    groups: Any,
    key: jax.Array,
    *,
    permutations: int = 999,
    solver: Solver | None = None,
    sizes: Any = None,
    exchangeable: bool = False,
) -> Anova:
    """Test that groups of distributions have the same barycenter and Fréchet variance.

    The statistic is Dubey and Müller's, measured in the embedding. Its p-value is exact if the
    responses are exchangeable when the groups do not differ. Responses from samples of unequal
    size are not, so give their ``sizes``.

    Args:
        y: ``n`` responses.
        groups: ``n`` labels, numbers or text, with 3 or more of each. They are static.
        key: A JAX random key.
        permutations: The number of random assignments.
        solver: For densities, the blur and limits of the embedding's solve.
        sizes: The size of the sample behind each response, such as ``x.sizes``. The statistic is
            then that of the responses with the bias and the noise of their sizes evened out,
            and ``pvalue`` combines it with the variance between the barycenters.
        exchangeable: Find ``pvalue_means`` among the random assignments too, in place of
            `permutation_test`'s wild bootstrap.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 1, 3, 2, 1, 0, 9, 8, 7, 9, 6, 8)])
    >>> bool(cwb.anova(y, ["a"] * 6 + ["b"] * 6, jax.random.key(0)).pvalue < 0.01)
    True
    """
    y = as_responses(y)
    y = y.sampled(sizes)
    sizes = y.sizes
    y = y if sizes is None else without_derivative(y, "anova with sizes")
    labels, membership = _membership(groups, len(y))
    check_key(key)
    permutations = as_count(permutations, "permutations")
    check_flag(exchangeable, "exchangeable")
    warn_of_units(y)
    embedding = embed_responses(y, solver)
    status = worst(check_variation(y, "anova"), check_numbers(sizes), embedding.reference.status)
    vectors = embedding.vectors if sizes is None else standardised(y, embedding, sizes)
    statistic, both, pvalue, of_means, of_variances = _test(vectors, membership, key, permutations)
    # Evening out the sizes takes part of a shift for noise, and the statistic is slow to see one.
    pvalue = pvalue if sizes is None else both
    if not exchangeable:
        of_means = _test_of_means(y, embedding, membership, sizes, key, permutations)
    numbers = statistic, pvalue, of_means, of_variances, _variances(embedding.vectors, membership)
    statistic, pvalue, of_means, of_variances, variances = (
        nan_if_failed(status, v) for v in numbers
    )
    return Anova(statistic, pvalue, of_means, of_variances, variances, status, labels)


def _membership(groups: Any, n: int) -> tuple[tuple[Any, ...], np.ndarray]:
    """The distinct labels, and an ``(n, groups)`` matrix with a 1 for each response's group."""
    if not is_concrete(groups):
        raise TypeError("groups are static: build them with NumPy, or outside jit")
    if np.shape(groups) != (n,):
        raise ValueError(
            f"groups must hold one label for each of {n} responses: {np.shape(groups)}"
        )
    given = np.asarray(groups, object).tolist()
    missing = [label is None or str(label) in ("nan", "NaT", "<NA>") for label in given]
    refuse(missing, "has no group label", "response")
    numbers = {label: number for number, label in enumerate(dict.fromkeys(given))}
    require(len(numbers) > 1, "anova compares 2 or more groups, but the label is constant")
    codes = np.array([numbers[label] for label in given])
    for label, size in zip(numbers, np.bincount(codes), strict=True):
        require(
            size >= _SMALLEST_GROUP,
            f"too few responses in group {label!r}: anova needs {_SMALLEST_GROUP}, got {size}",
        )
    return tuple(numbers), np.eye(len(numbers))[codes]


@quick_jit("permutations")
def _test(
    vectors: jax.Array, membership: jax.Array, key: jax.Array, permutations: int
) -> tuple[jax.Array, ...]:
    n, sizes = len(vectors), membership.sum(axis=0)
    shares = sizes / n
    # The statistic has no unit, but its fourth powers could overflow in the data's.
    vectors /= jnp.sqrt(jnp.sum(vectors**2) / n)

    def moments(points: jax.Array, members: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The variance between groups, and the mean and variance of squared distances in each."""
        means = matmul(members.T, points) / sizes[:, None]
        offsets = jnp.sum(means**2, axis=1)
        squares = jnp.sum(points**2, axis=1)[:, None] - 2 * matmul(points, means.T) + offsets
        variances = jnp.sum(members * squares, axis=0) / sizes
        scatter = jnp.sum(members * (squares - variances) ** 2, axis=0) / sizes
        floor = (64 * jnp.finfo(points.dtype).eps) ** 2
        return jnp.sum(shares * offsets), variances, jnp.maximum(scatter, floor)

    def statistics(points: jax.Array, order: jax.Array) -> jax.Array:
        between, variances, scatter = moments(points, membership[order])
        # The paper's sum over pairs of groups is this weighted variance.
        precision = shares / scatter
        typical = jnp.sum(precision * variances) / precision.sum()
        of_variances = n * jnp.sum(precision * (variances - typical) ** 2)
        of_means = n * between**2 / jnp.sum(shares**2 * scatter)
        return jnp.stack([of_means + of_variances, between, of_variances])

    reordered = functools.partial(statistics, coordinates(vectors))
    values = in_random_orders(reordered, key, n, permutations, 4 * membership.size)
    pvalues = share_as_large(values[0], values[1:])
    return statistics(vectors, jnp.arange(n))[0], combined_pvalue(values[:, :2]), *pvalues


def _test_of_means(
    y: Distributions,
    embedding: Embedding,
    membership: np.ndarray,
    sizes: AnyArray,
    key: jax.Array,
    resamples: int,
) -> jax.Array:
    share = (
        1.0 if sizes is None else sampling_share(y, _within(mean_deviations(y), membership), sizes)
    )
    nothing = np.zeros((len(y), 1))
    precision, blocks = weighted_blocks(embedding, nothing, None, sizes, share)
    full, null = (weighted_basis(span, precision) for span in (membership[:, 1:], nothing))
    return wild.projection_pvalue(blocks, full, null, key, resamples=resamples)


@jax.jit
def _variances(vectors: jax.Array, membership: jax.Array) -> jax.Array:
    squares = jnp.sum(_within(vectors, membership) ** 2, axis=1)
    return matmul(squares, membership) / membership.sum(axis=0)


@jax.default_matmul_precision("highest")
def _within(rows: AnyArray, membership: AnyArray) -> AnyArray:
    """Each row less its group's mean."""
    return rows - membership @ ((membership / membership.sum(axis=0)).T @ rows)
