"""A fixed-point iteration with Anderson's acceleration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, matmul
from cwb.backends import materialised, unless_needless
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


class _State(NamedTuple):
    best: Solution
    point: jax.Array
    accepted: jax.Array  # the last point that was not taken back,
    error: jax.Array  # its error,
    image: jax.Array  # where a plain step from it lands,
    residual: jax.Array  # and its residual
    image_changes: jax.Array  # (memory, size), a ring
    residual_changes: jax.Array
    gram: jax.Array  # their inner products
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
) -> Solution:
    """Iterate until the error is at most ``tol``, or has made no progress in ``patience`` steps.

    Each point is the mix of the last few images whose residual is least. If it makes the error
    jump, the history is cleared, and the next point lies on the plain step from the last good one,
    at half the distance each time.

    That method stalls where the point must drift far at a constant residual, as in a deep fold, so
    at each stall it alternates with heavy-ball momentum.

    ``correction(point, step, stalls)`` improves each step but the last, which is never taken.
    """
    shape, step = start.shape, jax.jit(step)  # so that it is traced once
    depth = max(1, min(_MEMORY, _HISTORY_BUDGET // (2 * start.size)))

    def unfinished(state: _State) -> jax.Array:
        best = state.best
        return (best.error > tol) & (best.iterations < max_iterations) & (state.idle < patience)

    def advance(state: _State) -> _State:
        point = materialised(lambda flat: flat.reshape(shape), state.point)
        now = step(point)
        best = jax.tree.map(
            lambda new, old: jnp.where(now.error < state.best.error, new, old),
            Solution(point, now.error, now.auxiliary, state.best.iterations),
            state.best,
        )._replace(iterations=state.best.iterations + 1)
        state = state._replace(best=best)
        if correction is None:
            return moved(state, now)
        return unless_needless(
            ~unfinished(state), lambda old: moved(old, correction(point, now, old.stalls)), state
        )

    def moved(state: _State, now: Step) -> _State:
        image, residual = materialised(lambda a, b: (a.ravel(), b.ravel()), now.image, now.residual)
        is_accepted = now.error < _BLOW_UP * state.error

        def if_accepted(new: AnyArray, old: AnyArray) -> jax.Array:
            return jnp.where(is_accepted, new, old)

        slot, usable = (state.age - 1) % depth, is_accepted & (jnp.arange(depth) < state.age)
        image_changes = state.image_changes.at[slot].set(if_accepted(image - state.image, 0))
        residual_changes = state.residual_changes.at[slot].set(
            if_accepted(residual - state.residual, 0)
        )
        # Only one row is new, and the product of so flat a matrix with itself is slow.
        row = matmul(residual_changes, residual_changes[slot])
        gram = state.gram.at[slot].set(row).at[:, slot].set(row)
        momentum = -_MOMENTUM * (usable & (jnp.arange(depth) == slot))
        best_mix = _least_squares(gram, residual_changes, residual, usable)
        mix = jnp.where(state.stalls % 2, momentum, best_mix)
        backtracked = (state.accepted + jnp.where(state.age > 1, state.image, state.point)) / 2
        idle = jnp.where(now.error < _PROGRESS * state.milestone, 0, state.idle + 1)
        return _State(
            state.best,
            if_accepted(image - sum(mix[k] * image_changes[k] for k in range(depth)), backtracked),
            if_accepted(state.point, state.accepted),
            if_accepted(now.error, state.error),
            if_accepted(image, state.image),
            if_accepted(residual, state.residual),
            image_changes,
            residual_changes,
            gram,
            if_accepted(state.age + 1, 0),
            jnp.where(idle == 0, now.error, state.milestone),
            idle,
            state.stalls + ((idle > 0) & (idle % _STALL == 0)),
        )

    zero = jnp.zeros((), jnp.int32)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, start))
    flat, ring = start.ravel(), jnp.zeros((depth, start.size), start.dtype)
    unknown = blank.error + jnp.inf
    best = Solution(start, unknown, blank.auxiliary, zero)
    history = ring, ring, jnp.zeros((depth, depth), start.dtype), zero
    state = _State(best, flat, flat, unknown, flat, ring[0], *history, unknown, zero, zero)
    return jax.lax.while_loop(unfinished, advance, state).best


def _least_squares(
    gram: jax.Array, changes: jax.Array, residual: jax.Array, usable: jax.Array
) -> jax.Array:
    """The mix of the ``usable`` changes that is nearest to ``residual``, with a slight ridge."""
    gram = jnp.where(usable & usable[:, None], gram, 0)
    ridge = 1e-5 * jnp.diag(gram) + 1e-7 * (residual**2).sum() + jnp.finfo(gram.dtype).tiny
    right = jnp.where(usable, matmul(changes, residual), 0)
    return (invert(gram + jnp.diag(ridge + ~usable)) * right).sum(axis=1)
