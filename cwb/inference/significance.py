"""Tests of the predictors' effects."""

import jax
import numpy as np

from cwb.arrays import AnyArray, as_count, as_jax, is_concrete, namespace
from cwb.compiling import on_any_mesh
from cwb.data.notes import DataWarning
from cwb.inference.checks import check_fit, check_residual_df, require, warn_of_units
from cwb.inference.distances import embedding_of
from cwb.inference.hypotheses import Hypothesis
from cwb.inference.noise import Noise, noise_for
from cwb.inference.projections import Projections
from cwb.inference.pvalues import rounding_squares
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.smoothers import Smoothers
from cwb.inference.terms import Selection, select
from cwb.regression import Fit
from cwb.spaces.embedding import Embedding
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative
from cwb.warnings import warn_caller

_NOTHING_TO_TEST = (
    "the chosen predictors are constant, or collinear with the rest, so they have no effect of "
    "their own to test"
)


@record
class PermutationTest(Record):
    """What `permutation_test` returns.

    Attributes:
        statistic: The pseudo-F ratio of explained to residual squared distance, each per degree
            of freedom. For responses that are shifts of one shape it is the F of least squares.
        pvalue: The share of resamples, the observed data included, that show as strong an effect.
            Unless ``exchangeable``, that is judged by a studentised ratio, not by ``statistic``.
        status: A `Status` code.
    """

    statistic: jax.Array
    pvalue: jax.Array
    status: jax.Array


@on_any_mesh
def permutation_test(
    fit: Fit,
    key: jax.Array,
    permutations: int = 999,
    predictors: Selection | None = None,
    *,
    exchangeable: bool = False,
    serial: bool = False,
) -> PermutationTest:
    """Test that the predictors have no effect on the responses, in the embedding.

    By default this is a wild bootstrap of a studentised ratio, so the responses must be
    independent but may differ in their noise, and in their samples' sizes. If the fit
    chose its bandwidth, every resample takes the best of a ladder of bandwidths, so that the
    choice earns no false significance.

    Args:
        fit: What `fit` returned.
        key: A JAX random key.
        permutations: The number of resamples.
        predictors: One or several names or column numbers, to test given the rest. A name stands
            for all of a predictor's levels and terms; ``"age:sex"`` is an interaction in a
            formula. ``None`` tests all.
        exchangeable: Permute the residuals instead. The test of no effect is then exact if the
            responses are equally noisy, and can be far off if they are not.
        serial: Allow for noise that is correlated along the responses' order.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 2, 1, 3, 5, 4, 6, 8, 7, 9)])
    >>> test = cwb.permutation_test(cwb.fit(range(10), y), jax.random.key(0), 99)
    >>> print(f"{test.statistic:.1f} {test.pvalue:.2f}")
    104.0 0.01
    """
    status = check_fit(fit, "permutation_test")
    tested = None if predictors is None else select(fit.design, predictors)
    count = as_count(permutations, "permutations")
    noise = noise_for(key, count, exchangeable=exchangeable, serial=serial)
    test = effect_test(fit, embedding_of(fit), status, noise, tested)
    warn_of_units(fit.y)
    if is_concrete(fit, test) and test.converged and (note := noise.note(fit)):
        warn_caller(note, DataWarning)
    return test


@nan_has_no_derivative
@jax.default_matmul_precision("highest")
@np.errstate(all="ignore")
def effect_test(
    fit: Fit, embedding: Embedding, status: AnyArray, noise: Noise, tested: np.ndarray | None = None
) -> PermutationTest:
    """Test the flagged regressors, or all, of a fit whose `check_fit` gave ``status``."""
    design = fit.design
    tested = np.ones(design.regressors.shape[1], bool) if tested is None else tested
    projections = Projections.of(design, tested, design.precision)
    status = worst(status, require(projections.tested_rank() > 0, _NOTHING_TO_TEST))
    status = worst(status, noise.check(fit))
    models: Projections | Smoothers = projections
    if not design.is_least_squares:
        models = Smoothers.of(design, tested, design.precision, fit.search is not None)
    status = worst(status, check_residual_df(models.residual_df(), len(fit.y), "permutation_test"))
    hypothesis = Hypothesis(fit, embedding, tested, models)
    vectors = hypothesis.weighted_vectors()
    # If the null model fits to within rounding, give p = 1: rounding errors can show a trend.
    is_explained = (models.null_residuals(vectors) ** 2).sum() <= rounding_squares(vectors)
    statistic, pvalue = models.pseudo_f(vectors), noise.pvalue(hypothesis)
    status, xp = worst(status, embedding.reference.status), namespace(statistic, pvalue)
    numbers = xp.where(is_explained, 0, statistic), xp.where(is_explained, 1, pvalue)
    statistic, pvalue = (nan_if_failed(status, number) for number in numbers)
    return as_jax(PermutationTest(statistic, pvalue, status))
