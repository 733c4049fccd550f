"""One new response or observation: a prediction, with the variation between groups put back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, matmul, namespace
from cwb.backends import map_costly
from cwb.compiling import compiled
from cwb.faults import report
from cwb.grid import Grid
from cwb.inference.checks import check_fit, check_residual_df
from cwb.inference.distances import embedding_of
from cwb.inference.leverage import LEAST_SHARE, inflation
from cwb.inference.records import worst
from cwb.models.design import Design
from cwb.models.explanations import Queries
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit
from cwb.result import Result, Status, invalidate
from cwb.solvers.batches import degenerate_rows
from cwb.spaces.embedding import Embedding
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
    def of(cls, design: Design, errors: jax.Array, shares: jax.Array) -> "Departures":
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

    def factors(self, row: Float[Array, " n"]) -> Float[Array, " n"]:
        """Factors that rescale each residual to the size expected at the query with this row."""
        level = jnp.clip(matmul(row, self.levels), self.trend.min(), self.trend.max())
        return jnp.exp(level - self.trend)

    @compiled("count")
    def draw(self, key: jax.Array, row: jax.Array, count: int) -> Float[Array, "count 1 n"]:
        """Multipliers of the vectors, for ``count`` new responses at a query.

        Each draw picks one residual and blends in a normal combination of all the residuals, so
        that a new response can be more extreme than any observed.
        """
        n, usable = len(row), self.has_residual.sum()
        pick_key, blend_key = jax.random.split(jax.random.fold_in(key, 2**31 - 2))
        picks = jax.random.choice(pick_key, n, (count,), p=self.has_residual / usable)
        blend = jnp.minimum(_FEW_RESIDUALS / usable, 1)
        normal = jax.random.normal(blend_key, (count, n)) * jnp.sqrt(blend / usable)
        mixture = jnp.sqrt(1 - blend) * jax.nn.one_hot(picks, n) + normal
        return (mixture * self.factors(row))[:, None]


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
    departures = Departures.of(design, errors, shares)
    noise = or_ones(design.precision, len(shares)), design.variances
    result = _pooled(embedding, departures, rows.reshape(-1, len(shares)), *noise, status, grid)
    result = result if rows.ndim == 2 else jax.tree.map(lambda leaf: leaf[0], result)
    if not is_concrete(result):
        return result
    return report(result, Queries(design, at, rows))


@compiled("grid")
def _pooled(
    embedding: Embedding,
    departures: Departures,
    rows: jax.Array,
    precision: jax.Array,
    variances: jax.Array,
    status: jax.Array,
    grid: Grid | None,
) -> Result:
    shares = precision * departures.has_residual
    shares /= shares.sum()

    def pool(row: jax.Array) -> Result:
        degenerate = degenerate_rows(row)
        row = jnp.where(degenerate, shares, row)
        # Widen the residuals to allow for the prediction's own error.
        widening = jnp.sqrt(1 + jnp.sum(row**2 * variances) / jnp.sum(shares * variances))
        moves = (widening * departures.factors(row))[:, None] * departures.vectors
        # Append the prediction itself, since only its fold and status are reported.
        vectors = matmul(row, embedding.vectors) + jnp.pad(moves, [(0, 1), (0, 0)])
        restored = embedding.restore(vectors, grid, roughly=True)
        value = restored.value[:-1].mixture(shares)
        result = jax.tree.map(lambda leaf: leaf[-1], restored)
        result = dataclasses.replace(result, value=value, edge=matmul(shares, restored.edge[:-1]))
        return invalidate(result, degenerate, Status.DEGENERATE_WEIGHTS)

    return invalidate(
        map_costly(pool, rows, 4 * embedding.vectors.size), status != 0, Status.BAD_INPUT
    )
