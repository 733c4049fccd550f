"""A safeguarded, accelerated fixed-point iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, in_memory, matmul

_MEMORY = 6
# The two histories together may hold this many numbers; larger problems remember fewer steps.
_HISTORY_BUDGET = 2**27
# An accelerated step that multiplies the error by this much is taken back.
_BLOW_UP = 3.0
# Steps without progress after which the other kind of acceleration has its turn.
_PATIENCE = 25
_PROGRESS = 0.8
# Steps without a new best after which rounding, or the problem, is taken to allow no better.
_HOPELESS = 400
_MOMENTUM = 0.95
# Nats per step by which the ceiling on the error sinks.
_LEAST_RATE = 0.15
# A solve of more steps than this is slow, and aims below its tolerance.
_QUICK = 20
# Where the residual says little of the error, the aim is this share of the tolerance, and is given
# up after this many steps without a new best.
_DELICATE_AIM = 0.01
_DELICATE_PATIENCE = 80


class Step(NamedTuple):
    """One evaluation of a map: its image, and what it learned on the way."""

    image: jax.Array
    error: jax.Array
    importance: jax.Array  # weights of the residual's entries in the least squares
    notes: Any  # returned with the answer
    delicate: AnyArray = np.False_  # whether a small residual can hide a large error here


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
    last_error: jax.Array
    record: jax.Array  # the error when progress was last made
    stalled: jax.Array  # the steps since then
    idle: jax.Array  # the steps since the best error last fell by a tenth
    mark: jax.Array  # the error at that time
    turn: jax.Array  # even for Anderson's method, odd for momentum
    delicate: jax.Array  # whether any step so far was


def iterate(
    step: Callable[[jax.Array], Step],
    start: Solution,
    tol: AnyArray,
    max_iterations: AnyArray,
    *,
    damping: AnyArray = 1.0,
    ceiling: AnyArray = jnp.inf,
) -> Solution:
    """Iterate ``step`` from ``start.point`` until its error is at most ``tol``.

    Anderson's method proposes each point, and a proposal that makes the error jump is replaced by
    a plain damped step. That method stalls when the point must drift far at a constant residual,
    so it then takes turns with momentum, and the steps get shorter with each round.

    ``start.iterations`` counts towards the limit. The iteration gives up if the error is above
    ``ceiling``, which sinks with every step, or has stopped falling.
    """

    def unfinished(state: _State) -> jax.Array:
        error, count = state.best.error, state.best.iterations
        steps = count - start.iterations
        slow = (steps > 0) & (jnp.log(error) > jnp.log(ceiling) - _LEAST_RATE * steps)
        # The slower the progress, the more the residual understates the error.
        aim = tol * jnp.clip(_QUICK / jnp.maximum(count, 1), 0.2, 1)
        aim = jnp.where(state.delicate, _DELICATE_AIM * tol, aim)
        stuck = jnp.where(state.delicate, state.idle >= _DELICATE_PATIENCE, state.stalled >= 8)
        done = (error <= aim) | ((error <= tol) & stuck)
        return ~done & ~slow & (state.idle < _HOPELESS) & (count < max_iterations)

    def advance(state: _State) -> _State:
        now = step(state.point)
        error = jnp.where(jnp.isnan(now.error), jnp.inf, now.error)
        first = state.best.iterations == start.iterations
        best = jax.tree.map(
            lambda new, old: jnp.where(first | (error < state.best.error), new, old),
            Solution(state.point, error, now.notes, state.best.iterations),
            state.best,
        )._replace(iterations=state.best.iterations + 1)

        accelerated = state.history.age > 1
        rejected = ~(error < jnp.where(accelerated, _BLOW_UP * state.last_error, jnp.inf))
        stalled = jnp.where(error < _PROGRESS * state.record, 0, state.stalled + 1)
        switch = stalled > _PATIENCE
        turn, gained = state.turn + switch, error < 0.9 * state.mark

        move = now.image - state.point
        length = damping * jnp.maximum(0.8 ** (turn // 2), 0.3)
        target, residual = in_memory(
            lambda *arrays: [array.ravel() for array in arrays],
            state.point + length.astype(move.dtype) * move,
            now.importance * move,
        )
        proposal, history = _extrapolate(state.history, target, residual, rejected, turn % 2 == 1)
        proposal = in_memory(lambda vector: vector.reshape(move.shape), proposal)
        return _State(
            best,
            jnp.where(rejected & ~accelerated, best.point, proposal),
            history,
            error,
            jnp.where((stalled == 0) | switch, error, state.record),
            jnp.where(switch, 0, stalled),
            jnp.where(gained, 0, state.idle + 1),
            jnp.where(gained, error, state.mark),
            turn,
            state.delicate | now.delicate,
        )

    size, dtype, zero = start.point.size, start.point.dtype, jnp.zeros((), jnp.int32)
    depth = max(1, min(_MEMORY, _HISTORY_BUDGET // (2 * size)))
    last, ring = jnp.zeros(size, dtype), jnp.zeros((depth, size), dtype)
    history = _History(last, last, ring, ring, jnp.zeros((depth, depth), dtype), zero)
    unknown = jnp.full((), jnp.inf, dtype)
    state = _State(
        start, start.point, history, unknown, unknown, zero, zero, unknown, zero, jnp.array(False)
    )
    return jax.lax.while_loop(unfinished, advance, state).best


def _extrapolate(
    history: _History, target: jax.Array, residual: jax.Array, rejected: jax.Array, coast: jax.Array
) -> tuple[jax.Array, _History]:
    """The next point: the mix of past targets with the least residual, or a step with momentum."""
    depth = len(history.gram)
    slot, usable = (history.age - 1) % depth, jnp.arange(depth) < history.age

    def remember(ring: jax.Array, change: jax.Array) -> jax.Array:
        change = jnp.where(rejected | (history.age == 0), 0, change)
        return jax.lax.dynamic_update_index_in_dim(ring, change, slot, 0)

    target_changes = remember(history.target_changes, target - history.target)
    residual_changes = remember(history.residual_changes, residual - history.residual)
    overlaps, right = matmul(jnp.stack([residual - history.residual, residual]), residual_changes.T)
    gram = history.gram.at[slot].set(overlaps).at[:, slot].set(overlaps)
    system = jnp.where(usable & usable[:, None], gram, 0)
    ridge = 1e-5 * jnp.diag(system) + 1e-7 * (residual**2).sum() + jnp.finfo(gram.dtype).tiny
    mix = _solve_small(system + jnp.diag(ridge + ~usable), jnp.where(usable, right, 0))
    mix = jnp.where(coast, -_MOMENTUM * (jnp.arange(depth) == slot), mix)

    proposal = target - sum(mix[k] * target_changes[k] for k in range(depth))
    age = jnp.where(rejected, 0, history.age + 1)
    remembered = _History(target, residual, target_changes, residual_changes, gram, age)
    return jnp.where(rejected, history.target, proposal), remembered


def _solve_small(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination; a positive definite matrix needs no pivoting."""

    def eliminate(k: jax.Array, system: jax.Array) -> jax.Array:
        row = system[k] / system[k, k]
        return (system - system[:, k, None] * row).at[k].set(row)

    return jax.lax.fori_loop(0, len(right), eliminate, jnp.column_stack([matrix, right]))[:, -1]
