"""Derivatives of a fixed point, whichever way it was found."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from cwb.arrays import AnyArray
from cwb.transport.numerics.derivatives import with_derivative

# How far the true residual may exceed GMRES's own estimate, by rounding.
_SLACK = 100


def implicit(
    update: Callable[[jax.Array], jax.Array], point: jax.Array, unit: AnyArray = 1.0
) -> jax.Array:
    """``point``, a fixed point of ``update``, made differentiable in what ``update`` closes over.

    The derivative solves one linear system, so its memory does not depend on how the point was
    found. Entries are multiplied by ``unit`` for that solve, to weigh them by how much they matter.
    """
    traced = jax.make_jaxpr(update)(point)
    program = traced.jaxpr

    def updated(point: jax.Array, *closed_over: jax.Array) -> jax.Array:
        return jaxpr_as_fun(ClosedJaxpr(program, closed_over))(point)[0]

    def rule(point: jax.Array, inputs: tuple, changes: tuple) -> jax.Array:
        (unit, *closed_over), changes = inputs, changes[1:]
        moving = {k: change for k, change in enumerate(changes) if change is not None}

        def moved(values: dict[int, jax.Array]) -> jax.Array:
            return updated(point, *(values.get(k, fixed) for k, fixed in enumerate(closed_over)))

        _, push = jax.jvp(moved, ({k: closed_over[k] for k in moving},), (moving,))
        _, operator = jax.linearize(lambda x: x - updated(x, *closed_over), point)
        return _solve(operator, push, unit)

    return with_derivative(rule, point, jax.lax.stop_gradient(unit), *traced.consts)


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
