"""The Fréchet change-point test of Dubey and Müller (arXiv 1911.11864)."""

import math

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from cwb.arrays import AnyArray, along, as_count, as_jax, as_numbers, epsilon, namespace
from cwb.blocks import scan
from cwb.inference.assumptions import Resampling
from cwb.inference.checks import check_share, require
from cwb.inference.distances import checked_embedding
from cwb.inference.pvalues import combined_pvalue, rank_pvalue
from cwb.inference.records import Record, nan_if_failed, record
from cwb.inference.sizes import evened, sizes_differ
from cwb.solvers import Solver
from cwb.spaces.base import Distributions
from cwb.spaces.stacking import as_responses
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative


@record
class ChangePoint(Record):
    """What `change_point` returns.

    Attributes:
        index: The likeliest change lies between ``y[:index]`` and ``y[index:]``. It is -1 if the
            status is a failure.
        statistic: The largest value of ``scan``.
        pvalue: Its p-value among random orders of the sequence, or under serial noise.
        candidates: The indices that were tried.
        scan: The statistic of each candidate.
        status: A `Status` code.
        serial: Whether it allowed for noise that is correlated along the order.
    """

    index: jax.Array
    statistic: jax.Array
    pvalue: jax.Array
    candidates: jax.Array
    scan: jax.Array
    status: jax.Array
    serial: jax.Array


@nan_has_no_derivative
@np.errstate(all="ignore")
def change_point(
    y: Distributions,
    key: jax.Array,
    *,
    permutations: int = 999,
    trim: float = 0.1,
    solver: Solver | None = None,
    sizes: ArrayLike | None = None,
    serial: bool | None = None,
) -> ChangePoint:
    """Find and test one change in the barycenter or Fréchet variance of a sequence.

    The statistic is Dubey and Müller's, measured in the embedding. Its p-value is exact for an
    exchangeable sequence. A steady trend also makes it small. Unequal sizes are evened out, as in
    `anova`.

    Args:
        y: ``n`` responses, in order.
        key: A JAX random key.
        permutations: The number of random orders.
        trim: The least share of the sequence on each side of a change; at least 2 responses.
        solver: For densities, the blur and limits of the embedding's solve.
        sizes: The size of the sample behind each response, as in `anova`.
        serial: Allow for noise that is correlated along the order; by default if the residuals
            from one step, and from a trend, show it. With this or unequal sizes, ``pvalue``
            combines the statistic with the CUSUM of the barycenters.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 1, 3, 2, 1, 0, 2, 8, 7, 9, 6, 8)])
    >>> int(cwb.change_point(y, jax.random.key(0)).index)
    7
    """
    y = as_responses(y).sampled(sizes)
    resampling = Resampling(key, as_count(permutations, "permutations"), serial)
    n = len(y)
    margin = max(2, math.ceil(check_share(trim, "trim", 0.5) * n - 1e-9))
    require(
        n >= 2 * margin,
        f"too few responses: change_point needs {margin} on each side of a change, got {n} in all",
    )
    embedding, status = checked_embedding(y, solver, "change_point")
    even, splits = evened(y, embedding), np.arange(margin, n - margin + 1)
    residuals = Partial(_without_step, splits)
    noise = resampling.of_sequence(even, residuals)
    values = noise.null_values(Partial(_peaks, splits), even, residuals)
    # Allowing for serial correlation or unequal sizes mistakes part of a shift for noise. To regain
    # power, combine the statistic with the means' CUSUM, by Fisher's method.
    is_combined = noise.serial | (sizes is not None) | sizes_differ(y)
    xp = namespace(values, status)
    pvalue = xp.where(is_combined, combined_pvalue(values), rank_pvalue(values[:, 0]))
    curve = nan_if_failed(status, _scans(splits, as_numbers(even.vectors, "y"), np.arange(n))[:, 0])
    index, pvalue = xp.where(status, -1, margin + curve.argmax()), nan_if_failed(status, pvalue)
    return as_jax(
        ChangePoint(index, curve.max(), pvalue, xp.asarray(splits), curve, status, noise.serial)
    )


def _peaks(splits: AnyArray, points: AnyArray, orders: AnyArray) -> AnyArray:
    return _scans(splits, points, orders).max(axis=0)


def _scans(splits: AnyArray, points: AnyArray, orders: AnyArray) -> AnyArray:
    """At each split of centred points in an order: the statistic, and the means' CUSUM.

    Either ``points``, ``(n, *batch, columns)``, or ``orders``, ``(*batch, n)``, may be a batch.
    """
    xp, n = namespace(points, orders), len(points)
    # Standardise, so that fourth powers cannot overflow. The statistic has no unit.
    points = points / xp.sqrt((points**2).sum(axis=-1, keepdims=True).mean(axis=0))
    series, squared_norms = points[orders.T], (points**2).sum(axis=-1)[orders.T]
    variance_of_squares = xp.maximum(squared_norms.var(axis=0), (64 * epsilon()) ** 2)
    n_before = along(splits.astype(float), 0, squared_norms.ndim)
    n_after = n - n_before

    def extend(total: AnyArray, point: AnyArray) -> tuple[AnyArray, AnyArray]:
        total = total + point
        return total, (total**2).sum(axis=-1)

    # The points sum to 0, so the sum before a split gives the barycenters of both sides.
    squared_cusum = scan(extend, 0 * series[0], series)[1][splits - 1]
    squares = squared_norms.cumsum(axis=0)
    variance_before = squares[splits - 1] / n_before - squared_cusum / n_before**2
    variance_after = (squares[-1] - squares[splits - 1]) / n_after - squared_cusum / n_after**2
    # The paper also measures each side's variance around the other side's barycenter. That adds the
    # squared distance between the barycenters to each of the two variances.
    added_variance = 2 * squared_cusum * (n / (n_before * n_after)) ** 2
    gaps = (variance_before - variance_after) ** 2 + added_variance**2
    statistic = n_before * n_after / n * gaps / variance_of_squares
    return namespace(gaps).stack([statistic, squared_cusum / (n_before * n_after)], axis=-1)


def _without_step(splits: np.ndarray, series: AnyArray) -> AnyArray:
    """Each column's residuals from its best-fitting single shift in mean."""
    xp, n, series = namespace(series), len(series), series - series.mean(axis=0)
    sums = series.cumsum(axis=0)[splits - 1]
    split = splits[0] + xp.argmax(sums**2 / splits[:, None] / (n - splits[:, None]), axis=0)
    is_early = np.arange(n)[:, None] < split
    total = xp.sum(series * is_early, axis=0)
    return series - xp.where(is_early, total / split, -total / (n - split))
