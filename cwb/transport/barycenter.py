"""One signed barycenter on a grid: the working grids that it passes through, and its finish.

Most sweeps run on a coarse grid. One sweep on a second, finer set of points then measures the
residual afresh. Only if that fails does the iteration go on to the responses' own grid.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, einsum, matmul, when
from cwb.transport import sinkhorn
from cwb.transport.fixed_point import Solution
from cwb.transport.kernel import safe_log
from cwb.transport.levels import (
    CHECK_SPACING,
    COARSE_SPACING,
    SMALL_PROBLEM,
    Axes,
    Blur,
    Level,
    Responses,
    coarsen,
    prolong,
    restrict,
    shape_of,
)
from cwb.transport.sinkhorn import Problem
from cwb.transport.start import Trail, barycenter_covariance, empty_trail, gaussian_potentials
from cwb.transport.window import PADDING, STRETCH, place_window, tail_points

# Most of the check's residual is ripple between two sets of points, which cancels in the answer:
# the answer's error is about a sixth of it.
_RIPPLE = 3.0


@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that do not depend on masses or weights, in the responses' scaled units.

    Attributes:
        axes: The responses' grid.
        target: The grid of the answer, and ``mask`` its domain.
        open_space: Solve on a window that follows the mass, rather than on the target.
        strict: Hold every plan to the tolerance, and end on the responses' own grid.
    """

    axes: Axes
    target: Axes
    mask: np.ndarray | None
    blur: Blur
    tol: float
    max_iterations: int
    open_space: bool
    strict: bool = False

    @property
    def extent(self) -> np.ndarray:
        """The sides of the larger of the two grids."""
        return np.maximum(*([x[-1] - x[0] for x in axes] for axes in (self.axes, self.target)))

    def level(self, spacing: float | None) -> Level:
        """The working grid whose points are ``spacing`` blurs apart; for ``None``, the finest."""
        step = self.blur.least * (spacing or CHECK_SPACING)
        columns = coarsen(self.axes, step) if spacing else self.axes
        if not self.open_space:
            return Level(coarsen(self.target, step) if spacing else self.target, columns)
        # The window at its widest; `Solver.rows` moves and shrinks it.
        sides = self.extent + 2 * PADDING * self.blur.least
        rows = tuple(np.linspace(0, STRETCH * side, math.ceil(side / step) + 1) for side in sides)
        return Level(rows, columns)

    def levels(self, count: int) -> "Levels":
        """The working grids that are worth their compilation for ``count`` responses."""
        coarse, check, full = map(self.level, (COARSE_SPACING, CHECK_SPACING, None))
        worthwhile = count * full.size > SMALL_PROBLEM and coarse.size < 0.6 * full.size
        if not (worthwhile and isinstance(self.blur.value, float) and self.max_iterations > 4):
            return Levels(None, None, full)
        # A check means something only on points that differ from those that it checks.
        distinct = all(
            len(a) < len(b) or len(a) == len(c)
            for side in range(2)
            for a, b, c in zip(coarse[side], check[side], full[side], strict=True)
        )
        checks = distinct and check.size < 0.7 * full.size and not self.strict
        return Levels(coarse, check if checks else None, full)


class Levels(NamedTuple):
    """The working grids of a solve, of which the first two may be absent."""

    coarse: Level | None
    check: Level | None
    full: Level


class Answer(NamedTuple):
    """A blurred barycenter on the finest rows, and in open space where each point maps to."""

    mass: jax.Array
    log_density: jax.Array
    positions: jax.Array | None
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
            corner, sides = jax.lax.stop_gradient(
                place_window(self.tails, weights, plan.blur.value, plan.extent, focus)
            )
            rows = tuple(corner[k] + sides[k] * (z / z[-1]) for k, z in enumerate(level.rows))
            log_measure = jnp.zeros(shape_of(level.rows))
        else:
            rows = tuple(z - mean[k] for k, z in enumerate(level.rows))
            domain = np.ones(shape_of(plan.target)) if plan.mask is None else plan.mask
            measure = restrict(domain.astype(float), plan.target, level.rows)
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
        return when(~(answer.error <= self.plan.tol) & ~skip, on_full_grid, answer), trail

    def potentials(self, weights: jax.Array, skip: AnyArray) -> Solution:
        """The solution on the responses' own grid. Not differentiable."""
        found, _ = self._begin(weights, skip, self.empty_trail())
        return found if self.levels.coarse is None else self._refine(weights, found, skip)

    def differentiable_answer(self, weights: jax.Array, found: Solution) -> Answer:
        """The answer at ``found``, with its derivative in the weights and the masses."""
        problem = self.problem(self.levels.full, weights)
        log_q, positions = self._sweep(problem, sinkhorn.differentiable(problem, found))
        log_density = problem.log_density(log_q)
        mass = problem.mass(log_density)
        return Answer(mass, log_density, positions, found.error, found.iterations)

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
        tol, limit = plan.tol, plan.max_iterations
        if self.levels.coarse:
            tol, limit = max(0.8 * tol, 1e-5), limit // 2
        start = guess + trail.correction(weights)
        found = sinkhorn.anneal(problem, start, spread, tol, jnp.where(skip, 0, limit))
        return found, trail.extend(weights, found.point - guess, found.error <= tol)

    def _refine(self, weights: jax.Array, found: Solution, skip: AnyArray) -> Solution:
        """Carry the coarse solution to the responses' own grid, and finish there."""
        coarse, _, full = self.levels
        assert coarse is not None
        problem = self.problem(full, weights)
        guess = prolong(found.point, coarse.rows, full.rows)
        start = sinkhorn.unsolved(problem, guess, found.iterations)
        limit = jnp.where(skip, 0, self.plan.max_iterations)
        return sinkhorn.solve(problem, start, self.plan.tol, limit)

    def _check(self, weights: jax.Array, found: Solution) -> Answer:
        """Sweep once on other points. Their errors differ, so a small residual vouches for both."""
        coarse, check, full = self.levels
        assert coarse is not None and check is not None
        problem = self.problem(check, weights)
        potentials = sinkhorn.unsolved(problem, prolong(found.point, coarse.rows, check.rows)).point
        log_q, positions = self._sweep(problem, potentials)
        step, finest = problem.assess(potentials, log_q), self.problem(full, weights)
        log_density = prolong(step.notes, check.rows, full.rows)
        mass = finest.mass(log_density)
        # The answer is interpolated, so the two grids must also agree between their points.
        rival = finest.mass(prolong(found.notes, coarse.rows, full.rows))
        error = jnp.stack([found.error, jnp.abs(mass - rival).sum(), step.error / _RIPPLE]).max()
        return Answer(mass, log_density, positions, error, found.iterations + 1)

    def _answer(self, weights: jax.Array, found: Solution) -> Answer:
        problem = self.problem(self.levels.full, weights)
        positions = self._sweep(problem, found.point)[1] if self.plan.open_space else None
        mass = problem.mass(found.notes)
        return Answer(mass, found.notes, positions, found.error, found.iterations)

    def _sweep(self, problem: Problem, potentials: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """log q, and in open space the weighted map."""
        if not self.plan.open_space:
            return problem.sweep(potentials), None
        log_q, maps = problem.sweep_with_maps(potentials)
        return log_q, einsum("n,n...->...", problem.weights, maps)
