"""Tests of the predictors' effects."""

import jax
import numpy as np

from cwb.arrays import AnyArray, as_count, as_jax, is_concrete, namespace
from cwb.compiling import on_any_mesh
from cwb.data.notes import DataWarning
from cwb.inference.assumptions import Resampling
from cwb.inference.checks import check_fit, check_residual_df, require, warn_of_units
from cwb.inference.distances import embedding_of
from cwb.inference.hypotheses import Hypothesis
from cwb.inference.noise import Exchangeable, Noise
from cwb.inference.projections import Projections
from cwb.inference.pvalues import rounding_squares
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.smoothers import Smoothers
from cwb.inference.terms import Selection, select
from cwb.models.design import Design
from cwb.models.local_linear import Local
from cwb.models.panel import own_regressors
from cwb.models.precision import or_ones
from cwb.regression import Fit
from cwb.spaces.embedding import Embedding
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative
from cwb.warnings import warn_caller

_NOTHING_TO_TEST = (
    "the chosen predictors are constant, or collinear with the rest, so they have no effect of "
    "their own to test"
)
_OWN_EFFECTS = (
    "the chosen predictors set single units apart, so their effect cannot be told from those "
    "units' own noise. If the responses are independent, fit with cluster=False (--no-cluster)"
)
_VERY_FEW = 5


@record
class PermutationTest(Record):
    """What `permutation_test` returns.

    Attributes:
        statistic: The pseudo-F ratio of explained to residual squared distance, each per degree
            of freedom. For responses that are shifts of one shape it is the F of least squares.
        pvalue: The share of resamples, the observed data included, that show as strong an effect.
            Unless ``exchangeable``, that is judged by a studentised ratio, not by ``statistic``.
        status: A `Status` code.
        serial: Whether it allowed for noise that is correlated in time.
        clusters: The number of units that it resampled whole; 0 if there were none.
    """

    statistic: jax.Array
    pvalue: jax.Array
    status: jax.Array
    serial: jax.Array
    clusters: jax.Array


@on_any_mesh
def permutation_test(
    fit: Fit,
    key: jax.Array,
    permutations: int = 999,
    predictors: Selection | None = None,
    *,
    exchangeable: bool = False,
    serial: bool | None = None,
) -> PermutationTest:
    """Test that the predictors have no effect on the responses, in the embedding.

    By default this is a wild bootstrap of a studentised ratio, so the responses may differ in
    their noise, and in their samples' sizes. If the fit has units it resamples those whole, and
    leaves their own effects untested. If the fit chose its bandwidth, every resample takes the best
    of a ladder of bandwidths, so that the choice earns no false significance.

    Args:
        fit: What `fit` returned.
        key: A JAX random key.
        permutations: The number of resamples.
        predictors: One or several names or column numbers, to test given the rest. A name stands
            for all of a predictor's levels and terms; ``"age:sex"`` is an interaction in a
            formula. ``None`` tests all.
        exchangeable: Permute the residuals instead. The test of no effect is then exact if the
            responses are equally noisy, and can be far off if they are not.
        serial: Allow for AR(1) noise along the responses' order. By default it does if they have
            no units, are in order or have a time, and their residuals show such noise.

    >>> import cwb, jax
    >>> y = cwb.Quantiles([[m, m + 1] for m in (0, 2, 1, 3, 5, 4, 6, 8, 7, 9)])
    >>> test = cwb.permutation_test(cwb.fit(range(10), y), jax.random.key(0), 99)
    >>> print(f"{test.statistic:.1f} {test.pvalue:.2f}")
    104.0 0.01
    """
    status = check_fit(fit, "permutation_test")
    tested = None if predictors is None else select(fit.design, predictors)
    count = as_count(permutations, "permutations")
    resampling, embedding = Resampling(key, count, serial, exchangeable), embedding_of(fit)
    noise = resampling.of_fit(fit, embedding)
    test = effect_test(fit, embedding, status, noise, tested)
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
    tested = tested & ~untestable(design, noise)
    status = worst(status, require(tested.any() | (noise.clusters == 0), _OWN_EFFECTS))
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
    if not isinstance(noise, Exchangeable):
        pvalue = namespace(pvalue, design).maximum(pvalue, _least_pvalue(design, noise))
    numbers = xp.where(is_explained, 0, statistic), xp.where(is_explained, 1, pvalue)
    statistic, pvalue = (nan_if_failed(status, number) for number in numbers)
    return as_jax(PermutationTest(statistic, pvalue, status, noise.serial, noise.clusters))


def untestable(design: Design, noise: Noise) -> AnyArray:
    """Flags for the regressors of the units' own effects, if the noise is clustered."""
    # Other models have no test of some regressors given the rest.
    if design.units is not None and (design.is_least_squares or design.model.has_weights_of(Local)):
        return (noise.clusters > 0) & own_regressors(design)
    return np.zeros(design.regressors.shape[1], bool)


def _least_pvalue(design: Design, noise: Noise) -> AnyArray:
    """The chance that very few independent errors all lean one way, which no resample shows."""
    xp, responses = (
        namespace(design, noise.clusters),
        or_ones(design.precision, len(design.centred)),
    )
    count = xp.where(noise.clusters > 0, noise.clusters, (responses > 0).sum())
    return xp.where(count <= _VERY_FEW, 2.0 ** (1 - count), 0)
