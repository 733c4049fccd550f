"""The responses' side of a statistic: their embedding, and distances from weighted barycenters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, is_concrete, matmul
from cwb.inference.records import status_if, vouched
from cwb.regression import Fit
from cwb.result import Result, Status, closed_form, report
from cwb.solvers import Solver, with_blur
from cwb.spaces.base import Distributions
from cwb.spaces.distances import squared_distance
from cwb.spaces.embedding import Embedding, embed
from cwb.spaces.operations import check_responses, choose_solver, combine


def embedding_of(fit: Fit) -> Embedding:
    """The fit's own embedding, or a new one at its solver's settings."""
    if fit.embedding is None:
        return _embed(fit.y, fit.solver)
    report(fit.embedding.reference)
    return fit.embedding


def embed_responses(y: Distributions, solver: Solver | None) -> Embedding:
    """Check and embed responses that belong to no fit."""
    check_responses(y)
    if is_concrete(y):
        y.check()
    return _embed(y, choose_solver(y, solver))


def squared_errors(
    fit: Fit, rows: AnyArray, targets: AnyArray, embedding: Embedding | None
) -> tuple[jax.Array, jax.Array]:
    """The squared distance from each row's barycenter to its target response, and a status each.

    One row serves all targets. Given an ``embedding``, it stands in for the fit's own space.
    """
    if embedding is not None:
        return _embedded_errors(embedding, rows, targets)
    fitted = combine(fit.y, rows, fit.solver, fit.embedding)
    warn_of(fitted.status)
    return distances_from(fitted, fit.y[targets])


def distances_from(fitted: Result, observed: Distributions) -> tuple[jax.Array, jax.Array]:
    """Squared distances that are NaN, with a status, where either solve failed."""
    return _checked(squared_distance(_mended(fitted, observed), observed), fitted.status)


def warn_of(status: jax.Array) -> None:
    """Give the usual warning for each kind of failure in a concrete ``status``."""
    if is_concrete(status) and np.any(status):
        report(dataclasses.replace(closed_form(None, status.shape), status=status))


def _embed(y: Distributions, solver: Solver | None) -> Embedding:
    if getattr(solver, "geometry", None) is not None:
        raise ValueError(
            "the embedding needs the squared distance, but this solver has a geometry of its own"
        )
    if solver is not None:
        # A fit that came out of jit holds its blur as an array, which is now a number again.
        solver = with_blur(solver, solver.blur)
    return embed(y, solver)


@jax.jit
def _mended(fitted: Result, spare: Distributions) -> Distributions:
    """The barycenters, with a stand-in for each failed one, whose NaN a distance would refuse."""
    return jax.tree.map(
        lambda leaf, other: jnp.where(jnp.isnan(vouched(fitted.status, leaf)), other[:1], leaf),
        fitted.value,
        spare,
    )


@jax.jit
def _checked(distance: Result, earlier: jax.Array) -> tuple[jax.Array, jax.Array]:
    status = jnp.where(earlier, earlier, distance.status)
    return vouched(status, jnp.maximum(distance.value, 0)), status


@jax.jit
def _embedded_errors(
    embedding: Embedding, rows: jax.Array, targets: jax.Array
) -> tuple[jax.Array, jax.Array]:
    errors = jnp.sum((matmul(rows, embedding.vectors) - embedding.vectors[targets]) ** 2, axis=1)
    degenerate = status_if(jnp.isnan(rows).any(axis=1), Status.DEGENERATE_WEIGHTS)
    status = jnp.broadcast_to(jnp.maximum(degenerate, embedding.reference.status), errors.shape)
    return vouched(status, errors), status
