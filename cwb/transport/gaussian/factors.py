"""Factors of covariances, accurate for each variable however widely the units differ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cwb.arrays import AnyArray, matmul
from cwb.transport.numerics.derivatives import with_derivative
from cwb.transport.numerics.jacobi import svd
from cwb.transport.numerics.matrices import invert, sandwich, sylvester, symmetric


class Factor(NamedTuple):
    """A pivoted Cholesky factor: its columns shrink in order, and are zero past the rank."""

    matrix: Float[Array, "d d"]
    inverse: Float[Array, "d d"]  # from the left, on the columns in use

    @property
    def used(self) -> Bool[Array, " d"]:
        return (self.matrix != 0).any(axis=0)

    def lengths(self) -> Float[Array, " d"]:
        """The size of each column, or 1 for an empty one. It has no derivative."""
        return jnp.where(self.used, abs(jax.lax.stop_gradient(self.matrix)).max(axis=0), 1)

    def projector(self) -> Float[Array, "d d"]:
        """The orthogonal projection onto the covariance's support."""
        columns = self.matrix / self.lengths()
        onto = sandwich(columns, invert(matmul(columns.T, columns) + jnp.diag(~self.used)))
        return jnp.where(self.used.all(), jnp.eye(len(onto)), onto)


def deviations(covariances: Float[Array, "... d d"]) -> Float[Array, "... d"]:
    """The standard deviations, as units with no derivative."""
    return jnp.sqrt(abs(jnp.diagonal(jax.lax.stop_gradient(covariances), axis1=-2, axis2=-1)))


def span(sd: Float[Array, "... d"]) -> Float[Array, "..."]:
    """The ratio of the largest of ``sd`` to the least that is not zero."""
    return sd.max(axis=-1) / jnp.where(sd > 0, sd, jnp.inf).min(axis=-1)


def pivoted(covariance: Float[Array, "d d"], unit: AnyArray = 0.0) -> Factor:
    """Eliminate the widest variable first, until only rounding of each one's variance is left.

    A ``unit`` for each variable says that its rounding is that of a larger deviation.
    """
    size, covariance = len(covariance), symmetric(covariance)
    eps = jnp.finfo(covariance.dtype).eps
    rounding = 4 * size * eps * jnp.maximum(deviations(covariance), unit) ** 2

    def eliminate(state: tuple, _: None) -> tuple[tuple, tuple]:
        left, mixing, done = state
        variances = jnp.where(done | (jnp.diag(left) <= rounding), 0, jnp.diag(left))
        pivot = jnp.argmax(variances)
        is_left = variances[pivot] > 0
        sd = jnp.sqrt(jnp.where(is_left, left[pivot, pivot], 1))
        column, row = jnp.where(done | ~is_left, 0, left[pivot] / sd), is_left * mixing[pivot] / sd
        left, mixing = left - jnp.outer(column, column), mixing - jnp.outer(column, row)
        return (left, mixing, done.at[pivot].set(True)), (column, row)

    start = covariance, jnp.eye(size, dtype=covariance.dtype), jnp.zeros(size, bool)
    columns, rows = jax.lax.scan(eliminate, start, length=size)[1]
    return Factor(columns.T, rows)


def procrustes(target: Float[Array, "d d"], source: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The orthogonal ``Q`` that brings the factor ``target @ Q`` nearest to ``source``."""
    first, second = jax.lax.stop_gradient((target, source))
    first, second = abs(first).max(axis=1), abs(second).max(axis=1)
    return _polar(matmul(target.T, source), jnp.maximum(span(first), span(second)))


def _polar(matrix: jax.Array, units: jax.Array) -> jax.Array:
    left, _, right = svd(jax.lax.stop_gradient(matrix), units)
    rough = matmul(left, right.T)
    # A Newton step, since a wide variable magnifies any stretch that rounding left in it.
    turn = rough + matmul(rough, jnp.eye(len(rough)) - matmul(rough.T, rough)) / 2
    return with_derivative(_polar_change, turn, matrix, units)


def _polar_change(turn: jax.Array, inputs: tuple, changes: tuple) -> jax.Array:
    matrix, change = inputs[0], changes[0]
    right_side = change - matmul(matmul(turn, change.T), turn)
    parts = svd(*jax.lax.stop_gradient(inputs))
    return sylvester(matmul(matrix, turn.T), matmul(turn.T, matrix), right_side, *parts)
