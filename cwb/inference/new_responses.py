"""One new response or observation: a prediction, with the variation between groups put back."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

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
from cwb.inference.distances import embedding_of
from cwb.inference.draws import draw, further_keys
from cwb.inference.leverage import LEAST_SHARE, inflation
from cwb.inference.noise import Errors
from cwb.inference.records import worst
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


class Departures(NamedTuple):
    """How responses depart from their fitted values, and how the size of that varies.

    Attributes:
        vectors: The residuals, corrected for leverage; zero where ``has_residual`` is not set.
        has_residual: Which responses the model does not fit exactly.
        levels: The logarithms of the residuals' sizes, shrunk as far as their trend may be chance.
        trend: The model's fit to ``levels``.
    """

    vectors: Float[AnyArray, "n size"]
    has_residual: Bool[AnyArray, " n"]
    levels: Float[AnyArray, " n"]
    trend: Float[AnyArray, " n"]

    @classmethod
    def of(cls, design: Design, errors: AnyArray, shares: AnyArray) -> "Departures":
        """From a fit's residuals, and the share of the variance that each has."""
        xp, has_residual = namespace(errors, shares), shares > LEAST_SHARE
        vectors = xp.where(has_residual[:, None], as_numbers(errors, "y"), 0)
        vectors, n_residuals = vectors * root_of(inflation(shares))[:, None], has_residual.sum()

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
        return cls(vectors, has_residual, shrinkage * log_sizes, shrinkage * fitted_log_sizes)

    def factors(self, rows: Float[AnyArray, "*k n"]) -> Float[AnyArray, "*k n"]:
        """Factors that rescale each residual to the size expected at the query with each row."""
        xp, level = namespace(self, rows), (rows * self.levels).sum(axis=-1, keepdims=True)
        return xp.exp(xp.clip(level, self.trend.min(), self.trend.max()) - self.trend)

    def errors(self, scales: Float[AnyArray, "k 1 n"], key: jax.Array, count: int) -> Errors:
        """A new response's own errors at k queries, where the residuals have these ``scales``.

        Each draw picks one residual and blends in a normal combination of all the residuals, so
        that a new response can be more extreme than any observed.
        """
        n, usable, keys = len(self.levels), self.has_residual.sum(), further_keys(key)
        uniform = draw(jax.random.uniform, keys[1], (count, 1, 1))
        normal = draw(jax.random.normal, keys[2], (count, 1, n))
        xp = namespace(self, scales, uniform)
        picks = xp.searchsorted(self.has_residual.cumsum(), usable * (1 - uniform))
        blend = xp.minimum(_FEW_RESIDUALS / usable, 1)
        added = xp.sqrt(1 - blend) * (picks == np.arange(n)) + xp.sqrt(blend / usable) * normal
        return Errors(added, scales[:, None], self.vectors)


@nan_has_no_derivative
def predictive(fit: Fit, at: Any, *, grid: Grid | None = None) -> Result:
    """The distribution of one new observation at each query, from a group not yet seen.

    A barycenter is the typical group, and is narrower than this. Here the prediction is moved by
    each residual in the embedding, and the results are pooled. Residuals are rescaled as the
    model finds their size to vary, and count by the fit's weights. For `Gaussians` the answer is
    the Gaussian with the pool's moments.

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
    rows, embedding = design.weights(at), embedding_of(fit)
    errors, shares = design.residuals(embedding.vectors)
    status = worst(status, check_residual_df(shares.sum(), len(shares), "predictive"))
    departures = Departures.of(design.trend, errors, shares)
    scales = departures.factors(namespace(rows).nan_to_num(design.trend.weights(at)))
    variances = design.variances
    shares = or_ones(design.precision, len(shares)) * departures.has_residual
    shares, vectors = shares / shares.sum(), as_numbers(embedding.vectors, "y")

    # Widen the residuals to allow for the horizon, and for the prediction's own error.
    of_fit = (design.error_weights(at, rows) ** 2 * variances).sum(axis=-1) / (
        shares * variances
    ).sum()
    widening = root_of(design.new_variances(at, errors) + of_fit)
    scales = scales * namespace(widening).nan_to_num(widening)[:, None]

    def pool(query: tuple[AnyArray, AnyArray]) -> Result:
        xp, degenerate = namespace(query, departures), degenerate_rows(query[0])
        row, moves = xp.where(degenerate, shares, query[0]), query[1][:, None] * departures.vectors
        # The prediction itself comes first, since only its fold and status are reported.
        moved = (row[:, None] * vectors).sum(axis=0) + xp.pad(moves, [(1, 0), (0, 0)])
        restored = as_host(embedding.restore(to_device(moved), grid, roughly=True))
        own, others = (jax.tree.map(operator.itemgetter(k), restored) for k in (0, slice(1, None)))
        value, edge = _mixture(others.value, shares), (shares * others.edge).sum()
        result = dataclasses.replace(own, value=value, edge=edge)
        return invalidate(result, degenerate, Status.DEGENERATE_WEIGHTS)

    # Whether a row is degenerate depends on the precision in which the solvers get it.
    result = in_turn(pool, (to_device(rows.reshape(-1, len(shares))), scales))
    result = result if rows.ndim == 2 else jax.tree.map(lambda leaf: leaf[0], result)
    result = as_jax(invalidate(result, status != 0, Status.BAD_INPUT))
    return report(result, Queries(design, at, rows)) if is_concrete(result) else result


def _mixture(y: Distributions, shares: AnyArray) -> Distributions:
    """Items of no share are added so that few programs compile, unless their points would stay."""
    if not is_eager(y, shares) or y.own_points() is not None:
        return y.mixture(shares)
    chosen = np.arange(capacity(len(y), 2**15))
    shares = np.pad(shares, (0, len(chosen) - len(y)))
    return as_one_program(type(y).mixture, y[chosen % len(y)], shares)
