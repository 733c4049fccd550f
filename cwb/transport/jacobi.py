"""Eigenvalues and singular values of batches of small matrices, by Jacobi's rotations.

JAX sends these to LAPACK on a CPU, which is slow for thousands of 2 × 2 matrices, and deadlocks
when two large batches share a small thread pool. Rotations are plain array code, and stay accurate
when the variables' units differ widely. Nothing here is differentiable.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Larger matrices go to the library, one at a time.
_LARGEST = 16


def eigh(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Ascending eigenvalues, and eigenvectors as columns, of symmetric matrices."""
    size = matrices.shape[-1]
    if size > _LARGEST:
        return _in_turn(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrices)

    def turn(state: tuple, partner: Any) -> tuple:
        matrices, vectors = state
        diagonal = jnp.diagonal(matrices, axis1=-2, axis2=-1)
        rotate = _rotation(diagonal, matrices[..., np.arange(size), partner], partner)
        turned = rotate(rotate(matrices).mT)
        return (turned + turned.mT) / 2, rotate(vectors)

    state = (matrices + matrices.mT) / 2, jnp.broadcast_to(jnp.eye(size), matrices.shape)
    diagonal, vectors = _sweep(turn, state, 1 if size <= 2 else _sweeps(size))
    values = jnp.diagonal(diagonal, axis1=-2, axis2=-1)
    # Sorted by a permutation matrix, which compiles to far less than a sort and two gathers.
    earlier = np.tri(size, k=-1, dtype=bool)
    own, other = values[..., None], values[..., None, :]
    ranks = ((other < own) | ((other == own) & earlier)).sum(axis=-1)
    order = ranks[..., None] == np.arange(size)
    return (own * order).sum(axis=-2), (vectors[..., None] * order[..., None, :, :]).sum(axis=-2)


def svd(matrices: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """``U``, ``s`` and ``V`` with ``U diag(s) Vᵀ`` the matrix, in no order.

    A column of ``U`` may be zero where ``s`` is.
    """
    size = matrices.shape[-1]
    if size > _LARGEST:
        left, values, right = _in_turn(lambda matrix: tuple(jnp.linalg.svd(matrix)), matrices)
        return left, values, right.mT

    def turn(state: tuple, partner: Any) -> tuple:
        columns, right = state
        inner = (columns * columns[..., partner]).sum(axis=-2)
        rotate = _rotation((columns**2).sum(axis=-2), inner, partner)
        return rotate(columns), rotate(right)

    peak = jnp.abs(matrices).max(axis=(-2, -1), keepdims=True)
    peak = jnp.where(peak > 0, peak, 1)
    state = matrices / peak, jnp.broadcast_to(jnp.eye(size), matrices.shape)
    columns, right = _sweep(turn, state, 3 if size <= 2 else _sweeps(size))
    values = jnp.sqrt((columns**2).sum(axis=-2, keepdims=True))
    present = values > jnp.finfo(values.dtype).eps ** 1.75
    return jnp.where(present, columns / values, 0), (peak * values)[..., 0, :], right


def _sweeps(size: int) -> int:
    """Convergence is quadratic; this many reach rounding in float64."""
    return 6 + size // 3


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
    own = np.arange(diagonal.shape[-1])
    gap = (diagonal - diagonal[..., partner]) / 2
    sign = jnp.where(gap == 0, jnp.sign(partner - own), jnp.sign(gap))
    length = jnp.abs(gap) + jnp.hypot(gap, coupling)
    tangent = jnp.where(length > 0, sign * coupling / length, 0)[..., None, :]
    cosine = 1 / jnp.sqrt(1 + tangent**2)
    return lambda matrices: cosine * (matrices + tangent * matrices[..., partner])


def _in_turn(function: Callable[[jax.Array], Any], matrices: jax.Array) -> Any:
    function = jax.custom_batching.sequential_vmap(function)
    for _ in matrices.shape[:-2]:
        function = jax.vmap(function)
    return function(matrices)
