"""Bootstrap intervals and simultaneous bands for any function of a prediction, or of two."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cwb.arrays import AnyArray, as_count, as_numbers, is_concrete, namespace, to_device
from cwb.backends import equal_batches
from cwb.blocks import capacity, in_batches, in_turn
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
from cwb.inference.sizes import affine_directions, moments
from cwb.inference.user_statistics import Statistic, for_each_item, of_moments
from cwb.modules import replaced
from cwb.regression import Fit, predict
from cwb.result import Result, Status
from cwb.spaces.base import Distributions, grid_for
from cwb.spaces.densities import Densities
from cwb.spaces.embedding import Embedding
from cwb.transport.grid.moved_moments import moved_moments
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
    residuals, shares = design.residuals(embedding.vectors)
    status = worst(
        status, embedding.reference.status, check_residual_df(shares.sum(), len(shares), caller)
    )
    predictions = [_batched(predict(fit, at, grid=grid)) for at in sides]
    of_predictions, of_vectors = _measures(statistic or (lambda y: y.mean()), embedding, grid)
    estimate = _difference([of_predictions(prediction.value) for prediction in predictions])
    xp = namespace(rows, embedding, predictions, status)
    status = functools.reduce(xp.maximum, [prediction.status for prediction in predictions], status)

    df, is_unknown = noise.degrees_of_freedom(
        fit, embedding, shares, _difference(rows.swapaxes(0, 1))
    )
    rows = namespace(rows).nan_to_num(rows)
    errors = noise.errors(design, (residuals, shares), affine_directions(embedding)[0], rows)
    directions = [errors.vectors, as_numbers(embedding.vectors, "y")]
    if new_response:
        departures = Departures.of(design, residuals, shares)
        added = departures.multipliers(noise.key, resamples)
        directions.insert(1, departures.vectors)
        # Combine two degrees of freedom by their shares of the variance: the fit's, and those of
        # the new response's own noise, which is estimated from all the residuals.
        new_share = 1 / (1 + (rows[:, 0] ** 2 * design.variances).sum(1) / design.variances.mean())
        df = (new_share / shares.sum() ** 0.5 + (1 - new_share) / df**0.5) ** -2
    basis = jax.device_get(to_device(namespace(directions).vstack(directions)))
    item_size = sum(leaf[0].size for leaf in jax.tree.leaves(predictions[0].value))
    size = equal_batches(resamples + 1, capacity(basis.shape[1] + item_size))[1]

    def measured(weights: AnyArray) -> AnyArray:
        with jax.default_matmul_precision("highest"):
            vectors = weights.swapaxes(0, 1).astype(basis.dtype) @ basis
        return _difference([_as_table(of_vectors(side)) for side in vectors])

    def one_query(query: tuple) -> tuple[AnyArray, AnyArray, AnyArray]:
        row, own, degrees, point = query
        draws = [errors.common * own] + (
            [added * departures.factors(row[0])] if new_response else []
        )
        xp = namespace(draws, row, degrees)
        scaled = xp.concatenate(draws, axis=2) * student_scales(degrees, resamples)[:, None, None]
        # Each resample adds its error to the fit, which comes first with none.
        scaled = xp.pad(scaled, [(1, 0), (0, 0), (0, 0)])
        weights = xp.concatenate([scaled, xp.broadcast_to(row, (len(scaled), *row.shape))], axis=2)
        table = in_batches(measured, weights, size)
        return interval_ends(table, point, level, simultaneous, len(sides) == 1)

    *ends, failed = in_turn(one_query, (rows, errors.own, df, _as_table(estimate)))
    is_unknown &= status == Status.CONVERGED.value
    status = namespace(is_unknown).where(is_unknown, Status.DEGENERATE_WEIGHTS.value, status)
    numbers = estimate, *(_from_table(table, estimate) for table in ends)
    estimate, low, high = jax.tree.map(functools.partial(nan_if_failed, status), numbers)
    intervals = Bootstrap(estimate, low, high, failed, status, df, level)
    if is_concrete(intervals):
        # Any other failure has had its warning from the prediction or the embedding.
        report_intervals(intervals, is_unknown, resamples)
        if note := noise.note(fit):
            warn_caller(note, DataWarning)
    return jax.device_put(intervals if batch else jax.tree.map(lambda leaf: leaf[0], intervals))


def _measures(
    statistic: Statistic, embedding: Embedding, grid: Grid | None
) -> tuple[Callable[[Distributions], PyTree], Callable[[AnyArray], PyTree]]:
    """The statistic of a batch of predictions, and of what a batch of vectors stands for."""
    y, each = embedding.template, functools.partial(for_each_item, statistic)
    # Laying out densities would be most of the work, and their moments do not need it.
    if type(y) is Densities and (target := grid_for(y, grid or y.grid)).mask is None:
        if short := of_moments(statistic, replaced(y, grid=target, mass=np.zeros(target.shape))):
            of_both = functools.partial(
                in_batches, functools.partial(for_each_item, short), size=256
            )
            return (
                lambda batch: of_both(moments(batch)),
                lambda vectors: of_both(
                    moved_moments(embedding.reference.value, vectors, y.grid, target)
                ),
            )
    return (
        lambda batch: in_batches(each, batch, 8),
        lambda vectors: each(embedding.restore(vectors, grid, roughly=True).value),
    )


def _batched(result: Result) -> Result:
    result = jax.device_get(result)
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
    return structure.unflatten(p.reshape(leaf.shape) for p, leaf in zip(parts, leaves, strict=True))
