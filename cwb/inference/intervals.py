"""Bootstrap intervals and simultaneous bands for any function of a prediction, or of two."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, as_count, is_concrete, matmul, name_first, namespace
from cwb.backends import equal_batches
from cwb.compiling import quick_jit
from cwb.data.notes import DataWarning
from cwb.grid import Grid
from cwb.inference.checks import (
    check_fit,
    check_flag,
    check_freedom,
    check_key,
    check_share,
)
from cwb.inference.geometry import embedding_of
from cwb.inference.individuals import Departures
from cwb.inference.measuring import Statistic, for_each_item, in_turn
from cwb.inference.noise import leverage_and_freedom, order_note, serial_noise
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.resampling import (
    FEW_DEGREES,
    in_batches,
    independent_draws,
    interval_ends,
    serial_draws,
    student_scales,
)
from cwb.inference.sizes import affine_directions
from cwb.regression import Fit, predict
from cwb.result import Status
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding
from cwb.transport.failures import nan_has_no_derivative, without_derivative
from cwb.warnings import ConvergenceWarning, warn_caller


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

    estimate: Any
    low: Any
    high: Any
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
    >>> found = cwb.bootstrap(cwb.fit(range(10), y), 4.5, jax.random.key(0))
    >>> print(f"{found.low[0]:.0f} < {found.estimate[0]:.0f} < {found.high[0]:.0f}")
    4 < 5 < 6
    """
    options = _Options(resamples, level, simultaneous, grid, serial, new_response)
    return _intervals("bootstrap", fit, [at], key, statistic, options)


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
    >>> found = cwb.contrast(cwb.fit(range(10), y), 8, 2, jax.random.key(0))
    >>> print(f"{found.low[0]:.0f} < {found.estimate[0]:.0f} < {found.high[0]:.0f}")
    4 < 6 < 7
    """
    options = _Options(resamples, level, simultaneous, grid, serial, False)
    return _intervals("contrast", fit, [at, baseline], key, statistic, options)


@dataclasses.dataclass
class _Options:
    resamples: int
    level: float
    simultaneous: bool
    grid: Grid | None
    serial: bool
    new_response: bool

    def __post_init__(self) -> None:
        self.level = check_share(self.level, "level", 1)
        least = math.ceil(2 / (1 - self.level) - 1 - 1e-9)
        self.resamples = as_count(self.resamples, "resamples", least)
        check_flag(self.serial, "serial")
        check_flag(self.new_response, "new_response")


def _intervals(
    caller: str,
    fit: Fit,
    sides: Sequence[Any],
    key: jax.Array,
    statistic: Statistic | None,
    options: _Options,
) -> Bootstrap:
    """Intervals for the statistic at the first of ``sides``, less that at any second."""
    status = check_fit(fit, caller)
    check_key(key)
    if statistic is not None and not callable(statistic):
        raise TypeError(f"statistic must be a function of one distribution, got {statistic!r}")
    measure = for_each_item(statistic or (lambda y: y.mean()))
    fit = without_derivative(fit, f"{caller} with serial=True") if options.serial else fit
    design, resamples, grid = fit.design, options.resamples, options.grid

    sides = [fit.design.parse(at) for at in sides]
    rows, batch = _paired([design.weights(at) for at in sides])
    embedding = embedding_of(fit)
    errors, kept = design.residuals(embedding.vectors)
    status = worst(status, check_freedom(kept.sum(), len(kept), caller), embedding.reference.status)
    predictions = [predict(fit, at, grid=grid) for at in sides]
    predictions = [
        found if found.status.ndim else jax.tree.map(lambda leaf: leaf[None], found)
        for found in predictions
    ]
    estimate = _difference([measure(found.value) for found in predictions])
    for prediction in predictions:
        status = jnp.maximum(status, prediction.status)

    net = _difference(list(rows.swapaxes(0, 1)))
    factors, freedom, blind = leverage_and_freedom(fit, embedding.vectors, net, kept)
    rows, drawn, departures = jnp.nan_to_num(rows), None, None
    if options.new_response:
        departures = Departures.of(design, errors, kept)
        # Every residual tells of the new response's own noise, and the two parts' errors add.
        share = 1 / (1 + (rows[:, 0] ** 2 * design.variances).sum(axis=1) / design.variances.mean())
        freedom = (share / jnp.sqrt(kept.sum()) + (1 - share) / jnp.sqrt(freedom)) ** -2
    if options.serial:
        noise, unweighted, errors = serial_noise(
            design, errors, affine_directions(embedding)[0], key
        )
        drawn = serial_draws(key, rows.reshape(-1, len(kept)) * unweighted, noise, resamples)
        drawn = drawn.reshape(resamples, *rows.shape[:2], -1).swapaxes(0, 1)
    one_item = jax.tree.leaves(predictions[0].value[0])
    shape = equal_batches(resamples + 1, errors.shape[1] + sum(leaf.size for leaf in one_item))

    def one_query(query: tuple) -> tuple[Any, Any, jax.Array]:
        row, draws, degrees, point = query
        draws = independent_draws(key, row * factors, resamples) if draws is None else draws
        added = None if departures is None else departures.draw(key, row[0], resamples)
        scales = student_scales(degrees, resamples)[:, None, None]

        def measured(batch: tuple) -> Any:
            restored = _resampled(embedding, row, errors, *batch, departures, grid)
            return _difference([measure(side) for side in restored])

        batches = jax.tree.map(lambda each: in_batches(each * scales, shape), (draws, added))
        settings = resamples, options.level, options.simultaneous, len(sides) == 1
        return interval_ends(in_turn(measured, batches), point, *settings)

    low, high, failed = in_turn(one_query, (rows, drawn, freedom, estimate))
    blind &= status == Status.CONVERGED.value
    status = jnp.where(blind, Status.DEGENERATE_WEIGHTS.value, status)
    estimate, low, high = jax.tree.map(
        lambda leaf: nan_if_failed(status, leaf), (estimate, low, high)
    )
    found = Bootstrap(estimate, low, high, failed, status, freedom, options.level)
    if is_concrete(found):
        _warn_of_gaps(found, np.asarray(blind), resamples)
        if options.serial and (note := order_note(fit)):
            warn_caller(note, DataWarning)
    return found if batch else jax.tree.map(lambda leaf: leaf[0], found)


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


def _difference(sides: Sequence[Any]) -> Any:
    return sides[0] if len(sides) == 1 else jax.tree.map(lambda a, b: a - b, *sides)


@quick_jit("grid")
def _resampled(
    embedding: Embedding,
    rows: jax.Array,
    errors: jax.Array,
    multipliers: jax.Array,
    added: jax.Array | None,
    departures: Departures | None,
    grid: Grid | None,
) -> list[Distributions]:
    """For each side, a batch of refitted predictions, with any new response's departure."""
    vectors = matmul(rows, embedding.vectors) + matmul(multipliers, errors)
    if departures is not None:
        vectors += matmul(added, departures.vectors)
    restored = embedding.restore(vectors.reshape(-1, vectors.shape[-1]), grid, roughly=True).value
    return [restored[side :: len(rows)] for side in range(len(rows))]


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
    if (thin := np.asarray(found.converged) & (np.asarray(found.freedom) < FEW_DEGREES)).any():
        warn_caller(
            f"the interval at {name_first(thin, 'query')} rests on only about "
            f"{np.min(found.freedom[thin]):.2g} degrees of freedom, so its width is little more "
            "than a guess. Use more responses, fewer terms or a wider bandwidth.",
            DataWarning,
        )
