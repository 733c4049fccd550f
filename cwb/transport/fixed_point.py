"""Fixed points: a safeguarded accelerated iteration, and derivatives of its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, matmul

MEMORY = 6
# The two histories together may hold this many numbers; larger problems remember fewer steps.
_HISTORY_BUDGET = 2**27
_BLOW_UP = 3.0
_PATIENCE = 40
_LEAST_RATE = 0.15
_LEAST_DAMPING = 1 / 16


class Step(NamedTuple):
    """One evaluation of a map: its image, and what it learned on the way."""

    image: jax.Array
    error: jax.Array
    importance: jax.Array  # weights of the residual's entries in the least squares
    notes: Any  # returned with the answer


class Solution(NamedTuple):
    """The point with the least error that an iteration met."""

    point: jax.Array
    error: jax.Array
    notes: Any
    iterations: jax.Array


class _State(NamedTuple):
    best: Solution
    point: jax.Array
    targets: jax.Array  # the last damped steps' end points ...
    residuals: jax.Array  # ... and residuals, in a ring
    age: jax.Array  # steps since the last restart
    damping: jax.Array
    record: jax.Array  # the least error since the last restart
    stalled: jax.Array


def iterate(
    step: Callable[[jax.Array], Step],
    start: Solution,
    tol: AnyArray,
    max_iterations: AnyArray,
    ceiling: AnyArray = jnp.inf,
) -> Solution:
    """Iterate ``step`` from ``start.point`` until its error is at most ``tol``.

    Anderson acceleration proposes each point. When the error jumps or stalls, the iteration
    returns to its best point and forgets its history; when that recurs, it shortens its steps.
    Nothing runs if ``start.error`` is small enough already, and ``start.iterations`` counts
    towards the limit. It gives up if the error passes ``ceiling``, which sinks with every step.
    """
    depth = max(2, min(MEMORY, _HISTORY_BUDGET // (2 * start.point.size)))
    history = jnp.zeros((depth, start.point.size), start.point.dtype)

    def unfinished(state: _State) -> jax.Array:
        error, steps = state.best.error, state.best.iterations - start.iterations
        slow = (steps > 0) & (jnp.log(error) > jnp.log(ceiling) - _LEAST_RATE * steps)
        return (error > tol) & (state.best.iterations < max_iterations) & ~slow

    def advance(state: _State) -> _State:
        now = step(state.point)
        error = jnp.where(jnp.isnan(now.error), jnp.inf, now.error)
        first = state.best.iterations == start.iterations
        best = jax.tree.map(
            lambda new, old: jnp.where(first | (error < state.best.error), new, old),
            Solution(state.point, error, now.notes, state.best.iterations),
            state.best,
        )._replace(iterations=state.best.iterations + 1)

        residual = (now.image - state.point).ravel()
        target = state.point.ravel() + state.damping * residual
        slot = state.age % depth
        targets = state.targets.at[slot].set(target)
        residuals = state.residuals.at[slot].set(residual)
        importance = jnp.broadcast_to(now.importance, state.point.shape).ravel()
        proposal = _extrapolate(targets, residuals, importance, state.age)

        stalled = jnp.where(error < 0.95 * state.record, 0, state.stalled + 1)
        failed = ~(error < _BLOW_UP * state.record) | (stalled * state.damping > _PATIENCE)
        damping = jnp.where(failed, jnp.maximum(0.7 * state.damping, _LEAST_DAMPING), state.damping)
        return _State(
            best,
            jnp.where(failed, best.point, proposal.reshape(state.point.shape)),
            targets,
            residuals,
            jnp.where(failed, 0, state.age + 1),
            damping,
            jnp.where(failed, jnp.inf, jnp.where(stalled == 0, error, state.record)),
            jnp.where(failed, 0, stalled),
        )

    one, zero = jnp.ones((), start.point.dtype), jnp.zeros((), jnp.int32)
    state = _State(start, start.point, history, history, zero, one, one * jnp.inf, zero)
    return jax.lax.while_loop(unfinished, advance, state).best


def _extrapolate(
    targets: jax.Array, residuals: jax.Array, importance: jax.Array, age: jax.Array
) -> jax.Array:
    """Anderson's step: the mix of past targets whose mixed residual is least."""
    depth = len(targets)
    slot = age % depth
    usable = (jnp.arange(depth) <= age) & (jnp.arange(depth) != slot)
    changes = jnp.where(usable[:, None], residuals[slot] - residuals, 0)
    scaled = changes.at[slot].set(residuals[slot]) * importance
    gram = matmul(scaled, scaled.T)
    system = jnp.where(usable & usable[:, None], gram, 0)
    ridge = 1e-5 * jnp.diag(system) + 1e-7 * gram[slot, slot] + jnp.finfo(gram.dtype).tiny
    mix = _solve_small(system + jnp.diag(ridge + ~usable), jnp.where(usable, gram[slot], 0))
    steps = jnp.where(usable[:, None], mix[:, None] * (targets - targets[slot]), 0)
    return targets[slot] + steps.sum(axis=0)


def _solve_small(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination; a positive definite matrix needs no pivoting."""

    def eliminate(k: jax.Array, system: jax.Array) -> jax.Array:
        row = system[k] / system[k, k]
        return (system - system[:, k, None] * row).at[k].set(row)

    return jax.lax.fori_loop(0, len(right), eliminate, jnp.column_stack([matrix, right]))[:, -1]


def implicit(
    update: Callable[[jax.Array], jax.Array], point: jax.Array, unit: AnyArray = 1.0
) -> jax.Array:
    """``point``, a fixed point of ``update``, made differentiable in what ``update`` closes over.

    The derivative solves one linear system, so its memory does not depend on how the point was
    found. Entries are multiplied by ``unit`` for that solve, to weigh them by how much they matter.
    """
    tol = 1e-8 if point.dtype == jnp.float64 else 1e-4

    def gmres(operator: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
        # Solved at unit size: JAX's GMRES treats vectors shorter than the rounding unit as zero.
        size = jnp.maximum(jnp.abs(right).max(), jnp.finfo(right.dtype).tiny)
        with jax.default_matmul_precision("highest"):
            answer, _ = jax.scipy.sparse.linalg.gmres(
                operator, right / size, tol=tol, restart=30, maxiter=30, solve_method="incremental"
            )
        return answer * size

    def solve_tangent(operator: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
        def weighed(vector: jax.Array) -> jax.Array:
            return unit * operator(vector / unit)

        return jax.lax.custom_linear_solve(weighed, unit * right, gmres, gmres) / unit

    return jax.lax.custom_root(lambda x: x - update(x), point, lambda _, x: x, solve_tangent)
