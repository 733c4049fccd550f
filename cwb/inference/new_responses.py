"""One new response or observation, from the responses themselves.

Each response's own observations are moved as its fitted value moves to the prediction, so shapes,
bounds and atoms survive. The responses count by their nearness to the query.
"""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from cwb.arrays import (
    AnyArray,
    as_host,
    as_jax,
    as_numbers,
    capacity,
    is_concrete,
    is_eager,
    namespace,
    to_device,
)
from cwb.blocks import in_turn
from cwb.compiling import as_one_program
from cwb.faults import report
from cwb.grid import Grid
from cwb.inference.checks import check_fit, check_residual_df
from cwb.inference.distances import embedding_to_restore
from cwb.inference.draws import draw, further_keys
from cwb.inference.leverage import LEAST_SHARE, inflation
from cwb.inference.noise import Errors
from cwb.inference.records import worst
from cwb.inference.sizes import affine_directions
from cwb.models.design import Design
from cwb.models.explanations import Queries
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit
from cwb.result import Result, Status, invalidate
from cwb.solvers.batches import degenerate_rows
from cwb.spaces.base import Distributions
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative

# This share of the mean squared residual is added before taking logarithms, to tame tiny values.
_LOG_FLOOR = 0.02
# With at most this number of residuals, their tails are unknown, so draws are wholly normal.
_FEW_RESIDUALS = 10
# An entry of a residual is far at this many times their usual size.
_FAR = 16


class Departures(NamedTuple):
    """How responses depart from their fitted values, and how the size of that varies.

    Attributes:
        residuals: As the model left them.
        vectors: The same, corrected for leverage; zero where ``has_residual`` is not set.
        has_residual: Which responses the model does not fit exactly.
        levels: The logarithms of the residuals' sizes, shrunk as far as their trend may be chance.
        trend: The model's fit to ``levels``.
    """

    residuals: Float[AnyArray, "n size"]
    vectors: Float[AnyArray, "n size"]
    has_residual: Bool[AnyArray, " n"]
    levels: Float[AnyArray, " n"]
    trend: Float[AnyArray, " n"]

    @classmethod
    def of(cls, design: Design, errors: AnyArray, shares: AnyArray) -> "Departures":
        """From a fit's residuals, and the share of the variance that each has."""
        xp, has_residual = namespace(errors, shares), shares > LEAST_SHARE
        errors = xp.where(has_residual[:, None], as_numbers(errors, "y"), 0)
        vectors, n_residuals = errors * root_of(inflation(shares))[:, None], has_residual.sum()

        def centred(values: AnyArray) -> AnyArray:
            return has_residual * (values - xp.sum(has_residual * values) / n_residuals)

        def fitted(values: AnyArray) -> AnyArray:
            residuals = as_numbers(design.residuals(values[:, None])[0][:, 0], "residuals")
            return values - xp.where(has_residual, residuals, 0)

        peak = abs(vectors).max()
        squares = xp.sum((vectors / xp.where(peak > 0, peak, 1)) ** 2, axis=1) + (peak == 0)
        # Model the residuals' size: fit their log squares, then take one scoring step of a gamma
        # regression.
        log_pilot = fitted(centred(xp.log(squares + _LOG_FLOOR * squares.sum() / n_residuals)))
        ratios = squares / xp.exp(log_pilot)
        log_sizes = centred(log_pilot + ratios * n_residuals / ratios.sum()) / 2
        fitted_log_sizes, df = fitted(log_sizes), design.residual_df()
        # Shrink the trend in size by the part that chance explains, as James and Stein do.
        squares_by_chance = (
            xp.sum((log_sizes - fitted_log_sizes) ** 2) / df * xp.maximum(n_residuals - df, 1)
        )
        shrinkage = 1 - squares_by_chance / xp.maximum(
            xp.sum(fitted_log_sizes**2), squares_by_chance + 1e-12
        )
        return cls(
            errors, vectors, has_residual, shrinkage * log_sizes, shrinkage * fitted_log_sizes
        )

    def factors(self, rows: Float[AnyArray, "*k n"]) -> Float[AnyArray, "*k n"]:
        """Factors that rescale each residual to the size expected at the query with each row."""
        xp, level = namespace(self, rows), (rows * self.levels).sum(axis=-1, keepdims=True)
        return xp.exp(xp.clip(level, self.trend.min(), self.trend.max()) - self.trend)

    def near_factors(self, design: Design, rows: AnyArray, shares: AnyArray) -> AnyArray:
        """The `factors`, such that the few residuals with ``shares`` are as large as all are."""
        xp, factors, peak = (
            namespace(self, design, shares),
            self.factors(rows),
            abs(self.vectors).max(),
        )
        squares = factors**2 * ((self.vectors / xp.where(peak > 0, peak, 1)) ** 2).sum(axis=1)
        everyone = or_ones(design.precision, rows.shape[1]) * self.has_residual
        near, usual = (
            (each * squares).sum(1) + 1e-12 for each in (shares, everyone / everyone.sum())
        )
        return factors * xp.sqrt(usual / near).clip(0.5, 2)[:, None]

    def nearness(self, design: Design, rows: Float[AnyArray, "k n"]) -> Float[AnyArray, "k n"]:
        """Each response's share at the queries with these weights: its positive weight squared."""
        xp, precision = namespace(self, design, rows), or_ones(design.precision, rows.shape[1])
        # The second term serves a query whose own responses the model fits exactly.
        shares = xp.maximum(rows, 0) ** 2 * design.variances + 1e-12 * precision / rows.shape[1]
        shares = shares * self.has_residual
        return shares / shares.sum(axis=1, keepdims=True)


class NewResponses(NamedTuple):
    """Draws of a new response at each of k queries.

    Each picks a near response. If those are few, it blends in any one residual, and a normal
    combination of all, so that it can be more extreme than any observed.

    Attributes:
        picks: The response that each draw moves.
        lengths: The multiple of its own corrected residual that it then has.
        blends: What it blends in.
    """

    picks: Int[AnyArray, "k count"]
    lengths: Float[AnyArray, "k count"]
    blends: Errors

    @classmethod
    def of(
        cls,
        departures: Departures,
        design: Design,
        rows: Float[AnyArray, "k n"],
        deviations: Float[AnyArray, "k 1"],
        key: jax.Array,
        count: int,
    ) -> "NewResponses":
        """At queries with these weights, whose noise is so many times that of a residual."""
        shares, n, keys = departures.nearness(design, rows), rows.shape[1], further_keys(key)
        scales = deviations * departures.near_factors(design, rows, shares)
        uniform = 1 - draw(jax.random.uniform, keys[1], (2, count))
        normal = draw(jax.random.normal, keys[2], (count, n))
        xp, has_residual = namespace(departures, shares, scales, uniform), departures.has_residual

        def picked(row: AnyArray, levels: AnyArray) -> AnyArray:
            return xp.searchsorted(xp.cumsum(row)[:-1], row.sum() * levels)

        picks, total = in_turn(lambda row: picked(row, uniform[0]), shares), has_residual.sum()
        # The share of the variance that the near residuals are too few to give.
        blend = xp.minimum(_FEW_RESIDUALS * (shares**2).sum(axis=1, keepdims=True), 1)
        # A normal combination is no real shape, so its share falls quickly.
        smooth = xp.minimum(_FEW_RESIDUALS / total, 1) ** 2
        is_other = picked(has_residual, uniform[1])[:, None] == np.arange(n)
        multipliers = xp.sqrt(1 - smooth) * is_other + xp.sqrt(smooth / total) * normal
        lengths = root_of(1 - blend) * xp.take_along_axis(scales, picks, axis=1)
        of_each = (xp.sqrt(blend) * deviations * departures.factors(rows))[:, None, None]
        return cls(picks, lengths, Errors(multipliers[:, None], of_each, departures.vectors))


@nan_has_no_derivative
def predictive(fit: Fit, at: Any, *, grid: Grid | None = None) -> Result:
    """The distribution of one new observation at each query, from a group not yet seen.

    A barycenter is the typical group, and is narrower than this. Here each response's own
    observations are moved from its predictors to the query, and the results are pooled, with the
    most weight on the nearest. So shapes, bounds and atoms survive, and counts are rounded. For
    `Gaussians` the answer is the Gaussian with the pool's moments.

    Args:
        fit: What `fit` returned.
        at: Queries, as in `predict`.
        grid: As in `predict`.

    >>> import cwb
    >>> y = cwb.Gaussians([[-3], [3], [3], [-3]] * 50, [[[16]]] * 200)
    >>> fit = cwb.fit(range(200), y)
    >>> [round(float(f(fit, 100).value.covariance()[0, 0])) for f in (cwb.predict, predictive)]
    [16, 25]
    """
    status = check_fit(fit, "predictive")
    if grid is not None:
        fit.y.check_grid(grid)
    design, at = fit.design, fit.design.parse(at)
    rows, embedding = design.weights(at), embedding_to_restore(fit, moves_observations=True)
    errors, shares = design.residuals(embedding.vectors)
    status = worst(status, check_residual_df(shares.sum(), len(shares), "predictive"))
    departures, xp, n = Departures.of(design.trend, errors, shares), namespace(rows), len(shares)
    trend_rows = xp.nan_to_num(design.trend.weights(at)).reshape(-1, n)
    shares, variances = departures.nearness(design, trend_rows), design.variances
    vectors, shifts = as_numbers(embedding.vectors, "y"), affine_directions(embedding)[0]

    # Widen the residuals to allow for the horizon, for the prediction's own error, and for what
    # they lose when their mean is taken off.
    lost = design.trend.residuals((shares * variances).T)[0].T / variances
    of_fit = design.error_weights(at, rows).reshape(-1, n) ** 2 + lost**2
    of_fit = (of_fit * variances).sum(axis=1) / (shares * variances).sum(axis=1)
    widening = root_of(design.new_variances(at, errors) + of_fit)
    scales = departures.near_factors(design, trend_rows, shares)
    scales = scales * namespace(widening).nan_to_num(widening)[:, None]

    @jax.default_matmul_precision("highest")
    def pool(query: tuple[AnyArray, AnyArray, AnyArray]) -> Result:
        (row, shares, scales), degenerate = query, degenerate_rows(query[0])
        fitted = namespace(query).where(degenerate, shares, row) @ vectors
        ends = scales[:, None] * departures.vectors
        targets = fitted + ends - _as_shift(shares @ ends, shifts) - departures.residuals
        moved = embedding.moved(fit.y, np.arange(n), vectors - departures.residuals, targets, grid)
        # Only the fold and the status of the prediction itself are reported.
        own = embedding.restore(to_device(fitted[None]), grid, roughly=True)
        own, moved = jax.tree.map(operator.itemgetter(0), as_host(own)), as_host(moved)
        edge = namespace(own, moved, shares).maximum(own.edge, (shares * moved.edge).sum())
        result = dataclasses.replace(own, value=_mixture(moved.value, shares), edge=edge)
        return invalidate(result, degenerate, Status.DEGENERATE_WEIGHTS)

    # Whether a row is degenerate depends on the precision in which the solvers get it.
    result = in_turn(pool, (to_device(rows.reshape(-1, n)), shares, scales))
    result = result if rows.ndim == 2 else jax.tree.map(lambda leaf: leaf[0], result)
    result = as_jax(invalidate(result, status != 0, Status.BAD_INPUT))
    return report(result, Queries(design, at, rows)) if is_concrete(result) else result


def _as_shift(vector: AnyArray, shifts: AnyArray) -> AnyArray:
    """The vector's part along the ``shifts``, less the share of it that a few far entries make."""
    xp, sizes, cut = namespace(vector, shifts), abs(shifts), vector
    for _ in range(3):
        # A mean of roots, which a far entry raises less at each cut.
        limits = _FAR * (sizes * root_of(sizes * abs(cut))).sum(axis=1) ** 2 @ sizes
        cut = xp.clip(cut, -limits, limits)
    # All the variables lose the same share, which keeps a linear relation.
    whole, far = (abs(shifts @ each).sum() for each in (vector, vector - cut))
    return (1 - far / xp.where(whole > 0, whole, 1)).clip(0) * (shifts @ vector @ shifts)


def _mixture(y: Distributions, shares: AnyArray) -> Distributions:
    """Items of no share are added so that few programs compile, unless their points would stay."""
    if not is_eager(y, shares) or y.own_points() is not None:
        return y.mixture(shares)
    chosen = np.arange(capacity(len(y), 2**15))
    shares = np.pad(shares, (0, len(chosen) - len(y)))
    return as_one_program(type(y).mixture, y[chosen % len(y)], shares)
