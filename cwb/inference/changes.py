"""The Fréchet change-point test of Dubey and Müller (arXiv 1911.11864)."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import as_count, matmul
from cwb.compiling import quick_jit
from cwb.inference.checks import (
    check_flag,
    check_key,
    check_numbers,
    check_share,
    check_variation,
    require,
    warn_of_units,
)
from cwb.inference.geometry import embed_responses
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.serial import SerialNoise, leading
from cwb.inference.shuffling import combined_pvalue, for_each_number, in_random_orders, random_order
from cwb.inference.sizes import affine_directions, standardised
from cwb.solvers import Solver
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding, coordinates
from cwb.spaces.stacking import as_responses
from cwb.transport.failures import nan_has_no_derivative, without_derivative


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
    """

    index: jax.Array
    statistic: jax.Array
    pvalue: jax.Array
    candidates: jax.Array
    scan: jax.Array
    status: jax.Array


@nan_has_no_derivative
def change_point(
    y: Distributions,
    key: jax.Array,
    *,
    permutations: int = 999,
    trim: float = 0.1,
    solver: Solver | None = None,
    sizes: Any = None,
    serial: bool = False,
) -> ChangePoint:
    """Find and test one change in the barycenter or Fréchet variance of a sequence.

    The statistic is Dubey and Müller's, measured in the embedding. Its p-value is exact for an
    exchangeable sequence. A steady trend also makes it small, and so do unequal sizes and serial
    dependence unless they are allowed for.

    Args:
        y: ``n`` responses, in order.
        key: A JAX random key.
        permutations: The number of random orders.
        trim: The least share of the sequence on each side of a change; at least 2 responses.
        solver: For densities, the blur and limits of the embedding's solve.
        sizes: The size of the sample behind each response, as in `anova`.
        serial: Allow for noise that is correlated along the order. With this or ``sizes``,
            ``pvalue`` combines the statistic with the CUSUM of the barycenters.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 1, 3, 2, 1, 0, 2, 8, 7, 9, 6, 8)])
    >>> int(cwb.change_point(y, jax.random.key(0)).index)
    7
    """
    y = as_responses(y)
    y = y.sampled(sizes)
    sizes = y.sizes
    y = y if sizes is None else without_derivative(y, "change_point with sizes")
    check_flag(serial, "serial")
    check_key(key)
    permutations = as_count(permutations, "permutations")
    n = len(y)
    margin = max(2, math.ceil(check_share(trim, "trim", 0.5) * n - 1e-9))
    require(
        n >= 2 * margin,
        f"too few responses: change_point needs {margin} on each side of a change, got {n} in all",
    )
    warn_of_units(y)
    embedding = embed_responses(y, solver)
    status = worst(check_variation(y, "change_point"), check_numbers(sizes))
    status = worst(status, embedding.reference.status)
    vectors = embedding.vectors if sizes is None else standardised(y, embedding, sizes)
    scans = _scans(vectors, margin)
    if serial:
        noise = _noise(vectors, embedding, sizes is not None, margin, key)
        others = _of_series(noise, key, margin, permutations)
        values = jnp.vstack([jax.lax.stop_gradient(scans.max(axis=1)), others])
    else:
        values = _of_orders(vectors, key, margin, permutations)
    # Either allowance takes part of a shift for noise, and the statistic is slow to see one.
    scan, pvalue = (
        scans[0],
        combined_pvalue(values if serial or sizes is not None else values[:, :1]),
    )
    scan, pvalue = nan_if_failed(status, scan), nan_if_failed(status, pvalue)
    index = jnp.where(status, -1, margin + jnp.argmax(scan))
    return ChangePoint(index, scan.max(), pvalue, jnp.arange(margin, n - margin + 1), scan, status)


@quick_jit("margin")
def _scans(points: jax.Array, margin: int, order: jax.Array | None = None) -> jax.Array:
    """At each split of ``points``, which sum to zero: the statistic, and the CUSUM of the means."""
    n = len(points)
    order = jnp.arange(n) if order is None else order
    # The statistic has no unit, but its fourth powers could overflow in the data's.
    points /= jnp.sqrt(jnp.sum(points**2) / n)
    norms = jnp.sum(points**2, axis=1)
    scatter = jnp.maximum(norms.var(), (64 * jnp.finfo(points.dtype).eps) ** 2)
    before = np.arange(1.0, n)[margin - 1 : n - margin]
    after = n - before

    def extend(total: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        total += points[index]
        return total, jnp.sum(total**2)

    # The sum before a split gives both sides' barycenters.
    _, drift = jax.lax.scan(extend, jnp.zeros_like(points[0]), order[: n - margin])
    drift, squares = drift[margin - 1 :], jnp.cumsum(norms[order])[margin - 1 : n - margin]
    early = squares / before - drift / before**2
    late = (norms.sum() - squares) / after - drift / after**2
    # Measuring each side from the other's barycenter adds their squared distance to each.
    contamination = 2 * drift * (n / (before * after)) ** 2
    statistic = before * after / n * ((early - late) ** 2 + contamination**2) / scatter
    return jnp.stack([statistic, drift / (before * after)])


@quick_jit("margin", "permutations")
def _of_orders(vectors: jax.Array, key: jax.Array, margin: int, permutations: int) -> jax.Array:
    n, points = len(vectors), coordinates(vectors)

    def peaks(order: jax.Array) -> jax.Array:
        return _scans(points, margin, order).max(axis=1)

    return in_random_orders(peaks, key, n, permutations, 8 * n)


def _noise(
    vectors: jax.Array, embedding: Embedding, is_standardised: bool, margin: int, key: jax.Array
) -> SerialNoise:
    """The noise around a change, since the change itself would pass for persistence."""
    vectors = jax.lax.stop_gradient(vectors / jnp.abs(vectors).max())
    shifts = jax.lax.stop_gradient(affine_directions(embedding)[0])
    if not is_standardised:
        means = matmul(vectors, shifts.T)
        vectors = jnp.hstack([means, vectors - matmul(means, shifts)])
    residual = functools.partial(_without_step, margin=margin)
    return SerialNoise.of(residual(leading(vectors, len(shifts))), residual, key)


@quick_jit("margin")
def _without_step(series: jax.Array, margin: int) -> jax.Array:
    """Each column less the one step that fits it best."""
    n, series = len(series), series - series.mean(axis=0)
    before = np.arange(margin, n - margin + 1)
    sums = jnp.cumsum(series, axis=0)[margin - 1 : n - margin]
    split = margin + jnp.argmax(sums**2 / (before * (n - before))[:, None], axis=0)
    is_early = np.arange(n)[:, None] < split
    total = jnp.sum(series * is_early, axis=0)
    return series - jnp.where(is_early, total / split, -total / (n - split))


@quick_jit("margin", "resamples")
def _of_series(noise: SerialNoise, key: jax.Array, margin: int, resamples: int) -> jax.Array:
    noise = noise.for_a_sum()

    def peaks(number: jax.Array) -> jax.Array:
        order = random_order(key, number, len(noise.innovations))
        series = noise.series(noise.innovations[order], number)
        return _scans(series - series.mean(axis=0), margin).max(axis=1)

    return for_each_number(peaks, resamples, 4 * noise.innovations.size)
