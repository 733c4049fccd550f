"""The entropic plan between two densities: its dual value, its cost and its map."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import along
from cwb.solvers import DEFAULT_MAX_ITERATIONS, DEFAULT_TOL
from cwb.transport import sinkhorn
from cwb.transport.fixed_point import Solution
from cwb.transport.kernel import log_apply
from cwb.transport.levels import (
    COARSE_SPACING,
    Blur,
    Level,
    Responses,
    coarsen,
    prolong,
    shape_of,
)
from cwb.transport.sinkhorn import Problem
from cwb.transport.start import gaussian_potentials


def tolerance() -> float:
    """The bound on a plan's residual. Float64 is asked for when digits matter, so it gets more."""
    return 1e-6 if jnp.result_type(float) == jnp.float64 else DEFAULT_TOL


class Pair:
    """The plan from ``source`` to ``target``, masses on ``level.rows`` and ``level.columns``.

    The columns' origin lies at ``offset`` from the rows', which keeps distant grids accurate.
    """

    def __init__(
        self, source: jax.Array, target: jax.Array, level: Level, offset: np.ndarray, blur: Blur
    ) -> None:
        coarse = Level(*(coarsen(axes, COARSE_SPACING * blur.least) for axes in level))
        # Mass moves a blur at a time, so a wide one needs too few sweeps to repay a second grid.
        narrow = blur.least < max(map(np.ptp, level.rows)) / 4
        worthwhile = narrow and level.size > 4000 and coarse.size < 0.4 * level.size
        self.levels, self.blur = [coarse, level] if worthwhile else [level], blur
        self.source = Responses.prepare(source[None], level.rows, [v.rows for v in self.levels])
        self.target = Responses.prepare(
            target[None], level.columns, [v.columns for v in self.levels]
        )
        self.target_mean = self.target.means[0] + offset
        self.problem = self._problem(level)
        self.solution = self._solve()

    def _problem(self, level: Level) -> Problem:
        rows = tuple(z - self.source.means[0, k] for k, z in enumerate(level.rows))
        log_measure = self.source.log_masses[shape_of(level.rows)][0]
        return self.target.problem(level, rows, log_measure, None, self.blur)

    def _solve(self) -> Solution:
        first, last = jax.lax.stop_gradient((self._problem(self.levels[0]), self.problem))
        source, target = self.source.covariances[0], self.target.covariances
        guess = gaussian_potentials(source, target, self.blur.value, first.rows)
        spread = jnp.maximum(jnp.trace(source), jnp.trace(target[0]))
        if len(self.levels) == 1:
            return sinkhorn.anneal(first, guess, spread, tolerance(), DEFAULT_MAX_ITERATIONS)
        found = sinkhorn.anneal(first, guess, spread, tolerance() / 2, DEFAULT_MAX_ITERATIONS // 2)
        guess = prolong(found.point, self.levels[0].rows, self.levels[1].rows)
        start = sinkhorn.unsolved(last, guess, found.iterations)
        return sinkhorn.solve(last, start, tolerance(), DEFAULT_MAX_ITERATIONS)

    def dual_value(self) -> jax.Array:
        """The plan's cost plus ε times its divergence from the independent plan."""
        fixed = jax.lax.stop_gradient(self.problem)

        def potentials(geometry: Any, log_mass: jax.Array, g: jax.Array) -> tuple:
            f = -log_apply(geometry, g + fixed.log_measure, 0)
            return -log_apply(geometry, f + log_mass, 1), f

        g, f = fixed.in_groups(potentials, self.solution.point)
        # At the optimum the value is linear in the masses, with the potentials as its gradient.
        centred = fixed.epsilon * ((self.source.mass * g).sum() + (self.target.mass * f).sum())
        return centred + self._cost_of_shift()

    def cost(self) -> jax.Array:
        """The mean squared length of the plan."""
        ndim, source, target = len(self.problem.rows), self.source.mass[0], self.target.mass[0]
        total = self._cost_of_shift()
        for k, mean in enumerate(self._centred_map()):
            z, y = along(self.problem.rows[k], k, ndim), along(self.problem.columns[k], k, ndim)
            total += (source * z * (z - 2 * mean)).sum() + (target * y**2).sum()
        return total

    def map(self) -> jax.Array:
        """The mean of y given z, ``(d, *rows)``."""
        centred = self._centred_map()
        return centred + along(self.target_mean, 0, centred.ndim)

    def _centred_map(self) -> jax.Array:
        potentials = sinkhorn.differentiable(self.problem, self.solution)
        return self.problem.sweep_with_maps(potentials)[1][0]

    def _cost_of_shift(self) -> jax.Array:
        """What centring took out of the cost. The second term is zero, but not its derivative."""
        shift = self.source.means[0] - self.target_mean
        ndim, drift = len(shift), jnp.zeros(())
        for k, (z, y) in enumerate(zip(self.problem.rows, self.problem.columns, strict=True)):
            gap = (self.source.mass * along(z, k, ndim)).sum()
            drift += shift[k] * (gap - (self.target.mass * along(y, k, ndim)).sum())
        return (shift**2).sum() + 2 * drift
