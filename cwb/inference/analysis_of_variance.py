"""The Fréchet analysis of variance of Dubey and Müller (arXiv 1710.02761)."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from cwb.arrays import (
    AnyArray,
    as_count,
    as_host,
    as_jax,
    as_numbers,
    epsilon,
    is_concrete,
    namespace,
    to_device,
)
from cwb.inference.assumptions import Resampling
from cwb.inference.checks import require
from cwb.inference.distances import checked_embedding
from cwb.inference.noise import Noise
from cwb.inference.pvalues import combined_pvalue, rank_pvalue
from cwb.inference.records import Record, nan_if_failed, record
from cwb.inference.significance import effect_test
from cwb.inference.sizes import evened, sizes_differ
from cwb.models import GLOBAL
from cwb.models.design import Design
from cwb.models.panel import given_units, read_labels, with_units
from cwb.modules import replaced
from cwb.predictors.centring import centre_predictors
from cwb.regression import Fit
from cwb.solvers import Solver
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding
from cwb.spaces.quantiles import Quantiles
from cwb.spaces.stacking import as_responses
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative

# The fewest responses in a group. Two are equally far from their barycenter, so the estimated
# variance of their squared distances would be 0.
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
        clusters: The number of units that it resampled whole; 0 if there were none.
        labels: The groups, in the order of ``variances``, which is that of first appearance.
    """

    statistic: jax.Array
    pvalue: jax.Array
    pvalue_means: jax.Array
    pvalue_variances: jax.Array
    variances: jax.Array
    status: jax.Array
    clusters: jax.Array
    labels: tuple[Hashable, ...] = dataclasses.field(metadata={"static": True})


@nan_has_no_derivative
@np.errstate(all="ignore")
def anova(
    y: Distributions,
    groups: ArrayLike,
    key: jax.Array,
    *,
    permutations: int = 999,
    solver: Solver | None = None,
    sizes: ArrayLike | None = None,
    exchangeable: bool = False,
    cluster: Any = None,
) -> Anova:
    """Test that groups of distributions have the same barycenter and Fréchet variance.

    The statistic is Dubey and Müller's, measured in the embedding. Its p-value is exact if the
    responses are exchangeable when the groups do not differ. Responses from samples of unequal
    size are not, so the bias and the noise of their sizes are evened out first. ``pvalue`` then
    combines the statistic with the variance between the barycenters.

    Nor are repeated responses of one unit. With units, each part has a wild bootstrap of whole
    units, and ``pvalue`` is the lesser of the two p-values, doubled.

    Args:
        y: ``n`` responses.
        groups: ``n`` labels, numbers or text, with 3 or more of each. They are static.
        key: A JAX random key.
        permutations: The number of random assignments.
        solver: For densities, the blur and limits of the embedding's solve.
        sizes: The size of the sample behind each response. By default ``y.sizes``. Given
            sizes make ``pvalue`` the combined one even if they are equal.
        exchangeable: Find ``pvalue_means`` among the random assignments too, in place of
            `permutation_test`'s wild bootstrap. This ignores any units.
        cluster: A label for the unit of each response; by default ``y.units``. ``False`` says that
            there are none.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 1, 3, 2, 1, 0, 9, 8, 7, 9, 6, 8)])
    >>> bool(cwb.anova(y, ["a"] * 6 + ["b"] * 6, jax.random.key(0)).pvalue < 0.01)
    True
    """
    y = as_responses(y).sampled(sizes)
    if isinstance(cluster, str):
        raise ValueError("anova has no predictors to name, so give cluster= a label a response")
    labels, membership = _membership(groups, len(y))
    resampling = Resampling(key, as_count(permutations, "permutations"), False, exchangeable)
    design = Design.of(GLOBAL, None, *centre_predictors(membership[:, 1:]))
    design = with_units(design, y.sampled(units=given_units(cluster, len(y))).units)
    noise = Noise(key, resampling.count)
    embedding, status = checked_embedding(y, solver, "anova")
    even = evened(y, embedding)
    statistics, within = Partial(_statistics, membership), Partial(_within, membership)
    values = noise.null_values(statistics, even, within)
    pvalue, of_means, of_variances = rank_pvalue(values)
    # Allowing for unequal sizes mistakes part of a shift for noise. To regain power, combine the
    # statistic with the spread of the barycenters, by Fisher's method.
    xp = namespace(values, status, design)
    pvalue = xp.where(sizes is not None or sizes_differ(y), combined_pvalue(values[:, :2]), pvalue)
    # Variances are compared around each group's own barycenter, or a shift would pass for noise.
    apart = evened(y, embedding, membership[:, 1:])
    if even is not embedding:
        values = noise.null_values(statistics, apart, within)
        of_variances = xp.where(sizes_differ(y), rank_pvalue(values[:, 2]), of_variances)
    if not exchangeable:
        noise = resampling.in_units(design, noise)
        of_means = as_host(effect_test(Fit(design, y, solver), embedding, status, noise).pvalue)
        if design.units is not None:
            of_spreads = _levene_pvalue(
                within(as_numbers(apart.vectors, "y")), design, status, noise
            )
            clustered = xp.minimum(2 * xp.minimum(of_means, of_spreads), 1), of_spreads
            pairs = zip(clustered, (pvalue, of_variances), strict=True)
            pvalue, of_variances = (namespace(*p).where(noise.clusters > 0, *p) for p in pairs)
    statistic = statistics(as_numbers(even.vectors, "y"), np.arange(len(y)))[0]
    squares = (within(as_numbers(embedding.vectors, "y")) ** 2).sum(axis=1, keepdims=True)
    variances = (membership * squares).sum(axis=0) / membership.sum(axis=0)
    numbers = statistic, pvalue, of_means, of_variances, variances
    numbers = tuple(nan_if_failed(status, each) for each in numbers)
    return as_jax(Anova(*numbers, status, noise.clusters, labels))


def _levene_pvalue(residuals: AnyArray, design: Design, status: AnyArray, noise: Noise) -> AnyArray:
    """Levene's test: that of the groups' effect on the lengths of the residuals."""
    residuals = residuals if is_concrete(residuals) else jax.lax.stop_gradient(residuals)
    lengths = namespace(residuals).linalg.norm(residuals / abs(residuals).max(), axis=1)
    y = replaced(
        Quantiles([0.0]), values=to_device(namespace(lengths).nan_to_num(lengths)[:, None])
    )
    return as_host(effect_test(Fit(design, y, None), Embedding.of(y), status, noise).pvalue)


def _membership(groups: ArrayLike, n: int) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """The distinct labels, and an ``(n, groups)`` matrix with a 1 for each response's group."""
    if not is_concrete(groups):
        raise TypeError("groups are static: build them with NumPy, or outside jit")
    labels, codes = read_labels(groups, n, "groups")
    require(len(labels) > 1, "anova compares 2 or more groups, but the label is constant")
    for label, size in zip(labels, np.bincount(codes), strict=True):
        require(
            size >= _SMALLEST_GROUP,
            f"too few responses in group {label!r}: anova needs {_SMALLEST_GROUP}, got {size}",
        )
    return labels, np.eye(len(labels))[codes]


@jax.default_matmul_precision("highest")
def _statistics(membership: AnyArray, points: AnyArray, orders: AnyArray) -> AnyArray:
    """For labels in each order: the statistic, the barycenters' spread, and the variance term."""
    xp, n = namespace(points, orders), len(points)
    members, counts = membership[orders].mT, membership.sum(axis=0)
    shares = counts / n
    # Standardise, so that fourth powers cannot overflow. The statistic has no unit.
    points = points / xp.sqrt(xp.sum(points**2) / n)
    barycenters = members @ points / counts[:, None]
    squared_norms = xp.sum(barycenters**2, axis=-1)
    between_variance = squared_norms @ shares
    # The mean and the variance, within each group, of the squared distances from its barycenter.
    squares = xp.sum(points**2, axis=1) - 2 * barycenters @ points.T + squared_norms[..., None]
    variances = xp.sum(members * squares, axis=-1) / counts
    variance_of_squares = xp.sum(members * (squares - variances[..., None]) ** 2, axis=-1) / counts
    variance_of_squares = xp.maximum(variance_of_squares, (64 * epsilon()) ** 2)
    # This weighted variance of the groups' variances equals the paper's sum over pairs of groups.
    precision = shares / variance_of_squares
    pooled_variance = xp.sum(precision * variances, axis=-1) / precision.sum(axis=-1)
    variance_term = n * xp.sum(precision * (variances - pooled_variance[..., None]) ** 2, axis=-1)
    mean_term = n * between_variance**2 / (variance_of_squares @ shares**2)
    return xp.stack([mean_term + variance_term, between_variance, variance_term], axis=-1)


@jax.default_matmul_precision("highest")
def _within(membership: AnyArray, rows: AnyArray) -> AnyArray:
    """Each row less its group's mean."""
    return rows - membership @ ((membership / membership.sum(axis=0)).T @ rows)
