"""The kinds of noise that tests and intervals allow for.

Every test and interval is written once, and asks a `Noise` for its resamples. A further kind of
noise is a further subclass, and a case in `noise_for`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float
from scipy.special import ndtr, stdtr, stdtrit

from cwb.arrays import AnyArray, as_numbers, matmul, namespace
from cwb.compiling import quick_jit
from cwb.inference.autocorrelation import order_note
from cwb.inference.autoregression import Autoregression, components, leading_components
from cwb.inference.checks import check_flag, require
from cwb.inference.hypotheses import Hypothesis
from cwb.inference.pvalues import in_random_orders
from cwb.inference.resampling import inflation, satterthwaite, student_scales
from cwb.inference.sizes import affine_directions, merged, size_variances, unequal_sizes
from cwb.models.design import Design
from cwb.models.least_squares import basis
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit
from cwb.result import Status
from cwb.spaces.embedding import Embedding, coordinates
from cwb.transport.failures import without_derivative

# Below this, Student's interval for one dominant residual is far wider than it need be.
_LEAST_DF_BY_SIZE = 4
_COEFFICIENT_DRAWS = 3999


class Residuals(NamedTuple):
    """A design's residuals, and the share of its response's variance that each has."""

    design: Design
    vectors: Float[AnyArray, "n size"]
    shares: Float[AnyArray, " n"]

    @classmethod
    def of(cls, design: Design, vectors: Float[AnyArray, "n size"]) -> "Residuals":
        return cls(design, *design.residuals(vectors))


class Errors(NamedTuple):
    """Resampled errors of estimates. Those of query ``j`` are ``multipliers(j) @ vectors``."""

    multipliers: Callable[[AnyArray], Float[Array, "resamples estimates c"]]
    vectors: Float[AnyArray, "c size"]


class Noise:
    """Independent responses, each with a variance of its own. Other kinds override the methods."""

    # For a summary's notes. The braces stand for a mention of the sizes.
    resampling = "wild resamples, which allow for unequal noise{}, but assume independent responses"

    def check(self, fit: Fit) -> AnyArray:
        """Refuse a fit that cannot have such noise, as `require` does."""
        return np.int32(Status.CONVERGED)

    def note(self, fit: Fit) -> str | None:
        """A sentence if a concrete fit's residuals contradict the assumption."""
        return None

    def pvalue(self, hypothesis: Hypothesis, key: jax.Array, count: int) -> AnyArray:
        """The p-value of the hypothesis that some regressors have no effect."""
        models, blocks = hypothesis.allowing_for_sizes()
        return models.wild_pvalue(merged(blocks), key, count=count)

    def null_values(
        self,
        statistic: Partial,
        embedding: Embedding,
        key: jax.Array,
        count: int,
        residuals: Partial,
    ) -> Float[Array, "count+1 k"]:
        """``statistic(points, order)`` as observed, and then in resamples of responses all alike.

        ``residuals`` takes from the points the difference that the statistic looks for.
        """
        return _in_random_orders(statistic, embedding.vectors, key, count)

    def degrees_of_freedom(
        self, fit: Fit, embedding: Embedding, shares: AnyArray, rows: Float[AnyArray, "k n"]
    ) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
        """`satterthwaite`'s answer, with fewer degrees where a few small samples make the noise."""
        df, is_unknown = satterthwaite(rows, shares, fit.design.variances)
        if fit.weights is None and (sizes := unequal_sizes(fit.y)) is not None:
            variances = size_variances(embedding.vectors, basis(fit.design.columns()), sizes)
            by_size = satterthwaite(rows, shares, variances)[0]
            df = jnp.minimum(df, jnp.maximum(by_size, _LEAST_DF_BY_SIZE))
        return df, is_unknown

    def errors(
        self, residuals: Residuals, shifts: AnyArray, rows: AnyArray, key: jax.Array, count: int
    ) -> Errors:
        """The errors of estimates whose weights are ``rows``, ``(queries, estimates, n)``.

        ``shifts`` holds the direction in which each variable's mean moves the residuals.
        """
        weights = jnp.asarray(rows) * root_of(inflation(residuals.shares))
        return Errors(lambda j: _normal_multiples(key, weights, j, count), residuals.vectors)

    def coefficient_errors(
        self,
        residuals: Residuals,
        rows: np.ndarray,
        estimates: np.ndarray,
        df: np.ndarray,
        key: jax.Array,
        level: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The standard errors, intervals' half-widths and p-values of concrete linear estimates."""
        error = np.sqrt(rows**2 * inflation(residuals.shares) @ residuals.vectors**2)
        with np.errstate(all="ignore"):
            pvalue = 2 * stdtr(df[:, None], -abs(estimates) / error)
        return error, error * stdtrit(df, (1 + level) / 2)[:, None], pvalue


class Exchangeable(Noise):
    """Independent responses with one variance, whose residuals a test may permute."""

    resampling = "permutations, which assume independent responses that are equally noisy"

    def check(self, fit: Fit) -> AnyArray:
        problem = "a response with no weight is not exchangeable with the rest; leave it out"
        return require((or_ones(fit.design.precision, len(fit.y)) > 0).all(), problem)

    def pvalue(self, hypothesis: Hypothesis, key: jax.Array, count: int) -> AnyArray:
        return hypothesis.models.permutation_pvalue(hypothesis.weighted_vectors(), key, count)


class Serial(Noise):
    """Noise that is an AR(1) series along the responses' order."""

    resampling = "resamples, which allow for unequal noise{}, and for AR(1) noise along the order"

    def note(self, fit: Fit) -> str | None:
        return order_note(fit)

    def pvalue(self, hypothesis: Hypothesis, key: jax.Array, count: int) -> AnyArray:
        models, blocks = hypothesis.allowing_for_sizes()
        null, full = models.null_residuals, models.full_residuals
        points = namespace(blocks, models).hstack([block.unbiased(null) for block in blocks])
        scores = leading_components(full(points), blocks[0].points.shape[1])
        effects, shares = models.effects(), models.residual_shares()
        series = Autoregression.of(scores, full, key)
        return series.effect_pvalue(points, points - null(points), effects, shares, key, count)

    def null_values(
        self,
        statistic: Partial,
        embedding: Embedding,
        key: jax.Array,
        count: int,
        residuals: Partial,
    ) -> Float[Array, "count+1 k"]:
        vectors, shifts = jax.lax.stop_gradient(
            (embedding.vectors, affine_directions(embedding)[0])
        )
        vectors /= jnp.abs(vectors).max()
        means = matmul(vectors, shifts.T)
        scores = leading_components(
            jnp.hstack([means, vectors - matmul(means, shifts)]), len(shifts)
        )
        # A difference that was left in the scores would pass for persistence.
        series = Autoregression.of(residuals(scores), residuals, key)
        return series.null_values(statistic, vectors, key, count)

    def errors(
        self, residuals: Residuals, shifts: AnyArray, rows: AnyArray, key: jax.Array, count: int
    ) -> Errors:
        design = residuals.design
        vectors, rows = without_derivative(
            (residuals.vectors, rows), "an interval with serial=True"
        )
        roots = root_of(or_ones(design.precision, len(vectors)))[:, None]
        deviations = root_of(design.variances)

        def weighted(errors: AnyArray) -> AnyArray:
            return namespace(roots, errors).where(roots == 0, 0, roots * as_numbers(errors, "y"))

        def refitted(noise: AnyArray) -> AnyArray:
            return weighted(design.residuals(deviations[:, None] * noise)[0])

        scores, loadings = components(weighted(vectors), shifts)
        draws = Autoregression.of(scores, refitted, key).weighted_sums(
            rows * deviations, key, count
        )
        return Errors(lambda j: draws[:, j], loadings)

    def coefficient_errors(
        self,
        residuals: Residuals,
        rows: np.ndarray,
        estimates: np.ndarray,
        df: np.ndarray,
        key: jax.Array,
        level: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count, shifts = _COEFFICIENT_DRAWS, np.eye(estimates.shape[1])
        errors = self.errors(residuals, shifts, rows[None], key, count)
        draws = abs(np.asarray(errors.multipliers(0)) @ errors.vectors)
        # The draws have long tails, so the error is the half-width that holds 68% of them.
        error = np.quantile(draws, 2 * ndtr(1) - 1, axis=0)
        draws *= np.stack([student_scales(each, count) for each in df], axis=1)[..., None]
        pvalue = (1 + (draws >= abs(estimates)).sum(axis=0)) / (1 + count)
        return error, np.quantile(draws, level, axis=0), pvalue


def noise_for(*, exchangeable: bool = False, serial: bool = False) -> Noise:
    """The kind of noise that a user's options ask for."""
    if check_flag(exchangeable, "exchangeable") & check_flag(serial, "serial"):
        raise ValueError("serially correlated responses are not exchangeable; give one of the two")
    return Exchangeable() if exchangeable else Serial() if serial else Noise()


def is_in_time_order(design: Design) -> bool:
    """Whether concrete responses follow a date, one predictor, or numbers like year and month."""
    steps, predictors = np.diff(design.predictors, axis=0), design.schema.predictors
    dates = steps[:, [each.columns[0] for each in predictors if each.is_time]]
    numbers = steps[:, [each.columns[0] for each in predictors if not each.levels]]
    return bool(
        ((dates >= 0).all(axis=0) & dates.any(axis=0)).any()
        or ((steps > 0).all(axis=0) | (steps < 0).all(axis=0)).any()
        or all(row.any() and row[row != 0][0] > 0 for row in numbers)
    )


@quick_jit("count")
def _in_random_orders(statistic: Partial, vectors: Array, key: jax.Array, count: int) -> Array:
    entries = 8 * len(vectors) + 4 * sum(leaf.size for leaf in jax.tree.leaves(statistic))
    reordered = Partial(statistic, coordinates(vectors))
    return in_random_orders(reordered, key, len(vectors), count, entries)


@quick_jit("count")
def _normal_multiples(key: jax.Array, weights: Array, query: AnyArray, count: int) -> Array:
    return jax.random.normal(key, (count, weights.shape[-1]))[:, None] * weights[query]
