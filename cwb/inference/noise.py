"""The kinds of noise that tests and intervals allow for.

Every test and interval is written once, and asks a `Noise` for its resamples. A further kind of
noise is a further subclass, which overrides what differs, and a case in `Resampling.of_fit`.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float
from scipy.special import stdtr, stdtrit

from cwb.arrays import AnyArray, namespace
from cwb.inference.checks import require
from cwb.inference.draws import draw
from cwb.inference.hypotheses import Hypothesis
from cwb.inference.leverage import cautious_inflation, inflation, satterthwaite
from cwb.inference.pvalues import in_random_orders
from cwb.inference.sizes import merged, size_variances, unequal_sizes
from cwb.models.design import Design
from cwb.models.least_squares import basis
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit
from cwb.result import Status
from cwb.spaces.embedding import Embedding, coordinates

# The floor on the degrees of freedom that unequal sizes imply. With fewer, Student's interval is
# far too wide when one small sample dominates the noise.
_LEAST_DF_BY_SIZE = 4
# The confidence level of a coefficient's interval.
LEVEL = 0.95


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

    @property
    def serial(self) -> AnyArray:
        """Whether neighbours in time may be correlated."""
        return np.False_

    @property
    def clusters(self) -> AnyArray:
        """The number of units that are resampled whole; 0 if there are none."""
        return np.int32(0)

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
    ) -> list[Errors]:
        """The parts of the errors of estimates with the weights ``rows``, ``(queries, sides, n)``.

        ``shifts`` holds the direction in which each variable's mean moves the residuals.
        """
        vectors, shares = residuals
        normal = draw(jax.random.normal, self.key, (self.count, 1, len(shares)))
        return [Errors(normal, rows[:, None] * root_of(cautious_inflation(shares)), vectors)]

    def standard_errors(self, design: Design, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Those of the concrete estimates that have these weights on the ``means``."""
        residuals, shares = design.residuals(means)
        return np.sqrt(rows**2 * inflation(shares) @ residuals**2)

    def coefficient_errors(
        self, design: Design, means: np.ndarray, rows: np.ndarray, df: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The same, with the half-widths of the intervals and the p-values."""
        error = self.standard_errors(design, means, rows)
        with np.errstate(all="ignore"):
            pvalue = 2 * stdtr(df[:, None], -abs(rows @ design.innovations(means)) / error)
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
