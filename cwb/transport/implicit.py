"""Derivatives of a fixed point, whichever way it was found."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray

# How far the true residual may exceed GMRES's own estimate, by rounding.
_SLACK = 100


def implicit(
    update: Callable[[jax.Array], jax.Array], point: jax.Array, unit: AnyArray = 1.0
) -> jax.Array:
    """``point``, a fixed point of ``update``, made differentiable in what ``update`` closes over.

    The derivative solves one linear system, so its memory does not depend on how the point was
    found. Entries are multiplied by ``unit`` for that solve, to weigh them by how much they matter.
    """
    solve = functools.partial(_solve, unit=unit)
    return jax.lax.custom_root(lambda x: x - update(x), point, lambda _, x: x, solve)


def linearised(
    update: Callable[[jax.Array], jax.Array], point: jax.Array, unit: AnyArray = 1.0
) -> jax.Array:
    """`implicit` to first order, as a Newton step of length zero.

    It is for use inside a derivative rule. There JAX drops `implicit`'s own rule when it
    linearises a loop, but it keeps a linear solve.
    """
    residual, operator = jax.linearize(lambda x: x - update(x), point)
    return point - _solve(operator, residual - jax.lax.stop_gradient(residual), unit)


def _solve(
    operator: Callable[[jax.Array], jax.Array], right: jax.Array, unit: AnyArray
) -> jax.Array:
    tol = 1e-8 if right.dtype == jnp.float64 else 1e-4

    def gmres(operator: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
        # Solved at unit size: JAX's GMRES treats vectors shorter than the rounding unit as zero.
        size = jnp.maximum(jnp.abs(right).max(), jnp.finfo(right.dtype).tiny)
        with jax.default_matmul_precision("highest"):
            answer, _ = jax.scipy.sparse.linalg.gmres(
                operator, right / size, tol=tol, restart=30, maxiter=30, solve_method="incremental"
            )
            miss = jnp.linalg.norm(operator(answer) - right / size)
        # GMRES reports no failure, and a wrong derivative must not pass for a number.
        solved = miss <= _SLACK * tol * jnp.linalg.norm(right / size)
        return jnp.where(solved, answer * size, jnp.nan)

    def weighed(vector: jax.Array) -> jax.Array:
        return unit * operator(vector / unit)

    return jax.lax.custom_linear_solve(weighed, unit * right, gmres, gmres) / unit
