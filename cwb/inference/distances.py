"""The responses' embedding, and their distances from weighted barycenters."""

import dataclasses
import weakref
from collections.abc import Callable

import jax

from cwb.arrays import AnyArray, as_host, epsilon, is_eager, namespace
from cwb.faults import report
from cwb.inference.checks import check_numbers, check_variation, warn_of_units
from cwb.inference.records import nan_if_failed, status_if, worst
from cwb.regression import Fit
from cwb.result import Status, closed_form
from cwb.solvers.base import Solver, solver_for
from cwb.solvers.batches import barycenters
from cwb.solvers.two_part import TwoPart
from cwb.spaces.base import Distributions
from cwb.spaces.distances import squared_distance
from cwb.spaces.embedding import Embedding
from cwb.spaces.movers import for_moving
from cwb.spaces.quantiles import Quantiles
from cwb.spaces.samples import Samples

# The embeddings of concrete fits, by precision and kind, for as long as each fit lives.
_embeddings: weakref.WeakKeyDictionary[Fit, dict[tuple, Embedding]] = weakref.WeakKeyDictionary()


def embedding_of(fit: Fit) -> Embedding:
    """The fit's own embedding, or one at its solver's settings, which is found only once."""
    if fit.embedding is not None:
        report(fit.embedding.reference)
        return fit.embedding
    return _found_once(fit, "own", lambda: solver_for(fit.y, fit.solver).embed(fit.y))


def embedding_to_restore(fit: Fit, *, moves_observations: bool = False) -> Embedding:
    """The embedding whose vectors resampling turns back into distributions."""
    y = fit.y
    if moves_observations and isinstance(y, Quantiles):
        return _found_once(fit, "parts", lambda: for_moving(TwoPart().embed(y), y))
    if moves_observations and isinstance(y, Samples):
        return _found_once(fit, "parts", lambda: for_moving(embedding_to_restore(fit), y))
    if fit.solver is None or fit.solver.restores_quickly:
        return embedding_of(fit)
    return _found_once(fit, "space", lambda: Embedding.of(y))


def _found_once(fit: Fit, kind: str, embed: Callable[[], Embedding]) -> Embedding:
    known, key = _embeddings.setdefault(fit, {}) if is_eager(fit) else {}, (epsilon(), kind)
    if key in known:
        report(known[key].reference)
        return known[key]
    return known.setdefault(key, embed())


def is_embedded(fit: Fit, asked: bool) -> bool:
    """Whether a fit's errors are measured in its embedding."""
    return asked or (fit.solver is not None and fit.solver.has_own_metric)


def checked_embedding(
    y: Distributions, solver: Solver | None, caller: str
) -> tuple[Embedding, AnyArray]:
    """The embedding of responses without a fit, and the worst status of them and of its solve."""
    status = check_variation(y, caller)
    warn_of_units(y)
    embedding = solver_for(y, solver).embed(y)
    return embedding, worst(status, check_numbers(y.sizes), embedding.reference.status)


def squared_errors(
    fit: Fit, rows: AnyArray, targets: AnyArray, embedding: Embedding | None
) -> tuple[AnyArray, AnyArray]:
    """The squared distance from each row's barycenter to its target response, and a status each.

    One row serves all targets. Given an ``embedding``, it stands in for the fit's own space.
    """
    if embedding is None:
        fitted = barycenters(fit.y, rows, fit.solver, fit.embedding)
        # Warn only of failed solves, not of fitted values that have folded.
        report(dataclasses.replace(closed_form(None, (len(rows),)), status=fitted.status))
        return distances_from(fitted.value, fitted.status, fit.y[targets])
    xp = namespace(embedding, rows, targets)
    vectors = xp.asarray(embedding.vectors)
    with jax.default_matmul_precision("highest"):
        errors = xp.sum((rows @ vectors - vectors[targets]) ** 2, axis=1)
    degenerate = status_if(xp.isnan(rows).any(axis=1), Status.DEGENERATE_WEIGHTS)
    status = xp.maximum(degenerate, worst(embedding.reference.status))
    return nan_if_failed(status, errors), xp.broadcast_to(status, errors.shape)


def distances_from(
    fitted: Distributions, status: AnyArray, observed: Distributions
) -> tuple[AnyArray, AnyArray]:
    """Squared distances, which are NaN where ``status`` or their own status is a failure."""

    def or_response(leaf: AnyArray, response: AnyArray) -> AnyArray:
        xp = namespace(leaf, response, status)
        return xp.where(xp.isnan(nan_if_failed(status, leaf)), response[:1], leaf)

    # A response stands in for each failed barycenter, since a distance refuses NaN.
    pair = as_host(observed.matched([fitted.bare(), observed.bare()]))
    distance = squared_distance(jax.tree.map(or_response, *pair), observed)
    xp = namespace(distance, status)
    status = xp.where(status, status, distance.status)
    return nan_if_failed(status, xp.maximum(distance.value, 0)), status
