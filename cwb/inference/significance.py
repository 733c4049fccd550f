"""Tests of the predictors' effects."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, as_count, as_numbers, is_concrete, namespace
from cwb.blocks import compiled_progress
from cwb.data.notes import DataWarning
from cwb.inference import exchangeable as permuting
from cwb.inference import wild
from cwb.inference.checks import (
    check_fit,
    check_flag,
    check_freedom,
    check_key,
    require,
    warn_of_units,
)
from cwb.inference.geometry import embedding_of
from cwb.inference.noise import order_note
from cwb.inference.records import Record, nan_if_failed, record, worst
from cwb.inference.sizes import LEAST_KEPT, Block, mean_deviations, sampling_share, weighted_blocks
from cwb.inference.terms import select
from cwb.models.base import UntestableError
from cwb.models.design import Design
from cwb.models.least_squares import basis, orthonormal, rank, residualise, weighted_basis
from cwb.models.precision import Precision, keyword, or_ones, root_of, variances_of
from cwb.regression import Fit
from cwb.spaces.embedding import Embedding
from cwb.transport.failures import nan_has_no_derivative
from cwb.warnings import warn_caller

_MOST_SMOOTHED = 5000
_NOTHING_TO_TEST = (
    "the chosen predictors are constant, or collinear with the rest, so they have no effect of "
    "their own to test"
)
_UNSEEN = (
    "The effect tested rests on responses that the model fits exactly, as in a category of one. "
    "Their noise is unknown, so the p-value is 1. To pool the noise, give exchangeable=True."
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


def permutation_test(
    fit: Fit,
    key: jax.Array,
    permutations: int = 999,
    predictors: Any = None,
    *,
    exchangeable: bool = False,
    serial: bool = False,
) -> PermutationTest:
    """Test that the predictors have no effect on the responses, in the embedding.

    By default this is a wild bootstrap of a studentised ratio, so the responses must be
    independent but may differ in their noise, and in the sizes that the fit keeps. If the fit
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
    method = check_method(exchangeable, serial)
    found = effect_test(fit, status, key, permutations, tested, method)
    warn_of_units(fit.y)
    if serial and is_concrete(fit, found) and found.converged and (note := order_note(fit)):
        warn_caller(note, DataWarning)
    return found


def check_method(exchangeable: Any, serial: Any) -> str:
    """The name of the resampling that a user's two flags ask for."""
    if check_flag(exchangeable, "exchangeable") & check_flag(serial, "serial"):
        raise ValueError("serially correlated responses are not exchangeable; give one of the two")
    return "exchangeable" if exchangeable else "serial" if serial else "wild"


@nan_has_no_derivative
def effect_test(
    fit: Fit,
    status: jax.Array,
    key: jax.Array,
    permutations: int,
    tested: np.ndarray | None,
    method: str,
) -> PermutationTest:
    """`permutation_test` of a fit whose check gave ``status``, with a flag for each regressor."""
    check_key(key)
    permutations = as_count(permutations, "permutations")
    design = fit.design
    x, precision = design.columns(), or_ones(design.precision, len(fit.y))
    tested = np.ones(x.shape[1], bool) if tested is None else tested
    spans = basis(x), basis(design.columns(~tested))
    full, null = (weighted_basis(span, precision) for span in spans)
    status = worst(status, require(rank(full) > rank(null), _NOTHING_TO_TEST))
    if method == "exchangeable":
        problem = "a response with no weight is not exchangeable with the rest; leave it out"
        status = worst(status, require((precision > 0).all(), problem))
    test = _of_projection if design.is_least_squares else _of_smoother
    with jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
        found = test(fit, spans, tested, method, key, permutations)
    return _record(*found, status)


@jax.jit
def _record(
    statistic: jax.Array, pvalue: jax.Array, is_left: jax.Array, *statuses: jax.Array
) -> PermutationTest:
    status = worst(*statuses)
    # What the null model leaves may be rounding alone, which may well have a trend.
    statistic, pvalue = jnp.where(is_left, statistic, 0), jnp.where(is_left, pvalue, 1)
    return PermutationTest(nan_if_failed(status, statistic), nan_if_failed(status, pvalue), status)


def _of_projection(
    fit: Fit, spans: tuple, tested: np.ndarray, method: str, key: jax.Array, count: int
) -> tuple[jax.Array, ...]:
    design = fit.design
    freedom, precision = design.residual_df(), or_ones(design.precision, len(fit.y))
    status = check_freedom(freedom, len(fit.y), "permutation_test")
    embedding = embedding_of(fit)
    status, vectors = worst(status, embedding.reference.status), _vectors(embedding, precision)
    full, null = (weighted_basis(span, precision) for span in spans)
    statistic, is_left = permuting.projection_ratio(vectors, full, null, freedom)
    if method == "exchangeable":
        pvalue = permuting.projection_pvalue(vectors, full, null, key, count)
        return statistic, pvalue, is_left, status
    # A response that the model fits exactly has unknown noise, which would drown the others.
    seen = 1 - (full**2).sum(axis=1) > LEAST_KEPT
    precision, blocks = _blocks(fit, design, embedding, spans[1])
    blocks = tuple(Block(*(seen[:, None] * rows for rows in block)) for block in blocks)
    full, null = (weighted_basis(span, seen * precision) for span in spans)
    if is_concrete(full, null) and rank(full) == rank(null):
        warn_caller(_UNSEEN, DataWarning)
    if method == "wild":
        pvalue = wild.projection_pvalue(blocks, full, null, key, resamples=count)
    else:
        gap = orthonormal(namespace(full).hstack([null, full]))[:, null.shape[1] :].T
        residuals = (lambda rows: residualise(null, rows)), (lambda rows: residualise(full, rows))
        kept = 1 - (full**2).sum(axis=1)
        pvalue = wild.serial_pvalue(blocks, gap[None], *residuals, kept, key, count)
    return statistic, pvalue, is_left, status


def _of_smoother(
    fit: Fit, spans: tuple, tested: np.ndarray, method: str, key: jax.Array, count: int
) -> tuple[jax.Array, ...]:
    design, n = fit.design, len(fit.y)
    if n > _MOST_SMOOTHED:
        raise UntestableError(
            f"the test of a model that is not least squares holds all pairs of responses, and "
            f"takes up to {_MOST_SMOOTHED:,} of them; got {n:,}. Test a sample, or a global fit"
        )

    def makers_at(precision: Precision) -> AnyArray:
        options = tested, fit.search is not None
        found: AnyArray = design.column_model.nested_residual_matrices(
            design.columns(), *options, **keyword(precision)
        )
        found = np.asarray(found) if is_concrete(found) else found
        return found if precision is None else _weighted(found, precision)

    makers = makers_at(design.precision)
    status = check_freedom(permuting.freedoms(makers)[1:].max(), n, "permutation_test")
    embedding = embedding_of(fit)
    status = worst(status, embedding.reference.status)
    vectors = _vectors(embedding, or_ones(design.precision, n))
    statistic, is_left = permuting.smoother_ratio(vectors, makers)
    if method == "exchangeable":
        with compiled_progress("permutations", count + 1, n, vectors, makers, key) as shown:
            pvalue = permuting.smoother_pvalue(vectors, makers, key, count, shown)
            jax.block_until_ready(pvalue)
        return statistic, pvalue, is_left, status
    precision, blocks = _blocks(fit, design, embedding, spans[1])
    if design.precision is None and fit.sizes is not None and design.model.takes_precision():
        makers = makers_at(precision)
    if method == "wild":
        pvalue = wild.smoother_pvalue(blocks, makers, key, resamples=count)
    else:
        # A narrow window would take correlated noise for signal, so the widest one judges it.
        xp, degrees = namespace(makers), permuting.freedoms(makers)
        widest = xp.asarray(makers)[1 + degrees[1:].argmax()]
        rivals = xp.where(permuting.usable(degrees)[:, None, None], makers[1:], widest)
        residuals = (lambda rows: makers[0] @ rows), (lambda rows: widest @ rows)
        kept = (widest**2).sum(axis=1)
        pvalue = wild.serial_pvalue(blocks, makers[0] - rivals, *residuals, kept, key, count)
    return statistic, pvalue, is_left, status


def _vectors(embedding: Embedding, precision: AnyArray) -> AnyArray:
    return root_of(precision)[:, None] * as_numbers(embedding.vectors, "vectors")


def _blocks(
    fit: Fit, design: Design, embedding: Embedding, null: AnyArray
) -> tuple[jax.Array, tuple[Block, ...]]:
    share = 1.0
    if fit.sizes is not None:
        share = sampling_share(fit.y, design.residuals(mean_deviations(fit.y))[0], fit.sizes)
    reweigh = design.model.takes_precision()
    return weighted_blocks(embedding, null, design.precision, fit.sizes, share, reweigh)


def _weighted(makers: AnyArray, precision: AnyArray) -> AnyArray:
    """The same maps, between rows that are multiplied by the roots of their weights."""
    scaled = root_of(precision)[:, None] * makers * root_of(variances_of(precision))
    return namespace(scaled).where(precision[:, None] == 0, 0, scaled)
