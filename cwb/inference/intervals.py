"""Bootstrap intervals and simultaneous bands for any function of a prediction, or of two."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cwb.arrays import (
    AnyArray,
    as_count,
    as_host,
    as_jax,
    as_numbers,
    is_concrete,
    namespace,
    power_of_two,
)
from cwb.backends import equal_batches
from cwb.blocks import in_batches, in_turn
from cwb.data.notes import DataWarning
from cwb.faults import report_intervals
from cwb.grid import Grid
from cwb.inference.checks import check_fit, check_flag, check_residual_df, check_share
from cwb.inference.distances import embedding_of
from cwb.inference.interval_ends import interval_ends
from cwb.inference.leverage import student_scales
from cwb.inference.new_responses import Departures
from cwb.inference.noise import Noise, noise_for
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.sizes import affine_directions
from cwb.inference.user_statistics import Measure, Statistic
from cwb.regression import Fit, predict
from cwb.result import Result, Status
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative
from cwb.warnings import warn_caller


@record
class Bootstrap(Record):
    """What `bootstrap` and `contrast` return. Every array has a leading axis of queries.

    Attributes:
        estimate: The statistic of each prediction, or the difference between two.
        low: The lower ends, in the same shape or structure.
        high: The upper ends.
        failed: How many resamples gave a statistic that is NaN or infinite. Each counts as
            beyond both ends, so too many make an interval infinite.
        status: A `Status` code.
        freedom: The degrees of freedom on which each interval's width rests.
        level: The confidence level.
    """

    estimate: PyTree
    low: PyTree
    high: PyTree
    failed: jax.Array
    status: jax.Array
    freedom: jax.Array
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
    serial: bool = False,
    new_response: bool = False,
) -> Bootstrap:
    """Confidence intervals for a function of the predicted distribution at each query.

    This is a wild bootstrap in the embedding: each resample gives every residual a random
    multiplier, and turns the refitted vector back into a distribution. Responses need not be
    equally noisy. The intervals cover neither a wrong model nor a local fit's bias.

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
        serial: Allow for noise that is correlated along the responses' order.
        new_response: Cover the statistic of one new response, not that of the regression function.
            It is as noisy as the fit's responses near the query, whatever their weights.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 2, 1, 3, 5, 4, 6, 8, 7, 9)])
    >>> interval = cwb.bootstrap(cwb.fit(range(10), y), 4.5, jax.random.key(0))
    >>> print(f"{interval.low[0]:.0f} < {interval.estimate[0]:.0f} < {interval.high[0]:.0f}")
    4 < 5 < 6
    """
    noise = noise_for(key, _checked_resamples(resamples, level), serial=serial)
    is_new = check_flag(new_response, "new_response")
    return _intervals(fit, [at], statistic, noise, float(level), simultaneous, grid, is_new)


@nan_has_no_derivative
def contrast(
    fit: Fit,
    at: Any,
    baseline: Any,
    key: jax.Array,
    statistic: Statistic | None = None,
    *,
    resamples: int = 999,
    level: float = 0.95,
    simultaneous: bool = False,
    grid: Grid | None = None,
    serial: bool = False,
) -> Bootstrap:
    """The effect of the predictors: ``statistic`` at each query less that at a baseline.

    Both predictions come from the same resamples, so the noise that they share cancels.

    Args:
        fit: What `fit` returned.
        at: Queries, as in `predict`.
        baseline: One query, or one for each of ``at``.
        key: A JAX random key.
        statistic: As in `bootstrap`, and so are the other arguments.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 2, 1, 3, 5, 4, 6, 8, 7, 9)])
    >>> interval = cwb.contrast(cwb.fit(range(10), y), 8, 2, jax.random.key(0))
    >>> print(f"{interval.low[0]:.0f} < {interval.estimate[0]:.0f} < {interval.high[0]:.0f}")
    4 < 6 < 7
    """
    noise = noise_for(key, _checked_resamples(resamples, level), serial=serial)
    return _intervals(fit, [at, baseline], statistic, noise, float(level), simultaneous, grid)


def _checked_resamples(resamples: int, level: float) -> int:
    """Refuse too few resamples to leave one beyond each end of the interval."""
    least = math.ceil(2 / (1 - check_share(level, "level", 1)) - 1 - 1e-9)
    return as_count(resamples, "resamples", least)


def _intervals(
    fit: Fit,
    sides: Sequence[Any],
    statistic: Statistic | None,
    noise: Noise,
    level: float,
    simultaneous: bool,
    grid: Grid | None,
    new_response: bool = False,
) -> Bootstrap:
    """Intervals for the statistic at ``sides[0]``, minus that at ``sides[1]`` if there is one."""
    caller = "bootstrap" if len(sides) == 1 else "contrast"
    status = check_fit(fit, caller)
    if statistic is not None and not callable(statistic):
        raise TypeError(f"statistic must be a function of one distribution, got {statistic!r}")
    design, resamples = fit.design, noise.count

    sides = [design.parse(at) for at in sides]
    rows, batch = _paired([design.weights(at) for at in sides])
    embedding = embedding_of(fit)
    vectors = as_numbers(embedding.vectors, "y")
    residuals, shares = design.residuals(vectors)
    status = worst(status, embedding.reference.status)
    status = worst(status, check_residual_df(shares.sum(), len(shares), caller))
    predictions = [_batched(predict(fit, at, grid=grid)) for at in sides]
    measure = Measure(statistic or (lambda y: y.mean()), embedding, grid)
    estimate = _difference([measure.of_items(prediction.value) for prediction in predictions])
    for prediction in predictions:
        status = namespace(status, prediction).maximum(status, prediction.status)

    # Equal queries have weights that differ by rounding at most.
    net_rows = _difference(rows.swapaxes(0, 1))
    net_rows = net_rows * (abs(net_rows) > 1e-12 * abs(rows[:, 0]).sum(axis=1, keepdims=True))
    df, is_unknown = noise.degrees_of_freedom(fit, embedding, shares, net_rows)
    rows = namespace(rows).nan_to_num(rows)
    errors = noise.errors(design, (residuals, shares), affine_directions(embedding)[0], rows)
    if new_response:
        departures = Departures.of(design, residuals, shares)
        errors = departures.added_to(errors, rows, noise.key, resamples)
        # Combine two degrees of freedom by their shares of the variance: the fit's, and those of
        # the new response's own noise, which is estimated from all the residuals.
        new_share = 1 / (1 + (rows[:, 0] ** 2 * design.variances).sum(1) / design.variances.mean())
        df = (new_share / shares.sum() ** 0.5 + (1 - new_share) / df**0.5) ** -2
    item_size = sum(leaf[0].size for leaf in jax.tree.leaves(predictions[0].value))
    # A power of two, so that other data seldom change the size of a batch.
    size = equal_batches(resamples + 1, power_of_two(vectors.shape[1] + item_size + 1))[1]

    def one_query(query: tuple) -> tuple[AnyArray, AnyArray, AnyArray]:
        row, own, degrees, point = query

        def measured(multipliers: AnyArray) -> AnyArray:
            with jax.default_matmul_precision("highest"):
                refitted = row[:, None] @ vectors + multipliers.swapaxes(0, 1) @ errors.vectors
            return _difference([_as_table(measure.of_vectors(side)) for side in refitted])

        draws = errors.common * own * student_scales(degrees, resamples)[:, None, None]
        # A first draw of zeros stands for the fit itself.
        table = in_batches(measured, namespace(draws).pad(draws, [(1, 0), (0, 0), (0, 0)]), size)
        return interval_ends(table, point, level, simultaneous, len(sides) == 1)

    *ends, failed = in_turn(one_query, (rows, errors.own, df, _as_table(estimate)))
    is_unknown &= status == Status.CONVERGED.value
    status = namespace(is_unknown).where(is_unknown, Status.DEGENERATE_WEIGHTS.value, status)
    numbers = estimate, *(_from_table(table, estimate) for table in ends)
    estimate, low, high = jax.tree.map(lambda leaf: nan_if_failed(status, leaf), numbers)
    intervals = Bootstrap(estimate, low, high, failed, status, df, level)
    if is_concrete(intervals):
        # Any other failure has had its warning from the prediction or the embedding.
        report_intervals(intervals, is_unknown, resamples)
        if note := noise.note(fit):
            warn_caller(note, DataWarning)
    return as_jax(intervals if batch else jax.tree.map(lambda leaf: leaf[0], intervals))


def _batched(result: Result) -> Result:
    result = as_host(result)
    return result if result.status.ndim else jax.tree.map(lambda leaf: leaf[None], result)


def _paired(sides: Sequence[AnyArray]) -> tuple[AnyArray, tuple[int, ...]]:
    """The sides' weights as ``(k, sides, n)``, and the shape of the queries."""
    try:
        batch = np.broadcast_shapes(*(rows.shape[:-1] for rows in sides))
    except ValueError:
        counts = " and ".join(str(len(rows)) for rows in sides)
        raise ValueError(
            f"baseline must be one query or one for each of at, got {counts}"
        ) from None
    xp = namespace(sides)
    return xp.stack(xp.broadcast_arrays(*map(xp.atleast_2d, sides)), axis=1), batch


def _difference(sides: Sequence[PyTree]) -> PyTree:
    return sides[0] if len(sides) == 1 else jax.tree.map(lambda a, b: a - b, *sides)


def _as_table(values: PyTree) -> AnyArray:
    """A row of all the entries of each item."""
    columns = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(values)]
    return namespace(columns).hstack(columns)


def _from_table(table: AnyArray, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = namespace(table).split(table, np.cumsum([leaf[0].size for leaf in leaves[:-1]]), axis=1)
    return jax.tree.map(lambda a, b: a.reshape(b.shape), jax.tree.unflatten(structure, parts), like)
