"""Functions of batches of small symmetric matrices."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from cwb.arrays import matmul
from cwb.transport.numerics.derivatives import with_derivative
from cwb.transport.numerics.jacobi import eigh


def symmetric(matrices: jax.Array) -> jax.Array:
    """The symmetric part."""
    return (matrices + matrices.mT) / 2


def compose(values: jax.Array, vectors: jax.Array) -> jax.Array:
    """The matrices with these eigenvalues and eigenvectors."""
    return matmul(vectors * values[..., None, :], vectors.mT)


def sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
    """``outer @ inner @ outerᵀ``."""
    return matmul(matmul(outer, inner), outer.mT)


def root(matrices: jax.Array) -> jax.Array:
    """The symmetric square root, with negative eigenvalues taken as zero."""
    fixed = jax.lax.stop_gradient(matrices)
    if matrices.shape[-1] == 2:
        half = _root_of_two(symmetric(fixed))
    else:
        values, vectors = eigh(fixed)
        half = compose(jnp.sqrt(jnp.maximum(values, 0)), vectors)
    return with_derivative(_root_change, half, matrices)


def _root_of_two(matrices: jax.Array) -> jax.Array:
    """The closed form for 2 × 2, a line through the two eigenvalues, which compiles quickly."""
    a, b, c = matrices[..., :1, :1], matrices[..., :1, 1:], matrices[..., 1:, 1:]
    large = (a + c) / 2 + jnp.hypot((a - c) / 2, b)
    safe = jnp.where(large > 0, large, 1)
    small = a * (c / safe) - b * (b / safe)
    high, low = jnp.sqrt(safe), jnp.sqrt(jnp.maximum(small, 0))
    slope = jnp.where(small >= 0, 1 / (high + low), high / (safe - small))
    return jnp.where(large <= 0, 0, slope * matrices + (low - slope * small) * jnp.eye(2))


def _root_change(half: jax.Array, inputs: tuple, changes: tuple) -> jax.Array:
    # Sylvester's equation, since eigenvectors have no derivative at repeated eigenvalues.
    values, vectors = eigh(jax.lax.stop_gradient(inputs[0]))
    roots = jnp.sqrt(jnp.maximum(values, 0))
    return sylvester(half, half, symmetric(changes[0]), vectors, roots, vectors)


def sylvester(
    before: jax.Array,
    after: jax.Array,
    right_side: jax.Array,
    left: jax.Array,
    values: jax.Array,
    right: jax.Array,
) -> jax.Array:
    """The ``X`` with ``before X + X after = right_side``, differentiable to any order.

    The two matrices share the eigenvalues ``values``, and have the eigenvectors ``left`` and
    ``right``. Those of ``left`` that belong to zero may be missing.
    """
    used = (left != 0).any(axis=-2)
    values = values * used

    def divided(matrix: jax.Array, by: jax.Array) -> jax.Array:
        return matrix * jnp.where(by > 0, 1 / jnp.where(by > 0, by, 1), 0)

    def solve(_: object, side: jax.Array) -> jax.Array:
        side = matmul(side, right)
        inside = matmul(left.mT, side)
        outside = (side - matmul(left, inside)) * ~used.all(axis=-1)[..., None, None]
        inside = divided(inside, values[..., None] + values[..., None, :])
        return matmul(matmul(left, inside) + divided(outside, values[..., None, :]), right.mT)

    return jax.lax.custom_linear_solve(
        lambda x: matmul(before, x) + matmul(x, after), right_side, solve, symmetric=True
    )


def pseudo_inverse(matrices: jax.Array, rtol: float) -> jax.Array:
    """The inverse on the eigenvalues whose size is over ``rtol`` of the largest."""
    values, vectors = eigh(jax.lax.stop_gradient(matrices))
    kept = jnp.abs(values) > rtol * jnp.abs(values).max(axis=-1, keepdims=True)
    inverse = compose(jnp.where(kept, 1 / values, 0), vectors)
    return with_derivative(_pseudo_inverse_change, inverse, matrices)


def _pseudo_inverse_change(inverse: jax.Array, inputs: tuple, changes: tuple) -> jax.Array:
    change = symmetric(changes[0])
    null = jnp.eye(inverse.shape[-1]) - matmul(inverse, inputs[0])
    turn = matmul(matmul(matmul(inverse, inverse), change), null)
    return turn + turn.mT - sandwich(inverse, change)


def least_eigenvalue(matrices: jax.Array) -> jax.Array:
    """The least eigenvalue of the symmetric part, as a diagnostic with no derivative."""
    return eigh(jax.lax.stop_gradient(matrices))[0][..., 0]


def factor(covariances: jax.Array) -> jax.Array:
    """A matrix ``L`` with ``L Lᵀ`` the covariance, accurate whatever the variables' units."""
    variances = jax.lax.stop_gradient(jnp.diagonal(covariances, axis1=-2, axis2=-1))
    sd = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    return sd[..., None] * root(covariances / sd[..., None] / sd[..., None, :])


def inverse_root(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The symmetric root of positive definite matrices, and its inverse."""
    half = root(matrices)
    return half, invert(half)


def invert(matrices: jax.Array) -> jax.Array:
    """The inverse by Gauss-Jordan elimination, which needs no pivoting on a definite matrix."""
    size = matrices.shape[-1]
    if size == 2:  # the closed form compiles quickly
        a, b, c = matrices[..., :1, :1], matrices[..., :1, 1:], matrices[..., 1:, 1:]
        return jnp.where(jnp.eye(2, dtype=bool), matrices[..., ::-1, ::-1], -b) / (a * c - b * b)

    def eliminate(k: jax.Array, system: jax.Array) -> jax.Array:
        row = system[..., k, None, :] / system[..., k, k, None, None]
        return jnp.where(jnp.arange(size)[:, None] == k, row, system - system[..., k, None] * row)

    system = jnp.concatenate([matrices, jnp.broadcast_to(jnp.eye(size), matrices.shape)], axis=-1)
    return jax.lax.fori_loop(0, size, eliminate, system)[..., size:]


def definite_determinant(matrix: Sequence[Sequence[jax.Array]]) -> jax.Array:
    """The determinant of a symmetric matrix of fields where that is positive definite, else 0."""
    pivot, *first_row = matrix[0]
    if not first_row:
        return jnp.maximum(pivot, 0)
    safe = jnp.where(pivot > 0, pivot, 1)
    complement = [
        [entry - row[0] * above / safe for entry, above in zip(row[1:], first_row, strict=True)]
        for row in matrix[1:]
    ]
    return jnp.maximum(pivot, 0) * definite_determinant(complement)
