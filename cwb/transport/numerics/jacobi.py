"""Eigenvalues and singular values of batches of small matrices, by Jacobi's rotations.

JAX sends these to LAPACK on a CPU, which is up to ten times slower for thousands of 2 × 2 matrices.
It can also deadlock: a large batch waits for the threads of the pool that it runs on, so two at
once hang two cores. Two ``jnp.linalg.inv`` of 40,000 5 × 5 matrices in one ``jit`` show it.
Rotations are plain array code, and stay accurate when the variables' units differ widely. Nothing
here is differentiable.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, matmul, namespace

# Larger matrices go to the library, one at a time, unless their variables' units span more.
_LARGEST, _WIDEST_SPAN = 16, 8
# Columns are scaled to this, so that the squares of the thinnest stay in float32's range.
_PEAK = 2.0**50


def eigh(matrices: jax.Array, units: AnyArray = 1.0) -> tuple[jax.Array, jax.Array]:
    """Ascending eigenvalues, and eigenvectors as columns, of symmetric matrices.

    ``units`` is the ratio of the largest variable's unit to the least.
    """
    return _by_size(_rotated_eigh, lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrices, units)


def svd(matrices: jax.Array, units: AnyArray = 1.0) -> tuple[jax.Array, jax.Array, jax.Array]:
    """``U``, ``s`` and ``V`` with ``U diag(s) Vᵀ`` the matrix, in no order.

    The matrices are square or tall. A column of ``U`` may be zero where ``s`` is.
    """

    def library(matrix: jax.Array) -> tuple:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values, right.T

    return _by_size(_rotated_svd, library, matrices, units)


def _by_size(rotated: Callable, library: Callable, matrices: jax.Array, units: AnyArray) -> Any:
    if matrices.shape[-1] <= _LARGEST:
        return rotated(matrices)

    @jax.custom_batching.sequential_vmap
    def function(matrix: jax.Array, graded: jax.Array) -> Any:
        return jax.lax.cond(graded, rotated, library, matrix)

    for _ in matrices.shape[:-2]:
        function = jax.vmap(function, (0, None))  # type: ignore[assignment]
    return function(matrices, jnp.asarray(units > _WIDEST_SPAN))


def _rotated_eigh(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    size = matrices.shape[-1]

    def turn(state: tuple, partner: Any) -> tuple:
        matrices, vectors = state
        diagonal = jnp.diagonal(matrices, axis1=-2, axis2=-1)
        rotate = _rotation(diagonal, matrices[..., np.arange(size), partner], partner)
        turned = rotate(rotate(matrices).mT)
        return (turned + turned.mT) / 2, rotate(vectors)

    state = (matrices + matrices.mT) / 2, jnp.broadcast_to(jnp.eye(size), matrices.shape)
    diagonal, vectors = _sweep(turn, state, 1 if size <= 2 else _sweeps(size))
    values = jnp.diagonal(diagonal, axis1=-2, axis2=-1)
    order = jnp.argsort(values)
    return jnp.sort(values), jnp.take_along_axis(vectors, order[..., None, :], axis=-1)


def _rotated_svd(matrices: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    size = matrices.shape[-1]

    def turn(state: tuple, partner: Any) -> tuple:
        columns, right = state
        inner = (columns * columns[..., partner]).sum(axis=-2)
        rotate = _rotation((columns**2).sum(axis=-2), inner, partner)
        return rotate(columns), rotate(right)

    peak = jnp.abs(matrices).max(axis=(-2, -1), keepdims=True)
    peak = jnp.where(peak > 0, peak, 1)
    identity = jnp.broadcast_to(jnp.eye(size), (*matrices.shape[:-2], size, size))
    state = jax.lax.optimization_barrier(matrices / peak) * _PEAK, identity
    columns, right = _sweep(turn, state, 3 if size <= 2 else _sweeps(size))
    values = jnp.sqrt((columns**2).sum(axis=-2, keepdims=True))
    left = jnp.where(values > 1 / _PEAK, columns / values, 0)
    # What rounding leaves of a dependent column is not orthogonal to the longer ones.
    leaning = (abs(matmul(left.mT, left)) > 0.01) & (values.mT > values)
    left = jnp.where(leaning.any(axis=-2, keepdims=True), 0, left)
    return left, (peak * (values / _PEAK))[..., 0, :], right


def _sweeps(size: int) -> int:
    """Convergence is quadratic; this many reach rounding in float64."""
    return min(6 + size // 3, 12)


def _sweep(turn: Callable[[tuple, Any], tuple], state: tuple, sweeps: int) -> tuple:
    """Let every index meet every other ``sweeps`` times, in the rounds of a tournament."""
    size = state[0].shape[-1]
    if size == 1:
        return state
    if size == 2:
        return jax.lax.fori_loop(0, sweeps, lambda _, state: turn(state, np.array([1, 0])), state)
    partners = (np.arange(size)[:, None] - np.arange(size)) % size
    rounds = np.tile(partners, (sweeps, 1))
    return jax.lax.scan(lambda state, partner: (turn(state, partner), None), state, rounds)[0]


def _rotation(diagonal: jax.Array, coupling: jax.Array, partner: Any) -> Callable[[Any], Any]:
    """The rotation of columns that cancels each index's coupling with its partner."""
    index = np.arange(diagonal.shape[-1])
    # Both indices of a pair read the numbers of the lower one. Rounding can leave their couplings
    # unequal, and between equal eigenvalues that would turn them by different angles.
    xp = namespace(partner)
    low, high = xp.minimum(index, partner), xp.maximum(index, partner)
    gap, coupling = (diagonal[..., low] - diagonal[..., high]) / 2, coupling[..., low]
    sign = jnp.where(gap < 0, -1, 1) * xp.sign(partner - index)
    length = jnp.abs(gap) + jnp.hypot(gap, coupling)
    tangent = jnp.where(length > 0, sign * coupling / length, 0)[..., None, :]
    cosine = 1 / jnp.sqrt(1 + tangent**2)
    return lambda matrices: cosine * (matrices + tangent * matrices[..., partner])
