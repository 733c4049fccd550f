"""Fixed points: a safeguarded accelerated iteration, and derivatives of its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, in_memory

MEMORY = 6
# The two histories together may hold this many numbers; larger problems remember fewer steps.
_HISTORY_BUDGET = 2**27
_BLOW_UP = 3.0
_PATIENCE = 40
_QUICK = 20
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


class _History(NamedTuple):
    """What Anderson's method remembers. A target is where a plain damped step would land."""

    target: jax.Array
    residual: jax.Array
    target_changes: jax.Array  # (depth, size), a ring
    residual_changes: jax.Array
    gram: jax.Array
    age: jax.Array  # steps since it was last cleared


class _State(NamedTuple):
    best: Solution
    point: jax.Array
    history: _History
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

    def unfinished(state: _State) -> jax.Array:
        error, steps = state.best.error, state.best.iterations - start.iterations
        slow = (steps > 0) & (jnp.log(error) > jnp.log(ceiling) - _LEAST_RATE * steps)
        # The slower the progress, the more the residual understates the error: aim lower.
        aim = tol * jnp.clip(_QUICK / jnp.maximum(state.best.iterations, 1), 0.2, 1)
        done = (error <= aim) | ((error <= tol) & (state.stalled >= 4))
        return ~done & (state.best.iterations < max_iterations) & ~slow

    def advance(state: _State) -> _State:
        now = step(state.point)
        error = jnp.where(jnp.isnan(now.error), jnp.inf, now.error)
        first = state.best.iterations == start.iterations
        best = jax.tree.map(
            lambda new, old: jnp.where(first | (error < state.best.error), new, old),
            Solution(state.point, error, now.notes, state.best.iterations),
            state.best,
        )._replace(iterations=state.best.iterations + 1)

        stalled = jnp.where(error < 0.95 * state.record, 0, state.stalled + 1)
        failed = ~(error < _BLOW_UP * state.record) | (stalled * state.damping > _PATIENCE)
        move = now.image - state.point
        target, residual = state.point + state.damping * move, now.importance * move
        flat = in_memory(lambda *arrays: [array.ravel() for array in arrays], target, residual)
        proposal, history = _extrapolate(state.history, flat[0], flat[1], failed)
        proposal = in_memory(lambda vector: vector.reshape(move.shape), proposal)
        return _State(
            best,
            jnp.where(failed, best.point, proposal),
            history,
            jnp.where(failed, jnp.maximum(0.7 * state.damping, _LEAST_DAMPING), state.damping),
            jnp.where(failed, jnp.inf, jnp.where(stalled == 0, error, state.record)),
            jnp.where(failed, 0, stalled),
        )

    size, one, zero = start.point.size, jnp.ones((), start.point.dtype), jnp.zeros((), jnp.int32)
    depth = max(1, min(MEMORY, _HISTORY_BUDGET // (2 * size)))
    last, ring = jnp.zeros(size, one.dtype), jnp.zeros((depth, size), one.dtype)
    history = _History(last, last, ring, ring, jnp.zeros((depth, depth), one.dtype), zero)
    state = _State(start, start.point, history, one, one * jnp.inf, zero)
    return jax.lax.while_loop(unfinished, advance, state).best


def _extrapolate(
    history: _History, target: jax.Array, residual: jax.Array, clear: jax.Array
) -> tuple[jax.Array, _History]:
    """Anderson's step: the mix of past targets whose mixed residual is least."""
    depth = len(history.gram)
    slot, usable = (history.age - 1) % depth, jnp.arange(depth) < history.age

    def remember(ring: jax.Array, change: jax.Array) -> jax.Array:
        change = jnp.where(clear | (history.age == 0), 0, change)
        return jax.lax.dynamic_update_index_in_dim(ring, change, slot, 0)

    target_changes = remember(history.target_changes, target - history.target)
    residual_changes = remember(history.residual_changes, residual - history.residual)
    overlaps = (residual_changes * (residual - history.residual)).sum(axis=1)
    gram = history.gram.at[slot].set(overlaps).at[:, slot].set(overlaps)
    system = jnp.where(usable & usable[:, None], gram, 0)
    ridge = 1e-5 * jnp.diag(system) + 1e-7 * (residual**2).sum() + jnp.finfo(gram.dtype).tiny
    right = jnp.where(usable, (residual_changes * residual).sum(axis=1), 0)
    mix = _solve_small(system + jnp.diag(ridge + ~usable), right)
    proposal = target - sum(mix[k] * target_changes[k] for k in range(depth))
    age = jnp.where(clear, 0, history.age + 1)
    return proposal, _History(target, residual, target_changes, residual_changes, gram, age)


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
