"""The kinds of noise that tests and intervals allow for.

Every test and interval is written once, and asks a `Noise` for its resamples. A further kind of
noise is a further subclass, which overrides what differs, and a case in `noise_for`.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float
from scipy.special import ndtr, stdtr, stdtrit

from cwb.arrays import AnyArray, as_numbers, namespace
from cwb.inference.autocorrelation import order_note
from cwb.inference.autoregression import Autoregression, components, leading_components
from cwb.inference.checks import check_flag, check_key, require
from cwb.inference.draws import draw
from cwb.inference.hypotheses import Hypothesis
from cwb.inference.leverage import inflation, satterthwaite, student_scales
from cwb.inference.pvalues import in_random_orders
from cwb.inference.sizes import affine_directions, merged, size_variances, unequal_sizes
from cwb.models.design import Design
from cwb.models.least_squares import basis
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit
from cwb.result import Status
from cwb.spaces.embedding import Embedding, coordinates
from cwb.transport.numerics.nan_derivatives import without_derivative

# The floor on the degrees of freedom that unequal sizes imply. With fewer, Student's interval is
# far too wide when one small sample dominates the noise.
_LEAST_DF_BY_SIZE = 4
# The confidence level of a coefficient's interval, and its number of resamples if serial=True.
LEVEL, _COEFFICIENT_DRAWS = 0.95, 3999


# What `Design.residuals` returns: the vectors, and their shares of the responses' variances.
Residuals = tuple[AnyArray, AnyArray]


class Errors(NamedTuple):
    """Resampled errors of estimates. Those of query ``j`` are ``common * own[j] @ vectors``."""

    common: Float[AnyArray, "resamples 1 c"]
    own: Float[AnyArray, "k _ estimates c"]
    vectors: Float[AnyArray, "c size"]


@dataclasses.dataclass(frozen=True)
class Noise:
    """Independent responses, each with a variance of its own, in ``count`` resamples."""

    key: jax.Array
    count: int

    # Text for a summary's notes. The braces take " and sizes" if the sample sizes differ.
    resampling = "wild resamples, which allow for unequal noise{}, but assume independent responses"

    def check(self, fit: Fit) -> AnyArray:
        """Refuse a fit that cannot have such noise, as `require` does."""
        return np.int32(Status.CONVERGED)

    def note(self, fit: Fit) -> str | None:
        """A sentence if a concrete fit's residuals contradict the assumption."""
        return None

    def pvalue(self, hypothesis: Hypothesis) -> AnyArray:
        """The p-value of the hypothesis that some regressors have no effect."""
        models, blocks = hypothesis.allowing_for_sizes()
        return models.wild_pvalue(merged(blocks), self.key, count=self.count)

    def null_values(self, statistic: Partial, embedding: Embedding, residuals: Partial) -> AnyArray:
        """``statistic(points, orders)`` as observed, and then in resamples with no difference.

        ``residuals`` removes from the points the difference that the statistic looks for.
        """
        points = coordinates(embedding.vectors)
        reordered = Partial(statistic.func, *statistic.args, points)
        return in_random_orders(reordered, self.key, len(points), self.count, 2 * points.size)

    def degrees_of_freedom(
        self, fit: Fit, embedding: Embedding, shares: AnyArray, rows: Float[AnyArray, "k n"]
    ) -> tuple[Float[AnyArray, " k"], Bool[AnyArray, " k"]]:
        """Satterthwaite's degrees of freedom, lowered if a few small samples dominate the noise."""
        df, is_unknown = satterthwaite(rows, shares, fit.design.variances)
        if fit.weights is None and (sizes := unequal_sizes(fit.y)) is not None:
            variances = size_variances(embedding.vectors, basis(fit.design.columns()), sizes)
            by_size = satterthwaite(rows, shares, variances)[0]
            df = namespace(df, by_size).minimum(df, by_size.clip(_LEAST_DF_BY_SIZE))
        return df, is_unknown

    def errors(
        self, design: Design, residuals: Residuals, shifts: AnyArray, rows: AnyArray
    ) -> Errors:
        """The errors of estimates whose weights are ``rows``, ``(queries, estimates, n)``.

        ``shifts`` holds the direction in which each variable's mean moves the residuals.
        """
        vectors, shares = residuals
        normal = draw(jax.random.normal, self.key, (self.count, 1, len(shares)))
        return Errors(normal, rows[:, None] * root_of(inflation(shares)), vectors)

    def coefficient_errors(
        self, design: Design, means: np.ndarray, rows: np.ndarray, df: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The standard errors, intervals' half-widths and p-values of ``rows @ means``."""
        residuals, shares = design.residuals(means)
        error = np.sqrt(rows**2 * inflation(shares) @ residuals**2)
        with np.errstate(all="ignore"):
            pvalue = 2 * stdtr(df[:, None], -abs(rows @ means) / error)
        return error, error * stdtrit(df, (1 + LEVEL) / 2)[:, None], pvalue


class Exchangeable(Noise):
    """Independent responses with one variance, whose residuals a test may permute."""

    resampling = "permutations, which assume independent responses that are equally noisy"

    def check(self, fit: Fit) -> AnyArray:
        problem = "a response with no weight is not exchangeable with the rest; leave it out"
        return require((or_ones(fit.design.precision, len(fit.y)) > 0).all(), problem)

    def pvalue(self, hypothesis: Hypothesis) -> AnyArray:
        vectors = hypothesis.weighted_vectors()
        return hypothesis.models.permutation_pvalue(vectors, self.key, self.count)


class Serial(Noise):
    """Noise that is an AR(1) series along the responses' order."""

    resampling = "resamples, which allow for unequal noise{}, and for AR(1) noise along the order"

    def note(self, fit: Fit) -> str | None:
        return order_note(fit)

    def pvalue(self, hypothesis: Hypothesis) -> AnyArray:
        models, blocks = hypothesis.allowing_for_sizes()
        null, full = models.null_residuals, models.full_residuals
        points = namespace(blocks, models).hstack([block.unbiased(null) for block in blocks])
        scores = leading_components(full(points), blocks[0].points.shape[1])
        fitted, effects, shares = points - null(points), models.effects(), models.residual_shares()
        series = Autoregression.of(scores, full, self.key)
        return series.effect_pvalue(points, fitted, effects, shares, self.count)

    @jax.default_matmul_precision("highest")
    def null_values(self, statistic: Partial, embedding: Embedding, residuals: Partial) -> AnyArray:
        vectors, shifts = as_numbers(embedding.vectors, "y"), affine_directions(embedding)[0]
        vectors = vectors / abs(vectors).max()
        means = vectors @ shifts.T
        columns = namespace(means).hstack([means, vectors - means @ shifts])
        # Remove the difference under test first, or it would be mistaken for autocorrelation.
        scores = residuals(leading_components(columns, len(shifts)))
        null = Autoregression.of(scores, residuals, self.key).null_values(statistic, self.count)
        return namespace(null).vstack([statistic(vectors, np.arange(len(vectors))), null])

    def errors(
        self, design: Design, residuals: Residuals, shifts: AnyArray, rows: AnyArray
    ) -> Errors:
        vectors, rows = without_derivative((residuals[0], rows), "an interval with serial=True")
        roots = root_of(or_ones(design.precision, len(vectors)))[:, None]
        deviations = root_of(design.variances)[:, None]

        def weighted(errors: AnyArray) -> AnyArray:
            return namespace(roots, errors).where(roots == 0, 0, roots * as_numbers(errors, "y"))

        def refitted(noise: AnyArray) -> AnyArray:
            return weighted(design.residuals(deviations * noise)[0])

        scores, loadings = components(weighted(vectors), shifts)
        series = Autoregression.of(scores, refitted, self.key)
        draws = series.weighted_sums(rows * deviations[:, 0], self.count)
        return Errors(np.ones((self.count, 1, len(loadings))), draws.swapaxes(0, 1), loadings)

    def coefficient_errors(
        self, design: Design, means: np.ndarray, rows: np.ndarray, df: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        count, shifts = _COEFFICIENT_DRAWS, np.eye(means.shape[1])
        errors = Serial(self.key, count).errors(design, design.residuals(means), shifts, rows[None])
        draws = abs(errors.own[0] @ errors.vectors)
        # Take the half-width that holds 68% of the draws as the standard error: their tails are
        # long.
        error = np.quantile(draws, 2 * ndtr(1) - 1, axis=0)
        draws *= np.stack([student_scales(each, count) for each in df], axis=1)[..., None]
        pvalue = (1 + (draws >= abs(rows @ means)).sum(axis=0)) / (1 + count)
        return error, np.quantile(draws, LEVEL, axis=0), pvalue


def noise_for(
    key: jax.Array, count: int, *, exchangeable: bool = False, serial: bool = False
) -> Noise:
    """The kind of noise that a user's options ask for."""
    if check_flag(exchangeable, "exchangeable") & check_flag(serial, "serial"):
        raise ValueError("serially correlated responses are not exchangeable; give one of the two")
    check_key(key)
    return (Exchangeable if exchangeable else Serial if serial else Noise)(key, count)


def is_in_time_order(design: Design) -> bool:
    """Whether the rows are sorted by a date, by one predictor, or by numbers like year, month."""
    steps, predictors = np.diff(design.predictors, axis=0), design.schema.predictors
    dates = steps[:, [each.columns[0] for each in predictors if each.is_time]]
    numbers = steps[:, [each.columns[0] for each in predictors if not each.levels]]
    return bool(
        ((dates >= 0).all(axis=0) & dates.any(axis=0)).any()
        or ((steps > 0).all(axis=0) | (steps < 0).all(axis=0)).any()
        or all(row.any() and row[row != 0][0] > 0 for row in numbers)
    )
