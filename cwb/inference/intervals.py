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
from cwb.inference.assumptions import Resampling
from cwb.inference.averages import parse_sides, side_at
from cwb.inference.checks import check_fit, check_flag, check_residual_df, check_share
from cwb.inference.distances import embedding_to_restore
from cwb.inference.draws import draw, further_keys
from cwb.inference.interval_ends import interval_ends
from cwb.inference.leverage import student_scales
from cwb.inference.new_responses import Departures, NewResponses
from cwb.inference.noise import Noise
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.sizes import affine_directions, ridge_operator
from cwb.inference.user_statistics import Measure, Statistic, as_table
from cwb.models.design import Design
from cwb.models.precision import root_of
from cwb.regression import Fit
from cwb.result import Status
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
        serial: Whether they allow for noise that is correlated in time.
        clusters: The number of units that were resampled whole; 0 if there were none.
        level: The confidence level.
    """

    estimate: PyTree
    low: PyTree
    high: PyTree
    failed: jax.Array
    status: jax.Array
    freedom: jax.Array
    serial: jax.Array
    clusters: jax.Array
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
    serial: bool | None = None,
    new_response: bool = False,
    average: bool = False,
) -> Bootstrap:
    """Confidence intervals for a function of the predicted distribution at each query.

    This is a wild bootstrap in the embedding: each resample gives every residual a random
    multiplier, which those of a unit share, and turns the refitted vector back into a
    distribution. Responses need not be equally noisy. The intervals cover neither a wrong model
    nor a local fit's bias. Those of `Lasso` are from least squares on all the
    predictors, which selection does not disturb.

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
        serial: As in `permutation_test`.
        new_response: Cover the statistic of one new response, not that of the regression function.
            Each draw is one of the responses near the query, moved there as in `predictive`.
        average: Predictors that named queries leave out take each response's own value, and the
            statistic is averaged over the responses.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 2, 1, 3, 5, 4, 6, 8, 7, 9)])
    >>> interval = cwb.bootstrap(cwb.fit(range(10), y), 4.5, jax.random.key(0))
    >>> print(f"{interval.low[0]:.0f} < {interval.estimate[0]:.0f} < {interval.high[0]:.0f}")
    4 < 5 < 6
    """
    resampling = Resampling(key, _checked_resamples(resamples, level), serial)
    if check_flag(new_response, "new_response") & check_flag(average, "average"):
        raise ValueError("a new response has its own predictors, so it excludes average=True")
    options = float(level), simultaneous, grid, average, new_response
    return _intervals(fit, [at], statistic, resampling, *options)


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
    serial: bool | None = None,
    average: bool = False,
) -> Bootstrap:
    """The effect of the predictors: ``statistic`` at each query less that at a baseline.

    Both predictions come from the same resamples, so the noise that they share cancels. With
    ``average=True`` the effect is averaged over the responses, so that on a panel
    ``contrast(fit, {"law": 1}, {"law": 0}, key, average=True)`` is a difference in differences.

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
    resampling = Resampling(key, _checked_resamples(resamples, level), serial)
    options = float(level), simultaneous, grid, check_flag(average, "average")
    return _intervals(fit, [at, baseline], statistic, resampling, *options)


def _checked_resamples(resamples: int, level: float) -> int:
    """Refuse too few resamples to leave one beyond each end of the interval."""
    least = math.ceil(2 / (1 - check_share(level, "level", 1)) - 1 - 1e-9)
    return as_count(resamples, "resamples", least)


def _intervals(
    fit: Fit,
    queries: Sequence[Any],
    statistic: Statistic | None,
    resampling: Resampling,
    level: float,
    simultaneous: bool,
    grid: Grid | None,
    average: bool,
    new_response: bool = False,
) -> Bootstrap:
    """Intervals for the statistic at ``queries[0]``, less that at any ``queries[1]``."""
    caller = "bootstrap" if len(queries) == 1 else "contrast"
    status = check_fit(fit, caller)
    if statistic is not None and not callable(statistic):
        raise TypeError(f"statistic must be a function of one distribution, got {statistic!r}")
    design, resamples = fit.design, resampling.count
    embedding = embedding_to_restore(fit, moves_observations=new_response)
    measure = Measure(statistic or (lambda y: y.mean()), embedding, grid)
    given, (queries, is_given) = queries, parse_sides(design, queries, average)
    batch = _batch_shape([at.shape[: at.ndim - design.origin.ndim] for at in queries])
    vectors, shifts = as_numbers(embedding.vectors, "y"), affine_directions(embedding)[0]
    residuals, shares = design.residuals(vectors)
    status = worst(status, embedding.reference.status)
    status = worst(status, check_residual_df(shares.sum(), len(shares), caller))
    sides, predictions = zip(*(side_at(fit, at, is_given, measure) for at in queries), strict=True)
    like = _difference([measure.of_items(prediction.value) for prediction in predictions])
    estimate = as_table(like) + _difference([side.curvature for side in sides])
    if not new_response and (plain := design.without_selection()) is not None:
        options = resampling, level, simultaneous, grid, average
        valid = _intervals(dataclasses.replace(fit, design=plain), given, statistic, *options)
        own = _from_table(estimate, like)
        return _including(valid, own if batch else jax.tree.map(lambda leaf: leaf[0], own))
    for prediction in predictions:
        status = namespace(status, prediction).maximum(status, prediction.status)
    xp = namespace(sides)
    rows, error_rows, offsets, _ = jax.tree.map(
        lambda *both: xp.stack(xp.broadcast_arrays(*both), 1), *sides
    )

    # Equal queries have weights that differ by rounding at most.
    net_rows = _difference(error_rows.swapaxes(0, 1))
    net_rows = net_rows * (abs(net_rows) > 1e-12 * abs(rows[:, 0]).sum(axis=1, keepdims=True))
    noise = resampling.of_fit(fit, embedding)
    df, is_unknown = noise.degrees_of_freedom(fit, embedding, shares, net_rows)
    df, (rows, error_rows) = (
        design.with_coefficient_error(df),
        map(xp.nan_to_num, (rows, error_rows)),
    )
    errors = noise.errors(design, (residuals, shares), shifts, error_rows)
    picked = None
    if new_response:
        departures = Departures.of(design.trend, residuals, shares)
        new, df = _new_responses(
            design, queries[0], departures, shares, error_rows[:, 0], df, noise
        )
        errors, picked = [*errors, new.blends], new[:2]
    elif (biases := design.bias_weights(rows)) is not None:
        apart = Noise(further_keys(noise.key)[1], resamples)
        errors += apart.errors(design, (residuals, 1 + 0 * shares), shifts, biases)
    loadings = namespace(errors).vstack([block.vectors for block in errors])
    influence = None if new_response else _influence(noise, len(shares))
    item_size = sum(leaf[0].size for leaf in jax.tree.leaves(predictions[0].value))
    # A power of two, so that other data seldom change the size of a batch.
    size = equal_batches(resamples + 1, power_of_two(vectors.shape[1] + item_size + 1))[1]
    # Those of a correlation and a probability are guesses, which would cut a wide band by chance.
    guesses = [] if simultaneous else [(-1, 1), (0, 1)]
    limits = {*guesses, *map(fit.y.support_of, range(fit.y.dimension))}
    supports = np.array([*limits], jax.numpy.result_type(float)).tolist() if len(sides) == 1 else []

    @jax.default_matmul_precision("highest")
    def one_query(query: tuple) -> tuple[AnyArray, AnyArray, AnyArray]:
        row, strata, owns, degrees, point, picked = query
        fitted = row @ vectors

        def of_resamples(multipliers: AnyArray) -> AnyArray:
            refitted = fitted[:, None] + multipliers.swapaxes(0, 1) @ loadings
            return _difference([averaged(*side) for side in zip(refitted, strata, strict=True)])

        def averaged(refitted: AnyArray, offsets: AnyArray) -> AnyArray:
            if len(offsets) == 1:
                return measure.table(refitted)
            return in_turn(lambda offset: measure.table(refitted + offset), offsets).mean(axis=0)

        def of_new_responses(batch: tuple[AnyArray, AnyArray, AnyArray]) -> AnyArray:
            multipliers, picks, lengths = batch
            own, corrected = (xp.asarray(each)[picks] for each in departures[:2])
            ends = fitted + multipliers[:, 0] @ loadings + lengths[:, None] * corrected
            return measure.of_moved(fit.y, picks, own, ends)

        xp, scales = namespace(errors, query), student_scales(degrees, resamples)[:, None]
        draws = [block.common * own for block, own in zip(errors, owns, strict=True)]
        draws = xp.concatenate(draws, axis=-1) * scales[..., None]
        if picked is None:
            # A first draw of zeros stands for the fit itself.
            table = in_batches(of_resamples, xp.pad(draws, [(1, 0), (0, 0), (0, 0)]), size)
        else:
            table = in_batches(of_new_responses, (draws, picked[0], picked[1] * scales[:, 0]), size)
            # Moved observations have none of the embedding's offset from the fit's own solver.
            first = point[None] if measure.is_laid_out else measure.table(fitted[None])
            table = namespace(first, table).vstack([first, table])
        parts = None if influence is None else influence @ ((table[1:] - table[0]) / scales)
        return interval_ends(table, point, level, simultaneous, supports, parts, degrees)

    owns = [block.own for block in errors]
    *ends, failed = in_turn(one_query, (rows, offsets, owns, df, estimate, picked))
    is_unknown &= status == Status.CONVERGED.value
    status = namespace(is_unknown).where(is_unknown, Status.DEGENERATE_WEIGHTS.value, status)
    numbers = (_from_table(nan_if_failed(status, table), like) for table in (estimate, *ends))
    assumed = (
        namespace(fact).broadcast_to(fact, len(rows)) for fact in (noise.serial, noise.clusters)
    )
    intervals = Bootstrap(*numbers, failed, status, df, *assumed, level)  # type: ignore[call-arg]
    if is_concrete(intervals):
        # Any other failure has had its warning from the prediction or the embedding.
        report_intervals(intervals, is_unknown, resamples)
        if note := noise.note(fit):
            warn_caller(note, DataWarning)
    return as_jax(intervals if batch else jax.tree.map(lambda leaf: leaf[0], intervals))


def _including(intervals: Bootstrap, estimate: PyTree) -> Bootstrap:
    """The intervals about another ``estimate``, widened where they do not hold it."""
    xp, (low, high) = namespace(intervals, estimate), as_host((intervals.low, intervals.high))
    ends = {
        "low": jax.tree.map(xp.minimum, low, estimate),
        "high": jax.tree.map(xp.maximum, high, estimate),
    }
    return as_jax(dataclasses.replace(intervals, estimate=estimate, **ends))


def _new_responses(
    design: Design,
    at: AnyArray,
    departures: Departures,
    shares: AnyArray,
    rows: AnyArray,
    df: AnyArray,
    noise: Noise,
) -> tuple[NewResponses, AnyArray]:
    """The draws, and the degrees of freedom of their own errors and the fit's together."""
    variances = design.new_variances(at, departures.residuals)
    trend_rows = design.trend.weights(at).reshape(rows.shape)
    xp = namespace(trend_rows, rows, noise.clusters, departures)
    queries = xp.nan_to_num(trend_rows), root_of(variances)[:, None]
    # The two are combined by their shares of the variance. The new response's noise is estimated
    # from all the residuals, or all the units.
    of_fit = (rows**2 * design.variances).sum(axis=1) / design.variances.mean()
    share = variances / xp.maximum(variances + of_fit, 1e-30)
    own_df = xp.where(noise.clusters > 0, noise.clusters - 1, shares.sum())
    df = (share / own_df**0.5 + (1 - share) / df**0.5) ** -2
    return NewResponses.of(departures, design, *queries, noise.key, noise.count), df


def _influence(noise: Noise, n: int) -> AnyArray:
    """The map from resamples of a statistic to each response's or unit's part in its error.

    It regresses them on the multipliers. ``None`` if those are too many, when skew matters little.
    """
    if 3 * n > noise.count or (is_concrete(noise.serial) and noise.serial):
        return None
    multipliers = draw(jax.random.normal, noise.key, (noise.count, 1, n))[:, 0]
    return ~noise.serial * ridge_operator(multipliers)


def _batch_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        counts = " and ".join(str(shape[0]) for shape in shapes)
        raise ValueError(
            f"baseline must be one query or one for each of at, got {counts}"
        ) from None


def _difference(sides: Sequence[PyTree]) -> PyTree:
    return sides[0] if len(sides) == 1 else jax.tree.map(lambda a, b: a - b, *sides)


def _from_table(table: AnyArray, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = namespace(table).split(table, np.cumsum([leaf[0].size for leaf in leaves[:-1]]), axis=1)
    return jax.tree.map(lambda a, b: a.reshape(b.shape), jax.tree.unflatten(structure, parts), like)
