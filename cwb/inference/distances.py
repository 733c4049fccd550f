"""The responses' embedding, and their distances from weighted barycenters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, matmul
from cwb.compiling import compiled
from cwb.faults import report
from cwb.inference.checks import check_numbers, check_variation, warn_of_units
from cwb.inference.records import nan_if_failed, status_if, worst
from cwb.regression import Fit
from cwb.result import Result, Status, closed_form
from cwb.solvers.base import Solver, solver_for
from cwb.solvers.batches import barycenters
from cwb.spaces.base import Distributions
from cwb.spaces.distances import squared_distance
from cwb.spaces.embedding import Embedding
from cwb.transport.numerics import jacobi


def embedding_of(fit: Fit) -> Embedding:
    """The fit's own embedding, or a new one at its solver's settings."""
    if fit.embedding is None:
        return solver_for(fit.y, fit.solver).embed(fit.y)
    report(fit.embedding.reference)
    return fit.embedding


def is_embedded(fit: Fit, asked: bool) -> bool:
    """Whether a fit's errors are measured in its embedding."""
    return asked or (fit.solver is not None and fit.solver.has_own_metric)


def checked_embedding(
    y: Distributions, solver: Solver | None, caller: str
) -> tuple[Embedding, jax.Array]:
    """The embedding of responses without a fit, and the worst status of them and of its solve."""
    status = check_variation(y, caller)
    warn_of_units(y)
    embedding = solver_for(y, solver).embed(y)
    return embedding, worst(status, check_numbers(y.sizes), embedding.reference.status)


def decompose(vectors: Float[AnyArray, "n size"]) -> tuple[AnyArray, AnyArray]:
    """The left singular vectors, and the singular values from the greatest."""
    if is_concrete(vectors):
        return np.linalg.svd(np.nan_to_num(as_numbers(vectors, "vectors")), full_matrices=False)[:2]
    if len(vectors) < vectors.shape[1]:
        _, lengths, basis = jacobi.svd(jax.lax.stop_gradient(vectors.T))
    else:
        basis, lengths, _ = jacobi.svd(jax.lax.stop_gradient(vectors))
    order = jnp.argsort(-lengths)
    return basis[:, order], lengths[order]


def squared_errors(
    fit: Fit, rows: AnyArray, targets: AnyArray, embedding: Embedding | None
) -> tuple[jax.Array, jax.Array]:
    """The squared distance from each row's barycenter to its target response, and a status each.

    One row serves all targets. Given an ``embedding``, it stands in for the fit's own space.
    """
    if embedding is not None:
        return _embedded_errors(embedding, rows, targets)
    fitted = barycenters(fit.y, rows, fit.solver, fit.embedding)
    if is_concrete(fitted.status) and np.any(fitted.status):
        # Warn only of failed solves, not of fitted values that have folded.
        report(dataclasses.replace(closed_form(None, fitted.status.shape), status=fitted.status))
    return distances_from(fitted, fit.y[targets])


def distances_from(fitted: Result, observed: Distributions) -> tuple[jax.Array, jax.Array]:
    """Squared distances that are NaN, with a status, where either solve failed."""
    return _checked(squared_distance(_with_stand_ins(fitted, observed), observed), fitted.status)


@compiled()
def _with_stand_ins(fitted: Result, observed: Distributions) -> Distributions:
    """The barycenters, with failed ones replaced by a response, since a distance refuses NaN."""
    value, observed = observed.matched([fitted.value.bare(), observed.bare()])
    return jax.tree.map(
        lambda leaf, other: jnp.where(
            jnp.isnan(nan_if_failed(fitted.status, leaf)), other[:1], leaf
        ),
        value,
        observed,
    )


@compiled()
def _checked(distance: Result, earlier: jax.Array) -> tuple[jax.Array, jax.Array]:
    status = jnp.where(earlier, earlier, distance.status)
    return nan_if_failed(status, jnp.maximum(distance.value, 0)), status


@compiled()
def _embedded_errors(
    embedding: Embedding, rows: jax.Array, targets: jax.Array
) -> tuple[jax.Array, jax.Array]:
    errors = jnp.sum((matmul(rows, embedding.vectors) - embedding.vectors[targets]) ** 2, axis=1)
    degenerate = status_if(jnp.isnan(rows).any(axis=1), Status.DEGENERATE_WEIGHTS)
    status = jnp.broadcast_to(jnp.maximum(degenerate, embedding.reference.status), errors.shape)
    return nan_if_failed(status, errors), status
