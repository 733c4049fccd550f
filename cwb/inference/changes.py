"""The Fréchet change-point test of Dubey and Müller (arXiv 1911.11864)."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from cwb.inference.checks import (
    check_count,
    check_key,
    check_share,
    check_variation,
    require,
    warn_of_units,
)
from cwb.inference.geometry import embed_responses
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.shuffling import calibrate
from cwb.solvers import Solver
from cwb.spaces.base import Distributions, check_responses
from cwb.spaces.embedding import coordinates
from cwb.transport.failures import nan_has_no_derivative


@record
class ChangePoint(Record):
    """What `change_point` returns.

    Attributes:
        index: The likeliest change lies between ``y[:index]`` and ``y[index:]``. It is -1 if the
            status is a failure.
        statistic: The largest value of ``scan``.
        pvalue: Its p-value among random orders of the sequence.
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
) -> ChangePoint:
    """Find and test one change in the barycenter or Fréchet variance of a sequence.

    The statistic is Dubey and Müller's, measured in the embedding. Its p-value is exact for an
    exchangeable sequence. A steady trend or serial dependence also makes it small.

    Args:
        y: ``n`` responses, in order.
        key: A JAX random key.
        permutations: The number of random orders.
        trim: The least share of the sequence on each side of a change; at least 2 responses.
        solver: For densities, the blur and limits of the embedding's solve.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 1, 3, 2, 1, 0, 2, 8, 7, 9, 6, 8)])
    >>> int(cwb.change_point(y, jax.random.key(0)).index)
    7
    """
    check_responses(y)
    check_key(key)
    permutations = check_count(permutations, "permutations")
    n = len(y)
    margin = max(2, math.ceil(check_share(trim, "trim", 0.5) * n - 1e-9))
    require(
        n >= 2 * margin,
        f"too few responses: change_point needs {margin} on each side of a change, got {n} in all",
    )
    warn_of_units(y)
    embedding = embed_responses(y, solver)
    status = worst(check_variation(y, "change_point"), embedding.reference.status)
    scan, pvalue = (
        nan_if_failed(status, v) for v in _test(embedding.vectors, key, margin, permutations)
    )
    index = jnp.where(status, -1, margin + jnp.argmax(scan))
    return ChangePoint(index, scan.max(), pvalue, jnp.arange(margin, n - margin + 1), scan, status)


@jax.jit(static_argnames=("margin", "permutations"))
def _test(
    vectors: jax.Array, key: jax.Array, margin: int, permutations: int
) -> tuple[jax.Array, jax.Array]:
    n = len(vectors)
    # The statistic has no unit, but its fourth powers could overflow in the data's.
    vectors /= jnp.sqrt(jnp.sum(vectors**2) / n)
    norms, points = jnp.sum(vectors**2, axis=1), coordinates(vectors)
    scatter = jnp.maximum(norms.var(), (64 * jnp.finfo(points.dtype).eps) ** 2)
    before = np.arange(1.0, n)[margin - 1 : n - margin]
    after = n - before

    def scan(points: jax.Array, order: jax.Array) -> jax.Array:
        def extend(total: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
            total += points[index]
            return total, jnp.sum(total**2)

        # The points sum to zero, so the sum before a split gives both sides' barycenters.
        _, drift = jax.lax.scan(extend, jnp.zeros_like(points[0]), order[: n - margin])
        drift, squares = drift[margin - 1 :], jnp.cumsum(norms[order])[margin - 1 : n - margin]
        early = squares / before - drift / before**2
        late = (norms.sum() - squares) / after - drift / after**2
        # Measuring each side from the other's barycenter adds their squared distance to each.
        contamination = 2 * drift * (n / (before * after)) ** 2
        return before * after / n * ((early - late) ** 2 + contamination**2) / scatter

    pvalue = calibrate(lambda order: scan(points, order).max(), key, n, permutations, 8 * n)
    return scan(vectors, jnp.arange(n)), pvalue
