"""One signed barycenter on a grid: the working grids that it passes through, and its finish.

Most sweeps run on a coarse grid. One sweep on a second, finer set of points then measures the
residual afresh. Only if that fails does the iteration go on to the responses' own grid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, along, apply_along, einsum, indicator, matmul, when
from cwb.result import FOLDED_LIMIT
from cwb.transport import sinkhorn
from cwb.transport.fixed_point import Solution
from cwb.transport.folds import folded_share, hold_at_creases
from cwb.transport.kernel import safe_log
from cwb.transport.levels import (
    Level,
    Responses,
    prolong,
    restrict,
    shape_of,
)
from cwb.transport.nodes import differentiation
from cwb.transport.plan import Plan
from cwb.transport.pushforward import derivatives, gentler_slopes, outside_share, spread
from cwb.transport.sinkhorn import Problem
from cwb.transport.start import Trail, barycenter_covariance, empty_trail, gaussian_potentials
from cwb.transport.window import STRETCH, place_window, tail_points


class Answer(NamedTuple):
    """A barycenter on the target grid, with its diagnostics."""

    mass: jax.Array
    folded: jax.Array
    edge: jax.Array
    error: jax.Array
    iterations: jax.Array


class Barycenters:
    """Barycenters of one batch of responses, for any weights."""

    def __init__(self, plan: Plan, mass: jax.Array) -> None:
        self.plan, self.levels = plan, plan.levels(len(mass))
        stand_ins = [level.columns for level in self.levels if level]
        self.responses = Responses.prepare(mass, plan.axes, stand_ins)
        if plan.open_space:
            fixed = jax.lax.stop_gradient(self.responses.mass)
            self.tails = tail_points(fixed, plan.axes, self.responses.means)

    def mean(self, weights: jax.Array) -> jax.Array:
        """The barycenter's mean, from which the rows are measured."""
        return matmul(weights, self.responses.means)

    def problem(self, level: Level, weights: jax.Array) -> Problem:
        """The problem for ``weights`` on one working grid."""
        plan, mean = self.plan, self.mean(weights)
        if plan.open_space:
            focus = np.array([(x[0] + x[-1]) / 2 for x in plan.target]) - mean
            sides = np.array([z[-1] for z in plan.window])
            corner, stretch = jax.lax.stop_gradient(
                place_window(self.tails, weights, plan.blur.value, sides, focus)
            )
            # Move by whole cells, so that the points stay on the responses' grid.
            first, step = np.array([(x[0], x[1] - x[0]) for x in plan.axes]).T
            corner = first + step * jnp.round((corner + mean - first) / step) - mean
            rows = tuple(corner[k] + stretch[k] / STRETCH * z for k, z in enumerate(level.rows))
            log_measure = jnp.zeros(shape_of(level.rows))
        else:
            rows = tuple(z - mean[k] for k, z in enumerate(level.rows))
            measure = restrict(indicator(plan.mask, shape_of(plan.target)), plan.target, level.rows)
            log_measure = safe_log(measure / measure.max())
        return self.responses.problem(level, rows, log_measure, weights, plan.blur, plan.strict)

    def solve(self, weights: jax.Array, skip: AnyArray, trail: Trail) -> tuple[Answer, Trail]:
        """The barycenter, by the cheapest route that passes its check. Not differentiable."""
        coarse, check, _ = self.levels
        found, trail = self._begin(weights, skip, trail)
        if coarse is None:
            return self._answer(weights, found), trail

        def on_full_grid() -> Answer:
            return self._answer(weights, self._refine(weights, found, skip))

        if check is None:
            return on_full_grid(), trail
        answer = self._check(weights, found)
        found = found._replace(iterations=answer.iterations)
        doubtful = ~(answer.error <= self.plan.tol) | _is_delicate(answer.folded, weights)
        return when(doubtful & ~skip, on_full_grid, answer), trail

    def potentials(self, weights: jax.Array, skip: AnyArray) -> Solution:
        """The solution on the responses' own grid. Not differentiable."""
        found, _ = self._begin(weights, skip, self.empty_trail())
        return found if self.levels.coarse is None else self._refine(weights, found, skip)

    def differentiable_answer(self, weights: jax.Array, found: Solution) -> Answer:
        """The answer at ``found``, with its derivative in the weights and the masses."""
        problem = self.problem(self.levels.full, weights)
        log_q, positions = self._sweep(problem, sinkhorn.differentiable(problem, found))
        finished = self._finish(self.levels.full, weights, problem.log_density(log_q), positions)
        return Answer(*finished, found.error, found.iterations)

    def empty_trail(self) -> Trail:
        """The trail before the first solve."""
        count, first = len(self.responses.means), self.levels.coarse or self.levels.full
        return empty_trail(count, shape_of(first.rows))

    def _begin(self, weights: jax.Array, skip: AnyArray, trail: Trail) -> tuple[Solution, Trail]:
        """Solve on the coarsest grid, from the answer for Gaussians and the last corrections."""
        plan, covariances = self.plan, self.responses.covariances
        problem = self.problem(self.levels.coarse or self.levels.full, weights)
        covariance = barycenter_covariance(covariances, weights, plan.blur.value)
        guess = gaussian_potentials(covariance, covariances, plan.blur.value, problem.rows)
        spread = jnp.trace(covariances, axis1=1, axis2=2).max()
        tol, limit, folds = plan.tol, plan.max_iterations, self._fold_test(problem)
        if self.levels.coarse:
            tol, limit, folds = max(0.8 * tol, 1e-5), limit // 2, None
        start = guess + trail.correction(weights)
        found = sinkhorn.anneal(problem, start, spread, tol, jnp.where(skip, 0, limit), folds)
        return found, trail.extend(weights, found.point - guess, found.error <= tol)

    def _refine(self, weights: jax.Array, found: Solution, skip: AnyArray) -> Solution:
        """Carry the coarse solution to the responses' own grid, and finish there."""
        coarse, _, full = self.levels
        assert coarse is not None
        problem = self.problem(full, weights)
        guess = prolong(found.point, coarse.rows, full.rows)
        start = sinkhorn.unsolved(problem, guess, found.iterations)
        limit = jnp.where(skip, 0, self.plan.max_iterations)
        return sinkhorn.solve(problem, start, self.plan.tol, limit, folds=self._fold_test(problem))

    def _check(self, weights: jax.Array, found: Solution) -> Answer:
        """Sweep once on other points. Their errors differ, so agreement vouches for both grids."""
        coarse, check, _ = self.levels
        assert coarse is not None and check is not None
        problem = self.problem(check, weights)
        potentials = sinkhorn.unsolved(problem, prolong(found.point, coarse.rows, check.rows)).point
        step = problem.assess(potentials, problem.sweep(potentials))
        mass, folded, edge = self._finish(check, weights, step.notes)
        disagreement = jnp.abs(mass - self._finish(coarse, weights, found.notes)[0]).sum()
        # Both mostly show the coarse grid's error; the answer comes from the finer grid.
        error = jnp.maximum(found.error, jnp.maximum(step.error, disagreement) / 2)
        return Answer(mass, folded, edge, error, found.iterations + 1)

    def _answer(self, weights: jax.Array, found: Solution) -> Answer:
        full, positions = self.levels.full, None
        if self.plan.open_space:
            positions = self._sweep(self.problem(full, weights), found.point)[1]
        finished = self._finish(full, weights, found.notes, positions)
        return Answer(*finished, found.error, found.iterations)

    def _sweep(self, problem: Problem, potentials: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """log q, and in open space the weighted map."""
        if not self.plan.open_space:
            return problem.sweep(potentials), None
        log_q, maps = problem.sweep_with_maps(potentials)
        return log_q, einsum("n,n...->...", problem.weights, maps)

    def _finish(
        self,
        level: Level,
        weights: jax.Array,
        log_density: jax.Array,
        positions: jax.Array | None = None,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The masses on the target grid, the share folded, and the share at the edge."""
        plan, ndim = self.plan, len(level.rows)
        if not plan.open_space:
            return self._confined(weights, prolong(log_density, level.rows, plan.target))
        problem = self.problem(level, weights)
        mass, steps = problem.mass(log_density), [z[1] - z[0] for z in problem.rows]
        points, blur = jnp.stack(jnp.meshgrid(*problem.rows, indexing="ij")), plan.blur.value
        if positions is None:
            # Where a coarse grid serves, the log density is smooth enough to differentiate.
            slopes = [
                apply_along(differentiation(len(z)), log_density, k - ndim) / steps[k]
                for k, z in enumerate(level.rows)
            ]
            moves = blur**2 * jnp.stack(slopes)
        else:
            moves = positions - points
        moves = hold_at_creases(mass, log_density, moves, problem.rows, blur)
        positions = points + moves + along(self.mean(weights), 0, ndim + 1)
        laid, edge = spread(mass, positions, blur, plan.target, plan.mask)
        return laid, self._folded(problem, log_density), edge

    def _confined(
        self, weights: jax.Array, log_density: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The blurred answer as it is. Its map, z + blur² ∇ log b, serves the diagnostics."""
        plan, problem = self.plan, self.problem(self.levels.full, weights)
        mass, folded = problem.mass(log_density), self._folded(problem, log_density)
        steps = [axis[1] - axis[0] for axis in plan.target]
        points = np.stack(np.meshgrid(*plan.target, indexing="ij"))
        # The pile in the last cell would otherwise seem to carry its neighbour outside too.
        positions = points + plan.blur.value**2 * gentler_slopes(log_density, steps)
        return mass, folded, outside_share(mass, positions, plan.target, plan.mask)

    def _folded(self, problem: Problem, log_density: jax.Array) -> jax.Array:
        """The share of the mass where z + blur² ∇ log b is not monotone, on evenly spaced rows."""
        plan, reach = self.plan, None
        steps = [z[1] - z[0] for z in (problem.rows if plan.open_space else plan.target)]
        if not plan.open_space:
            # Differences over less than half a blur would mostly magnify rounding.
            reach = [max(1, int(plan.blur.least / step / 2)) for step in steps]
        # The plans' own maps, read at the points alone, would miss a collapse between two of them.
        moves = plan.blur.value**2 * derivatives(log_density, steps, reach)
        identity = np.eye(len(steps)).reshape(len(steps), len(steps), *(1,) * len(steps))
        return folded_share(problem.mass(log_density), derivatives(moves, steps, reach) + identity)

    def _fold_test(self, problem: Problem) -> sinkhorn.FoldTest | None:
        if self.plan.thinned:  # Its weights are positive, and so cannot fold.
            return None
        return lambda log_density: _is_delicate(self._folded(problem, log_density), problem.sizes())


def _is_delicate(folded: jax.Array, weights: jax.Array) -> jax.Array:
    """Whether a barycenter has folded at weights for which accuracy is promised."""
    return (folded > FOLDED_LIMIT) & ~sinkhorn.is_heavy(weights)
