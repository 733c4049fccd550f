"""A fixed-point iteration with Anderson's acceleration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, matmul
from cwb.backends import materialised, on_accelerator, only_if, update_blocks
from cwb.transport.numerics.matrices import invert

DEFAULT_TOL = 2.5e-4
DEFAULT_MAX_ITERATIONS = 3000

_MEMORY = 5
# The two histories together may hold this many numbers; larger problems remember fewer steps.
_HISTORY_BUDGET = 2**27
# A step that multiplies the error by this much is taken back.
_BLOW_UP = 3.0
# The iteration has stalled when the error has not fallen by this factor in so many steps.
_PROGRESS, _STALL = 0.8, 20
_MOMENTUM = 0.95


class Step(NamedTuple):
    """One evaluation of a map."""

    image: jax.Array
    error: jax.Array
    residual: jax.Array  # zero at a fixed point; Anderson's method minimises its squares
    auxiliary: Any  # returned with the answer


class Solution(NamedTuple):
    """The point with the least error that an iteration met."""

    point: jax.Array
    error: jax.Array
    auxiliary: Any
    iterations: jax.Array


class _History(NamedTuple):
    """The last point that was not taken back, where its plain step lands, and its residual."""

    accepted: jax.Array
    image: jax.Array
    residual: jax.Array
    image_changes: jax.Array  # (memory, size), a ring
    residual_changes: jax.Array


class _State(NamedTuple):
    best: Solution
    point: jax.Array
    history: _History
    error: jax.Array  # that of the accepted point
    gram: jax.Array  # the inner products of the residual's changes
    age: jax.Array  # the steps since the ring was cleared
    milestone: jax.Array  # the error when progress was last made,
    idle: jax.Array  # and the steps since then
    stalls: jax.Array


def iterate(
    step: Callable[[jax.Array], Step],
    start: jax.Array,
    tol: AnyArray,
    max_iterations: AnyArray,
    patience: int = 400,
    correction: Callable[[jax.Array, Step, jax.Array], Step] | None = None,
    used: AnyArray = None,
) -> Solution:
    """Iterate until the error is at most ``tol``, or has made no progress in ``patience`` steps.

    Each point is the mix of the last few images whose residual is least. If it makes the error
    jump, the history is cleared, and the next point lies on the plain step from the last good one,
    at half the distance each time.

    That method stalls where the point must drift far at a constant residual, as in a deep fold, so
    at each stall it alternates with heavy-ball momentum.

    ``correction(point, step, stalls)`` improves each step but the last, which is never taken. If
    the point's first axis runs over blocks, all but the first ``used`` of them may be skipped.
    """
    shape, step = start.shape, jax.jit(step)  # so that it is traced once
    depth = max(1, min(_MEMORY, _HISTORY_BUDGET // (2 * start.size)))
    flat = start.reshape(-1) if used is None else start.reshape(len(start), -1)

    def each_block(function: Callable[..., tuple], state: Any, inputs: Any) -> tuple:
        return (
            function(state, inputs)
            if used is None
            else update_blocks(function, state, inputs, used)
        )

    def unfinished(state: _State) -> jax.Array:
        best = state.best
        # A start whose error is NaN has no point to go back to.
        is_open = (best.error > tol) & ((best.error < jnp.inf) | (best.iterations == 0))
        return is_open & (best.iterations < max_iterations) & (state.idle < patience)

    def advance(state: _State) -> _State:
        point = materialised(lambda flat: flat.reshape(shape), state.point)
        now = step(point)
        best = jax.tree.map(
            lambda new, old: jnp.where(now.error < state.best.error, new, old),
            Solution(state.point, now.error, now.auxiliary, state.best.iterations),
            state.best,
        )._replace(iterations=state.best.iterations + 1)
        state = state._replace(best=best)
        if correction is None:
            return moved(state, now)

        def corrected(old: _State) -> _State:
            return moved(old, correction(point, now, old.stalls))

        return (
            corrected(state) if on_accelerator() else only_if(unfinished(state), corrected, state)
        )

    def moved(state: _State, now: Step) -> _State:
        is_accepted = now.error < _BLOW_UP * state.error
        slot, usable = (state.age - 1) % depth, is_accepted & (jnp.arange(depth) < state.age)

        def if_accepted(new: AnyArray, old: AnyArray) -> jax.Array:
            return jnp.where(is_accepted, new, old)

        def remember(old: _History, new: tuple) -> tuple[_History, tuple]:
            _, image, residual = new
            images = old.image_changes.at[slot].set(if_accepted(image - old.image, 0))
            changes = old.residual_changes.at[slot].set(if_accepted(residual - old.residual, 0))
            # Only one row is new, and the product of so flat a matrix with itself is slow.
            sums = matmul(changes, changes[slot]), matmul(changes, residual), (residual**2).sum()
            accepted, image, residual = map(if_accepted, new, old[:3])
            return _History(accepted, image, residual, images, changes), sums

        new = materialised(
            lambda *both: [each.reshape(flat.shape) for each in both], now.image, now.residual
        )
        history, (row, right, squares) = each_block(remember, state.history, (state.point, *new))
        gram = state.gram.at[slot].set(row).at[:, slot].set(row)
        momentum = -_MOMENTUM * (usable & (jnp.arange(depth) == slot))
        mix = jnp.where(state.stalls % 2, momentum, _least_squares(gram, right, squares, usable))

        def following(point: jax.Array, last: _History) -> tuple[jax.Array, tuple]:
            mixed = last.image - sum(mix[k] * last.image_changes[k] for k in range(depth))
            backtracked = (last.accepted + jnp.where(state.age > 1, last.image, point)) / 2
            return if_accepted(mixed, backtracked), ()

        idle = jnp.where(now.error < _PROGRESS * state.milestone, 0, state.idle + 1)
        return _State(
            state.best,
            each_block(following, state.point, history)[0],
            history,
            if_accepted(now.error, state.error),
            gram,
            if_accepted(state.age + 1, 0),
            jnp.where(idle == 0, now.error, state.milestone),
            idle,
            state.stalls + ((idle > 0) & (idle % _STALL == 0)),
        )

    zero, blank = (
        jnp.zeros((), jnp.int32),
        jax.tree.map(jnp.zeros_like, jax.eval_shape(step, start)),
    )
    ring, unknown = (
        jnp.zeros((*flat.shape[:-1], depth, flat.shape[-1]), start.dtype),
        blank.error + jnp.inf,
    )
    best, gram = (
        Solution(flat, unknown, blank.auxiliary, zero),
        jnp.zeros((depth, depth), start.dtype),
    )
    history = _History(flat, flat, jnp.zeros_like(flat), ring, ring)
    state = _State(best, flat, history, unknown, gram, zero, unknown, zero, zero)
    best = jax.lax.while_loop(unfinished, advance, state).best
    return best._replace(point=best.point.reshape(shape))


def _least_squares(
    gram: jax.Array, right: jax.Array, squares: jax.Array, usable: jax.Array
) -> jax.Array:
    """The mix of the ``usable`` changes that is nearest to the residual, with a slight ridge."""
    gram = jnp.where(usable & usable[:, None], gram, 0)
    ridge = 1e-5 * jnp.diag(gram) + 1e-7 * squares + jnp.finfo(gram.dtype).tiny
    return (invert(gram + jnp.diag(ridge + ~usable)) * jnp.where(usable, right, 0)).sum(axis=1)
