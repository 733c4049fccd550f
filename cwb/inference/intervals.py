"""Bootstrap intervals and simultaneous bands for any function of a prediction."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import is_concrete, matmul, name_first
from cwb.compiling import quick_jit
from cwb.grid import Grid
from cwb.inference.checks import check_count, check_fit, check_freedom, check_key, check_share
from cwb.inference.design import design
from cwb.inference.geometry import embedding_of
from cwb.inference.records import Record, nan_if_failed, record, status_if, worst
from cwb.inference.resampling import draw_multipliers, interval_ends, residual_weights
from cwb.inference.shuffling import equal_batches
from cwb.regression import Fit, predict, queries_of, weights_at
from cwb.result import Status
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding
from cwb.transport.failures import nan_has_no_derivative
from cwb.warnings import ConvergenceWarning, warn_caller

Statistic = Callable[[Any], Any]


@record
class Bootstrap(Record):
    """What `bootstrap` returns. Every array has a leading axis of queries, as in `predict`.

    Attributes:
        estimate: The statistic of each prediction.
        low: The lower ends, in the same shape or structure.
        high: The upper ends.
        failed: How many resamples gave a statistic that is NaN or infinite. Each counts as
            beyond both ends, so too many make an interval infinite.
        status: A `Status` code.
        level: The confidence level.
    """

    estimate: Any
    low: Any
    high: Any
    failed: jax.Array
    status: jax.Array
    level: float = dataclasses.field(metadata={"static": True})


@nan_has_no_derivative
def bootstrap(
    fit: Fit,
    at: Any,
    key: jax.Array,
    statistic: Statistic | None = None,
    *,
    resamples: int = 999,
    level: float = 0.95,
    simultaneous: bool = False,
    grid: Grid | None = None,
) -> Bootstrap:
    """Confidence intervals for a function of the predicted distribution at each query.

    This is a wild bootstrap in the embedding: each resample gives every residual a random
    multiplier, and turns the refitted vector back into a distribution. Responses must be
    independent, but need not be equally noisy. The intervals are for the model's regression
    function: they cover neither a new response, nor a wrong model, nor a local fit's bias.

    Args:
        fit: What `fit` returned.
        at: Queries, as in `predict`.
        key: A JAX random key.
        statistic: A function from one distribution to an array, or to a dict or tuple of arrays.
            By default the mean. It is fastest in ``jax.numpy``, and must be so under ``jit``.
        resamples: The number of resamples.
        level: The confidence level.
        simultaneous: Cover all of the statistic's entries at once, at each query. With
            ``lambda q: q.values`` that is a band for a quantile function.
        grid: As in `predict`.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 2, 1, 3, 5, 4, 6, 8, 7, 9)])
    >>> found = cwb.bootstrap(cwb.fit(range(10), y), 4.5, jax.random.key(0))
    >>> print(f"{found.low[0]:.0f} < {found.estimate[0]:.0f} < {found.high[0]:.0f}")
    4 < 5 < 6
    """
    status = check_fit(fit, "bootstrap")
    check_key(key)
    level = check_share(level, "level", 1)
    resamples = check_count(resamples, "resamples", math.ceil(2 / (1 - level) - 1 - 1e-9))
    if statistic is not None and not callable(statistic):
        raise TypeError(f"statistic must be a function of one distribution, got {statistic!r}")
    measure = _for_each_item(statistic or (lambda y: y.mean()))

    at = queries_of(fit, at)
    rows = weights_at(fit, at)
    embedding = embedding_of(fit)
    errors, kept = fit.model.residuals(design(fit), embedding.vectors)
    status = worst(status, check_freedom(kept.sum(), len(kept), "bootstrap"))
    prediction = predict(fit, at, grid=grid)
    single = rows.ndim == 1
    if single:
        rows, prediction = rows[None], jax.tree.map(lambda leaf: leaf[None], prediction)
    estimate = measure(prediction.value)

    weights, freedom, blind = residual_weights(rows, kept)
    entries = sum(leaf.size for leaf in jax.tree.leaves(prediction.value)) // len(rows)
    shape = equal_batches(resamples + 1, errors.shape[1] + entries)

    def one_query(query: tuple) -> tuple[Any, Any, jax.Array]:
        row, weight, degrees, point = query
        draws = _each(
            lambda batch: measure(_resampled(embedding, row, errors, batch, grid)),
            draw_multipliers(key, weight, degrees, resamples, shape),
        )
        return interval_ends(draws, point, resamples, level, simultaneous)

    low, high, failed = _each(one_query, (jnp.nan_to_num(rows), weights, freedom, estimate))
    status = jnp.maximum(worst(status, embedding.reference.status), prediction.status)
    status = jnp.where(status, status, status_if(blind, Status.DEGENERATE_WEIGHTS))
    estimate, low, high = jax.tree.map(
        lambda leaf: nan_if_failed(status, leaf), (estimate, low, high)
    )
    found = Bootstrap(estimate, low, high, failed, status, level)
    if is_concrete(found):
        _warn_of_gaps(found, np.asarray(blind & prediction.converged), resamples)
    return jax.tree.map(lambda leaf: leaf[0], found) if single else found


@quick_jit("grid")
def _resampled(
    embedding: Embedding,
    row: jax.Array,
    errors: jax.Array,
    multipliers: jax.Array,
    grid: Grid | None,
) -> Distributions:
    vectors = matmul(row, embedding.vectors) + matmul(multipliers, errors)
    return embedding.restore(vectors, grid).value


def _for_each_item(statistic: Statistic) -> Callable[[Distributions], Any]:
    """Apply a user's function to a batch: all at once if JAX can trace it, else one by one.

    It is never compiled and kept, since it may read a variable that changes between calls.
    """

    def as_floats(y: Distributions) -> Any:
        found = statistic(y)
        if found is None or isinstance(found, Distributions):
            raise TypeError(f"statistic must return numbers, got {type(found).__name__}")
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf, float), found, is_leaf=lambda v: isinstance(v, list)
        )

    def measure(batch: Distributions) -> Any:
        try:
            return jax.vmap(as_floats)(batch)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            if not is_concrete(batch):
                raise
        return _each(as_floats, batch)

    return measure


def _each(function: Callable[[Any], Any], items: Any) -> Any:
    """``jax.lax.map``, but a plain loop on concrete values, which compiles nothing anew."""
    if not is_concrete(items):
        return jax.lax.map(function, items)
    leaves, structure = jax.tree.flatten(jax.device_get(items))
    found = [
        function(jax.tree.unflatten(structure, jax.device_put(item)))
        for item in zip(*leaves, strict=True)
    ]
    stack = np.stack if is_concrete(found) else jnp.stack
    return jax.tree.map(lambda *parts: jnp.asarray(stack(parts)), *found)


def _warn_of_gaps(found: Bootstrap, blind: np.ndarray, resamples: int) -> None:
    if blind.any():
        warn_caller(
            f"{name_first(blind, 'query')} has no interval: it rests on a response that the model "
            "fits exactly, whose noise is therefore unknown. Widen the bandwidth, or merge "
            "categories that have one response.",
            ConvergenceWarning,
        )
    undefined = np.asarray(found.converged) & (np.asarray(found.failed) > 0.01 * resamples)
    if undefined.any():
        warn_caller(
            f"the statistic is NaN or infinite in up to {np.max(found.failed[undefined])} of "
            f"{resamples} resamples at {name_first(undefined, 'query')}, which widens its "
            "interval. Extrapolate less far, or use a wider grid.",
            ConvergenceWarning,
        )
