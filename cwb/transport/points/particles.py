"""The barycenter of clouds as points of equal mass, by descent on the signed objective.

The objective is the weighted sum of Sinkhorn divergences. Its negative gradient at a point ``z`` is
``Σ w_i E[Y_i | z] - E[Z | z]``. With positive weights a whole step along it cannot overshoot. A
negative weight adds curvature, which peaks where a point lies between two of that response's, and
whole steps then cycle. So each point's step is divided by a bound on its own curvature.

The blur starts wide and falls with every step, which avoids most poor local minima.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cwb.arrays import einsum, matmul
from cwb.backends import map_costly
from cwb.transport.numerics.derivatives import with_derivative
from cwb.transport.numerics.fixed_point import DEFAULT_TOL
from cwb.transport.points import divergences, plans, slicing
from cwb.transport.points.plans import Cloud, Plan

_DECAY, _JITTER = 0.75, 1e-3
_FORGETTING, _MOMENTUM = 0.8, 0.9
# A plan's marginal error, times this, is about how far it moves points, in standard deviations.
_ERROR_LENGTH = 10


class Descent(NamedTuple):
    """The state of the descent.

    Attributes:
        error: By what share of the variance the last step was to lower the objective, or the like
            measure of the plans' errors if that is greater.
    """

    points: Float[Array, "count d"]
    error: Float[Array, ""]
    steps: jax.Array
    epsilon: Float[Array, ""]
    potentials: Float[Array, "n m"]
    pull: Float[Array, "count d"]
    move: Float[Array, "count d"]
    caution: Float[Array, " count"]


def descend(
    start: Float[Array, "count d"],
    responses: Cloud,
    weights: Float[Array, " n"],
    bounds: Float[Array, "2 d"],
    epsilon: Array,
    tol: float,
    max_iterations: int,
) -> Descent:
    """Descend from ``start``. The responses are centred, with a total variance of about 1."""
    plan_tol, pairs = tol**0.5 / _ERROR_LENGTH, len(start) * responses.masses.shape[1]

    def step(state: Descent) -> Descent:
        current = jnp.maximum(_DECAY * state.epsilon, epsilon)
        centre = state.points.mean(axis=0)
        cloud = _even(state.points - centre)
        own = plans.within(cloud, current)

        def plan_to(item: tuple) -> Plan:
            response, weight, potential = item
            solve = functools.partial(plans.solve, cloud, response, current, plan_tol)
            unused = own._replace(potential=potential)
            return jax.lax.cond(weight != 0, solve, lambda _: unused, potential)

        solved = map_costly(plan_to, (responses, weights, state.potentials), pairs)
        pull = einsum("n,nmd->md", weights, solved.images) - own.images
        pull -= pull.mean(axis=0) + centre
        curvature = 1 + matmul(jnp.maximum(-weights, 0), solved.scatter) * 2 / current
        plan_error = matmul(abs(weights), solved.error) / abs(weights).sum()
        # The curvature at a point cannot show a kink that its last move jumped, but the secant can.
        length = (state.move**2).sum(axis=1)
        secant = ((state.pull - pull) * state.move).sum(axis=1) / jnp.where(length > 0, length, 1)
        is_reversed = (pull * state.move).sum(axis=1) < 0
        # Each reversal at least halves the step, as in bisection. The secant alone would let a
        # point jump the same kink for ever.
        halving = jnp.maximum(secant, 2 * state.caution)
        caution = jnp.where(is_reversed, halving, _FORGETTING * state.caution)
        curvature = jnp.maximum(curvature, caution)
        stepped = jnp.clip(state.points + pull / curvature[:, None], *bounds)
        gain = (curvature * ((stepped - state.points) ** 2).sum(axis=1)).mean()
        # Along a kink the curvature is far below its bound, and momentum makes up for that.
        momentum = _MOMENTUM * ~is_reversed * (1 - 1 / curvature)
        points = jnp.clip(stepped + momentum[:, None] * state.move, *bounds)
        error = jnp.maximum(gain, (_ERROR_LENGTH * plan_error) ** 2)
        move, steps = points - state.points, state.steps + 1
        return Descent(points, error, steps, current, solved.potential, pull, move, caution)

    def unfinished(state: Descent) -> jax.Array:
        return ((state.epsilon > epsilon) | (state.error > tol)) & (state.steps < max_iterations)

    # Tied points would move as one until rounding parted them, and rounding would decide how.
    start += _JITTER * start.std(axis=0) * slicing.normal_points(*start.shape)
    used = jnp.where(weights[:, None, None] != 0, responses.points, 0)
    largest, unknown = plans.initial_epsilon(start, used) / _DECAY, jnp.array(jnp.inf, start.dtype)
    history = 0 * responses.masses, 0 * start, 0 * start, 0 * start[:, 0]
    state = Descent(start, unknown, jnp.int32(0), largest, *history)
    state = jax.lax.while_loop(unfinished, step, state)
    # Uneven steps leave the mean a little off, and only a bound has a right to move it.
    is_free = ((state.points > bounds[0]) & (state.points < bounds[1])).all(axis=0)
    points = jnp.clip(state.points - is_free * state.points.mean(axis=0), *bounds)
    error = jnp.where(state.epsilon > epsilon, jnp.maximum(state.error, state.epsilon), state.error)
    return state._replace(points=points, error=error)


def with_plans_held(points: Array, responses: Cloud, weights: Array, epsilon: Array) -> Array:
    """The ``points``, with the derivative of ``Σ w_i E[Y_i | z]`` under unchanged plans.

    An exact plan is constant under a small change, so for positive weights this is the derivative
    but for the blur.
    """
    fixed = jax.lax.stop_gradient((points, responses, epsilon))
    return with_derivative(_change, points, responses.points, weights, *jax.tree.leaves(fixed))


def _change(_: Array, inputs: tuple, changes: tuple) -> Array:
    moving, weights, points, targets, masses, epsilon = inputs
    cloud, responses = _even(points - points.mean(axis=0)), Cloud(targets, masses)
    # Solved anew, since the descent skips a response of no weight, whose weight may still change.
    potentials = map_costly(
        lambda response: plans.solve(cloud, response, epsilon, DEFAULT_TOL).potential,
        responses,
        len(points) * masses.shape[1],
    )

    @jax.checkpoint
    def images(item: tuple) -> Array:
        values, response, potential = item
        return matmul(divergences.shares(cloud.points, response, potential, epsilon), values)

    def weighted(moving: Array, weights: Array) -> Array:
        mean = einsum("n,nmd->md", weights, jax.lax.map(images, (moving, responses, potentials)))
        return mean - mean.mean(axis=0)

    tangents = tuple(
        jnp.zeros_like(value) if change is None else change
        for value, change in zip(inputs[:2], changes, strict=False)
    )
    return jax.jvp(weighted, (moving, weights), tangents)[1]


def _even(points: Float[Array, "count d"]) -> Cloud:
    return Cloud(points, jnp.full(len(points), 1 / len(points), points.dtype))
