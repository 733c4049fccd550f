"""Sinkhorn's iteration for signed barycenters and for pairs.

Plan i is ``exp(g_i(z)) ω(z) K_i(z, y) u_i(y)``, where ω is the measure of the points z and u_i
gives the plan the marginal a_i. `Problem.sweep` is the iteration. `Problem.corrected` adds our
preconditioner to it, and `solve` accelerates that. Transport between two distributions is the case
n = 1, w = 0, with ω the other marginal.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, along, einsum, matmul
from cwb.backends import cached_batch_size, materialised
from cwb.transport.grid.interpolation import cubic_spline
from cwb.transport.grid.kernel import GaussianKernel, largest
from cwb.transport.grid.moments import marginals
from cwb.transport.grid.splines import Splines, step_for_linear_maps
from cwb.transport.numerics.fixed_point import Solution, Step, iterate
from cwb.transport.numerics.implicit import implicit

# The preconditioner's splines per axis, by the number of axes.
_SPLINES = {1: 48, 2: 11, 3: 5}
# The sweep does the rest of Newton's step.
_NEWTON_SHARE = 0.6
# Plain sweeps are worth their cost while each leaves at most this share of the error.
_QUICK = 0.85

# A field on the points z for each plan, such as its potential g_i.
PerPlan = Float[Array, " n *z"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """An entropic transport problem.

    Attributes:
        geometry: The kernel, with ott's ``apply_lse_kernel`` for a batch of potentials.
        log_mass: The logarithms of the responses a_i.
        shifts: Each response's mean among the points y. Centring on it changes no plan,
            and spares the iteration from moving the mass there.
        log_measure: The logarithm of the measure ω.
        weights: The w_i.
        shares: How much each plan's error counts. They sum to 1.
        gaussian_maps: The maps that Gaussians would have, or ``None`` for an unknown cost.
    """

    geometry: Any
    log_mass: Float[Array, " n *y"]
    shifts: Float[Array, "n d"]
    log_measure: Float[Array, "*z"]
    weights: Float[Array, " n"]
    shares: Float[Array, " n"]
    gaussian_maps: Float[AnyArray, "n d d"]

    @property
    def point_axes(self) -> tuple[int, ...]:
        """The axes of an array that run over points."""
        return tuple(range(-self.log_measure.ndim, 0))

    def log_product(self, geometry: Any, exponents: jax.Array, axis: int) -> jax.Array:
        """``log(K exp(h))`` for ``axis`` 1, and ``log(Kᵀ exp(h))`` for 0."""
        eps, count = geometry.epsilon, len(exponents)
        shape = self.log_measure.shape if axis == 1 else self.log_mass.shape[1:]
        given, zero = eps * exponents.reshape(count, -1), jnp.zeros((count, math.prod(shape)))
        f, g = (zero, given) if axis == 1 else (given, zero)
        return geometry.apply_lse_kernel(f, g, eps, axis=axis)[0].reshape(count, *shape) / eps

    def sweep(self, potentials: PerPlan) -> tuple[PerPlan, PerPlan]:
        """One Sinkhorn iteration, in logarithms: log q, and the next potentials.

        These are the Bregman projections of Peyré (2015), with which Fan and Müller (2021,
        Section 3) find their entropic estimator. With ``v_i = exp(g_i)``,

            u_i = a_i / Kᵀ(ω v_i),    q_i = K u_i,    b = Π q_i^w_i,    v_i ← b / q_i.
        """

        def project(geometry: Any, log_a: jax.Array, g: PerPlan) -> PerPlan:
            log_u = log_a - self.log_product(geometry, g + self.log_measure, 0)
            return self.log_product(geometry, log_u, 1)

        log_q = self._in_groups(project, potentials)
        log_b = self.weighted_sum(log_q)
        return log_q, log_b - log_q

    def barycentric_projections(
        self, potentials: PerPlan, y_axes: tuple
    ) -> tuple[jax.Array, jax.Array]:
        """log q, and each plan's centred barycentric projection E[y | z] as ``(n, d, *z)``."""

        def both(geometry: Any, log_a: jax.Array, g: PerPlan) -> tuple[jax.Array, jax.Array]:
            log_u = log_a - self.log_product(geometry, g + self.log_measure, 0)
            # The derivative of a log-sum-exp is a mean. Unit tangents keep the sums in range.
            reach = jnp.stack([jnp.abs(y).max() for y in y_axes]).max()
            log_q, mean = jax.linearize(lambda h: self.log_product(geometry, h, 1), log_u)
            points = jnp.stack(jnp.meshgrid(*y_axes, indexing="ij")) / reach
            means = jax.lax.map(lambda y: mean(jnp.broadcast_to(y, log_u.shape)), points)
            return log_q, reach * jnp.moveaxis(means, 0, 1)

        log_q, means = self._in_groups(both, potentials)
        return log_q, means - self.shifts.reshape(*self.shifts.shape, *(1,) * len(y_axes))

    def weighted_sum(self, fields: jax.Array) -> jax.Array:
        """``Σ w_i fields_i``. Of log q, it is the log density that all plans should share."""
        return einsum("n,n...->...", self.weights, fields)

    def mass(self, log_q: PerPlan) -> jax.Array:
        """The normalised masses of the points z."""
        return jax.nn.softmax(self.weighted_sum(log_q) + self.log_measure, axis=None)

    def error(self, potentials: PerPlan, log_q: PerPlan) -> jax.Array:
        """The mean L1 distance of the plans' marginals from their common one."""

        def gaps(g: PerPlan, log_q: PerPlan, mass: jax.Array) -> jax.Array:
            return jnp.abs(mass - jnp.exp(g + log_q + self.log_measure)).reshape(len(g), -1)

        return matmul(self.shares, materialised(gaps, potentials, log_q, self.mass(log_q))).sum()

    def step(self, potentials: PerPlan) -> Step:
        """A damped sweep. The auxiliary value is log q."""
        log_q, swept = self.sweep(potentials)
        # Negative weights make plain steps overshoot, by up to half the sum of their sizes.
        move = 3 / jnp.maximum(jnp.abs(self.weights).sum(), 3) * (swept - potentials)
        return Step(potentials + move, self.error(potentials, log_q), move, log_q)

    def corrected(self, potentials: PerPlan, step: Step, stalls: jax.Array) -> Step:
        """A `step` with Newton's correction of its smooth part."""
        _, error, move, log_q = step
        mass, plans = self.mass(log_q), jnp.exp(potentials + log_q + self.log_measure)
        # Far from the solution b may lie anywhere, but the marginals stay near the responses.
        mean_marginal = jnp.where(
            self.weights.any(), einsum("n,n...->...", self.shares, plans), mass
        )
        if self.gaussian_maps is not None:
            # A stall shows that Newton's model does not hold, as in a fold.
            step_size = _NEWTON_SHARE * 0.3 ** stalls.astype(move.dtype)
            move += self._newton_step(mean_marginal, mean_marginal - plans, step_size)
        means = matmul(move.reshape(len(move), -1), mean_marginal.ravel())
        move -= along(means, 0, move.ndim)
        move -= self.weighted_sum(move)
        # A weight of mass^0.35, not the usual root, keeps acceleration from wrecking the tails.
        weight = along(jnp.sqrt(self.shares), 0, move.ndim) * mean_marginal**0.35
        return Step(potentials + move, error, weight * move, log_q)

    def _newton_step(self, mass: jax.Array, excess: jax.Array, step_size: jax.Array) -> jax.Array:
        """A sweep moves mass about one blur, so alone it is slow on whatever is smoother."""
        z_axes, blur = self.geometry.z_axes, jnp.sqrt(self.geometry.epsilon / 2)
        count, margins = _SPLINES.get(mass.ndim, 3), marginals(mass, mass.ndim)
        bases = [_basis(z / blur, m, count) for z, m in zip(z_axes, margins, strict=True)]
        splines = Splines(tuple(bases))
        # Where the mass is thin a step would overshoot, so the model has more there, and much more
        # while the plans disagree.
        counted = along(self.shares, 0, excess.ndim) * jnp.abs(excess)
        floor = (0.01 + 0.3 * counted.sum()) * mass.max()
        density = mass + largest(counted, 0) / self.shares.max() + floor
        right = splines.integrate(excess)
        step = step_for_linear_maps(splines, density, self.gaussian_maps, self.weights, right)
        return splines.evaluate(step_size * step)

    def _in_groups(self, function: Callable[..., Any], potentials: PerPlan) -> Any:
        """``function(geometry, log a, g)``, for a few responses at a time."""

        def apply(group: tuple[jax.Array, ...]) -> Any:
            shifts, log_mass, potentials = group
            return function(self.geometry.shifted(shifts), log_mass, potentials)

        points = max(self.log_mass[0].size, self.log_measure.size)
        blocks = points
        if isinstance(self.geometry, GaussianKernel):
            sides = zip(self.geometry.z_axes, self.geometry.tilings, strict=True)
            blocks = max(math.ceil(len(z) / tiles.z_block) for z, tiles in sides)
        count, arrays = len(potentials), (self.shifts, self.log_mass, potentials)
        groups = math.ceil(count / cached_batch_size(points * blocks))
        if groups == 1:
            return materialised(apply, arrays)
        # Equal groups need no padding, which would copy the arrays.
        groups = next((k for k in range(groups, 2 * groups) if count % k == 0), groups)
        if count % groups:
            arrays = jax.tree.map(lambda a: a[np.arange(count + -count % groups) % count], arrays)
        grouped = jax.tree.map(lambda a: a.reshape(groups, -1, *a.shape[1:]), arrays)
        results = jax.lax.map(apply, grouped)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def solve(problem: Problem, guess: PerPlan, tol: AnyArray, max_iterations: AnyArray) -> Solution:
    """Iterate to the potentials g, which have no derivative. The auxiliary value is log q."""
    problem, guess = jax.lax.stop_gradient((problem, guess))
    start = guess - problem.weighted_sum(guess)
    return iterate(problem.step, start, tol, max_iterations, correction=problem.corrected)


def relax(problem: Problem, guess: PerPlan, tol: AnyArray, max_iterations: AnyArray) -> Solution:
    """Plain sweeps while they make quick progress, as they do on errors no wider than the blur."""

    def unfinished(state: tuple[Solution, jax.Array]) -> jax.Array:
        last, error_before = state
        is_quick = last.error <= _QUICK * error_before
        return (last.error > tol) & is_quick & (last.iterations < max_iterations)

    def advance(state: tuple[Solution, jax.Array]) -> tuple[Solution, jax.Array]:
        last, step = state[0], problem.step(state[0].point)
        return Solution(step.image, step.error, step.auxiliary, last.iterations + 1), last.error

    unknown = jnp.full((), jnp.inf, guess.dtype)
    start = Solution(guess - problem.weighted_sum(guess), unknown, guess, jnp.int32(0))
    return jax.lax.while_loop(unfinished, advance, (start, unknown))[0]


def differentiable(problem: Problem, found: Solution) -> jax.Array:
    """The potentials of ``found``, with their derivative in whatever ``problem`` is built from."""
    mass = jax.lax.stop_gradient(problem.mass(found.auxiliary))

    def update(potentials: PerPlan) -> jax.Array:
        _, image = problem.sweep(potentials)
        # A constant added to a potential changes nothing. Pinning it makes the root unique.
        return image - (mass * (image - found.point)).sum(axis=problem.point_axes, keepdims=True)

    return implicit(update, found.point, jnp.sqrt(mass + 1e-10 * mass.max()))


def log_q_at(problem: Problem, found: Solution, differentiated: bool) -> jax.Array:
    """log q at ``found``. Only its derivative takes another sweep."""
    return problem.sweep(differentiable(problem, found))[0] if differentiated else found.auxiliary


def error_shares(weights: jax.Array, differentiated: bool) -> jax.Array:
    """How much each plan's error counts. A response with no weight still has a derivative."""
    shares = abs(weights) / abs(weights).sum()
    return (shares + 1 / len(shares)) / 2 if differentiated else shares


def _basis(points: jax.Array, margin: jax.Array, count: int) -> jax.Array:
    """Splines over the whole line that crowd where ``margin`` is, and their forward differences."""
    deviations = points - matmul(margin, points)
    squeezed = deviations / jnp.sqrt(deviations**2 + 9.0 * (matmul(margin, deviations**2) + 1))
    count = min(count, len(points))
    values = cubic_spline(squeezed[:, None] * (count - 1) / 2 + (count - 1) / 2 - np.arange(count))
    values /= values.sum(axis=1, keepdims=True)
    slopes = jnp.diff(values, axis=0) / jnp.diff(points)[:, None]
    return jnp.stack([values, jnp.pad(slopes, [(0, 1), (0, 0)])])
