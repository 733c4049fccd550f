"""Entropic plans between two clouds of points, at a blur so small that they are nearly exact.

Both clouds are centred and have a total variance of about 1. A plan is held as its potential on the
target. The kernel is built around that potential, so a sweep of Sinkhorn's is two products with a
matrix, a tenth of the cost of one in logarithms. Nothing here is differentiable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from ott.geometry.pointcloud import PointCloud

from cwb.arrays import AnyArray, matmul
from cwb.transport.numerics.fixed_point import Step, iterate
from cwb.transport.points import clouds

# What is added to a mass, and how far a logarithm may move, so that no sum underflows.
_LEAST_MASS, _REACH = 1e-12, 30.0
_SWEEPS_PER_KERNEL, _MOST_KERNELS = 200, 60
# Each stage of ε-scaling multiplies ε by this.
_DECAY = 0.5


class Cloud(NamedTuple):
    """Points with positive masses that sum to 1."""

    points: Float[Array, "m d"]
    masses: Float[Array, " m"]

    @classmethod
    def of(cls, points: Array, masses: Array) -> "Cloud":
        """The cloud of points that may have padding."""
        return cls(clouds.without_padding(points, masses), masses + _LEAST_MASS)

    def marginal_error(self, log_ratio: Float[Array, " m"]) -> Float[Array, ""]:
        """A marginal's error in L1. Outlying mass counts for more, since it costs more to move."""
        leverage = (1 + (self.points**2).sum(axis=1)) / 2
        return (self.masses * leverage * abs(jnp.expm1(log_ratio))).sum()


class Plan(NamedTuple):
    """A plan whose marginal on the source is exact.

    Attributes:
        error: The error of its marginal on the target.
        images: The mean of the target, given each point of the source.
        scatter: The total variance about each of those means.
    """

    potential: Float[Array, " target"]
    error: Float[Array, ""]
    sweeps: jax.Array
    images: Float[Array, "source d"]
    scatter: Float[Array, " source"]


def costs(source: Float[Array, "m d"], target: Float[Array, "k d"]) -> Float[Array, "m k"]:
    """The squared distances."""
    with jax.default_matmul_precision("highest"):
        return jnp.asarray(PointCloud(source, target).cost_matrix)


def initial_epsilon(*points: Float[Array, "... d"]) -> Float[Array, ""]:
    """Where ε-scaling starts: so large that the kernel links even the farthest of the points."""
    return jnp.stack([(each**2).sum(axis=-1).max() for each in points]).max() / 8


def solve(
    source: Cloud, target: Cloud, epsilon: AnyArray, tol: AnyArray, guess: Array | None = None
) -> Plan:
    """The plan at ``epsilon``, by ε-scaling: each plan at a larger ε starts the next.

    A good ``guess`` at the potential spares the larger ε. Sweeps mend only errors of a few ε, so
    if the first kernel does not converge from the guess, ε-scaling starts from the top.
    """
    largest = initial_epsilon(source.points, target.points)

    def stage(state: tuple) -> tuple:
        plan, _, current, kernels = state
        solved = _balance(source, target, plan.potential, current, tol)
        is_poor_guess = (guess is not None) & (kernels == 0) & (solved.error > tol)
        following = jnp.maximum(jnp.where(is_poor_guess, largest, _DECAY * current), epsilon)
        return solved._replace(sweeps=plan.sweeps + solved.sweeps), current, following, kernels + 1

    def unfinished(state: tuple) -> jax.Array:
        plan, reached, _, kernels = state
        return ((reached > epsilon) | (plan.error > tol)) & (kernels < _MOST_KERNELS)

    unknown = jnp.array(jnp.inf, source.points.dtype)
    first, potential = (largest, 0 * target.masses) if guess is None else (0 * largest, guess)
    blank = Plan(potential, unknown, jnp.int32(0), source.points, source.masses)
    start = blank, unknown, jnp.maximum(first, epsilon), 0
    plan, reached, *_ = jax.lax.while_loop(unfinished, stage, start)
    return plan._replace(error=jnp.where(reached > epsilon, jnp.maximum(plan.error, 1), plan.error))


def _balance(
    source: Cloud, target: Cloud, potential: Array, epsilon: AnyArray, tol: AnyArray
) -> Plan:
    """Improve a ``potential`` on one kernel, until its error is ``tol`` or the sweeps run out."""
    logits = (potential - costs(source.points, target.points)) / epsilon
    logits -= logits.max(axis=1, keepdims=True)
    peaks = logits.max(axis=0)
    kernel = jnp.exp(logits - peaks)  # with a 1 in every row and column

    def balanced(columns: Array) -> Array:
        rows = -jnp.log(matmul(kernel, target.masses * jnp.exp(columns))).clip(-_REACH, _REACH)
        return -jnp.log(matmul(source.masses * jnp.exp(rows), kernel)).clip(-_REACH, _REACH)

    def sweep(columns: Array) -> Step:
        columns = columns.clip(-_REACH, _REACH)
        image = balanced(columns)
        residual = (image - columns) * jnp.sqrt(target.masses)
        return Step(image, target.marginal_error(columns - image), residual, columns)

    solved = iterate(sweep, balanced(peaks), tol, _SWEEPS_PER_KERNEL)
    potential += epsilon * (solved.auxiliary - peaks)
    moments = _conditional(kernel, solved.auxiliary, target)
    return Plan(
        potential - matmul(target.masses, potential), solved.error, solved.iterations, *moments
    )


def within(cloud: Cloud, epsilon: AnyArray) -> Plan:
    """The plan from a cloud to itself. Its symmetry halves the error at each sweep, at any ε."""
    apart = jnp.where(jnp.eye(len(cloud.masses), dtype=bool), 0, costs(cloud.points, cloud.points))
    kernel = jnp.exp(-jnp.maximum(apart, 0) / epsilon)

    def sweep(logs: Array, _: None) -> tuple[Array, Array]:
        balanced = -jnp.log(matmul(kernel, cloud.masses * jnp.exp(logs)))
        return (logs + balanced) / 2, cloud.marginal_error(logs - balanced)

    sweeps = jnp.finfo(kernel.dtype).nmant // 2 + 4
    logs, errors = jax.lax.scan(sweep, 0 * cloud.masses, length=sweeps)
    return Plan(epsilon * logs, errors[-1], jnp.int32(sweeps), *_conditional(kernel, logs, cloud))


def _conditional(kernel: Array, columns: Array, target: Cloud) -> tuple[Array, Array]:
    """A plan's images and scatter."""
    squares = (target.points**2).sum(axis=1, keepdims=True)
    powers = jnp.hstack([target.points, squares, jnp.ones_like(squares)])
    sums = matmul(kernel, (target.masses * jnp.exp(columns))[:, None] * powers)
    images, second = sums[:, :-2] / sums[:, -1:], sums[:, -2] / sums[:, -1]
    return images, jnp.maximum(second - (images**2).sum(axis=1), 0)
