"""Sinkhorn's iteration for signed barycenters and for pairs, on one working grid.

Plan i is ``exp(g_i(z)) ω(z) K_i(z, y) u_i(y)``, where ω is the measure of the points z and u_i
gives the plan the marginal a_i. A sweep finds ``q_i = K_i u_i`` and sets
``g_i = Σ_j w_j log q_j - log q_i``. For a barycenter that sum is the log density of the answer. For
a pair the weights are absent, so the sum is zero and the plan's other marginal is ω itself.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, along, in_memory, when
from cwb.transport.fixed_point import Solution, Step, iterate
from cwb.transport.implicit import implicit
from cwb.transport.kernel import SeparableKernel, Tiling, log_apply

# Responses are swept in groups whose temporaries hold about this many numbers.
_GROUP_SIZE = 2**22
_POOL = 3
# Past this sum of absolute weights the residual stops growing with them: float32 could not follow.
_HEAVIEST = 7.0
_COOLING = 4.0
_STAGE_ITERATIONS = 60

# Tells from a log density whether a fold calls for a closer solve.
FoldTest = Callable[[jax.Array], jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A transport problem on one working grid.

    Attributes:
        log_mass: The responses, ``(n, *columns)``.
        log_measure: The measure ω, ``(*rows,)``.
        weights: ``(n,)`` for a barycenter, ``None`` for a pair.
        rows: Per axis, the coordinates of z, from the mean of their side.
        columns: Per axis, the coordinates of y.
        shifts: ``(n, d)``: each response's mean in those coordinates. Centring on it changes no
            plan, and spares the iteration from moving the mass there.
        epsilon: The regularisation.
        geometry: An ott geometry to use in place of the Gaussian kernel.
        tilings: The Gaussian kernel's blocks.
        strict: Hold every plan to the tolerance, whatever its weight.
    """

    log_mass: jax.Array
    log_measure: jax.Array
    weights: jax.Array | None
    rows: tuple[AnyArray, ...]
    columns: tuple[AnyArray, ...]
    shifts: jax.Array
    epsilon: AnyArray = None
    geometry: Any = None
    tilings: tuple[Tiling, ...] = dataclasses.field(default=(), metadata={"static": True})
    strict: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def cells(self) -> tuple[int, ...]:
        """The axes of an array that run over points."""
        return tuple(range(-self.log_measure.ndim, 0))

    def in_groups(self, function: Callable[..., Any], potentials: jax.Array) -> Any:
        """Apply ``function(geometry, log_mass, potentials)`` to a few responses at a time."""

        def apply(group: tuple[jax.Array, ...]) -> Any:
            geometry = self.geometry
            if geometry is None:
                geometry = SeparableKernel(
                    self.rows, self.columns, self.epsilon, self.tilings, group[0]
                )
            return function(geometry, *group[1:])

        count, arrays = len(potentials), (self.shifts, self.log_mass, potentials)
        size = _group_size(count, _GROUP_SIZE // self._temporaries())
        if size == count:
            return apply(arrays)
        if count % size:
            arrays = jax.tree.map(lambda a: a[np.arange(count + -count % size) % count], arrays)
        results = jax.lax.map(
            apply, jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), arrays)
        )
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)

    def sweep(self, potentials: jax.Array) -> jax.Array:
        """log q for the potentials g."""

        def log_q(geometry: Any, log_mass: jax.Array, potentials: jax.Array) -> jax.Array:
            return log_apply(geometry, self._log_u(geometry, log_mass, potentials), 1)

        return in_memory(lambda g: self.in_groups(log_q, g), potentials)

    def sweep_with_maps(self, potentials: jax.Array) -> tuple[jax.Array, jax.Array]:
        """log q, and each plan's centred mean of y given z as ``(n, d, *rows)``."""
        ndim = len(self.columns)

        def both(geometry: Any, log_mass: jax.Array, potentials: jax.Array) -> tuple:
            log_u = self._log_u(geometry, log_mass, potentials)
            # The derivative of a log-sum-exp is a mean. Unit tangents keep the sums in range.
            reach = jnp.stack([jnp.abs(y).max() for y in self.columns]).max()
            log_q, mean = jax.linearize(lambda h: log_apply(geometry, h, 1), log_u)
            points = jnp.stack(jnp.meshgrid(*self.columns, indexing="ij")) / reach
            means = jax.lax.map(lambda y: mean(jnp.broadcast_to(y, log_u.shape)), points)
            return log_q, reach * jnp.moveaxis(means, 0, 1)

        log_q, means = self.in_groups(both, potentials)
        return log_q, means - self.shifts.reshape(*self.shifts.shape, *(1,) * ndim)

    def log_density(self, log_q: jax.Array) -> jax.Array:
        """The log density, against ω, that all plans should share."""
        if self.weights is None:
            return jnp.zeros_like(log_q[0])
        return (along(self.weights, 0, log_q.ndim) * log_q).sum(axis=0)

    def mass(self, log_density: jax.Array) -> jax.Array:
        """The normalised masses of the points z."""
        return jax.nn.softmax(log_density + self.log_measure, axis=None)

    def assess(self, potentials: jax.Array, log_q: jax.Array) -> Step:
        """The step that ``log_q`` implies, the L1 error of the marginals, and the log density."""
        log_density = self.log_density(log_q)
        mass = self.mass(log_density)
        marginals = jnp.exp(potentials + log_q + self.log_measure)
        errors, sizes = _l1_norms(marginals - mass), self.sizes()
        error = (sizes * errors).sum() * jnp.minimum(1, _HEAVIEST / sizes.sum())
        if self.strict:
            error, sizes = jnp.maximum(error, errors.max()), sizes + 1 / len(sizes)
        # Less than the usual root of the mass, so that acceleration does not wreck the tails.
        importance = along(jnp.sqrt(sizes), 0, log_q.ndim) * mass**0.35
        return Step(log_density - log_q, error, importance, log_density)

    def sizes(self) -> jax.Array:
        """How much each plan's error counts. Signed errors would cancel."""
        return jnp.ones(len(self.log_mass)) if self.weights is None else jnp.abs(self.weights)

    def _log_u(self, geometry: Any, log_mass: jax.Array, potentials: jax.Array) -> jax.Array:
        return log_mass - log_apply(geometry, potentials + self.log_measure, 0)

    def _temporaries(self) -> int:
        """How many numbers the kernel holds at once for one response."""
        points = max(self.log_mass[0].size, self.log_measure.size)
        sides = zip(self.rows, self.tilings, strict=False)
        return points * max((math.ceil(len(z) / tiles.rows) for z, tiles in sides), default=points)


def is_heavy(weights: AnyArray) -> AnyArray:
    """Whether each row of weights is beyond those for which accuracy is promised."""
    return abs(weights).sum(axis=-1) > _HEAVIEST * (1 + 1e-6)


def unsolved(problem: Problem, potentials: jax.Array, iterations: AnyArray = 0) -> Solution:
    """A starting point. Any part of it that breaks ``Σ w_i g_i = 0`` is removed."""
    start, error = potentials - problem.log_density(potentials), jnp.full((), jnp.inf, float)
    return Solution(start, error, jnp.zeros_like(start[0]), jnp.asarray(iterations, jnp.int32))


def solve(
    problem: Problem,
    start: Solution,
    tol: AnyArray,
    max_iterations: AnyArray,
    ceiling: AnyArray = jnp.inf,
    folds: FoldTest | None = None,
) -> Solution:
    """Iterate to the potentials g. The solution's notes are the log density.

    A crease can slide at almost no cost in residual, so a solve that ``folds`` goes well below
    ``tol``.
    """

    def step(potentials: jax.Array) -> Step:
        now = problem.assess(potentials, problem.sweep(potentials))
        if folds is None:
            return now
        delicate = when(now.error <= tol, lambda: folds(now.notes), jnp.array(False))
        return now._replace(delicate=delicate)

    # Negative weights make plain steps overshoot, by up to half the sum of the absolute weights.
    damping = jnp.minimum(1, 4 / problem.sizes().sum())
    return iterate(step, start, tol, max_iterations, damping=damping, ceiling=ceiling)


def anneal(
    problem: Problem,
    potentials: jax.Array,
    spread: AnyArray,
    tol: float,
    max_iterations: AnyArray,
    folds: FoldTest | None = None,
) -> Solution:
    """`solve` from a first guess; if that goes slowly, from a wide blur down to the problem's.

    Mass moves about one blur per sweep, so a wide blur settles in a few sweeps what would take
    thousands at a narrow one. ``spread`` is the variance at which to begin.
    """
    stages = jnp.floor(jnp.log(jnp.maximum(spread / problem.epsilon, 1)) / math.log(_COOLING))
    hottest = _COOLING**stages

    def stage(state: tuple) -> tuple:
        start, heat, trial, _ = state
        warm = heat > 1
        limit = jnp.minimum(start.iterations + _STAGE_ITERATIONS, max_iterations - 1)
        found = solve(
            dataclasses.replace(problem, epsilon=heat * problem.epsilon),
            start,
            jnp.where(warm, 4 * tol, tol),
            jnp.where(warm, limit, max_iterations),
            jnp.where(trial, 0.5 * problem.sizes().sum(), jnp.inf),
            folds and (lambda log_density: ~warm & folds(log_density)),
        )
        settled = (found.error <= tol) | (found.iterations >= max_iterations) | ~trial
        done = ~warm & settled
        following = jnp.where(trial, hottest, heat / _COOLING)
        point = jnp.where(done, 1, heat / following) * found.point
        found = found._replace(point=point, error=jnp.where(done, found.error, jnp.inf))
        return found, following, jnp.array(False), done

    state = (unsolved(problem, potentials), jnp.ones_like(hottest), hottest > 1, jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state[3], stage, state)[0]


def differentiable(problem: Problem, found: Solution) -> jax.Array:
    """The potentials of ``found``, with their derivative in whatever ``problem`` is built from."""
    mass = jax.lax.stop_gradient(problem.mass(found.notes))

    def update(potentials: jax.Array) -> jax.Array:
        log_q = problem.sweep(potentials)
        image = problem.log_density(log_q) - log_q
        # A constant added to a potential changes nothing. Pinning it makes the root unique.
        return image - (mass * (image - found.point)).sum(axis=problem.cells, keepdims=True)

    return implicit(update, found.point, jnp.sqrt(mass + 1e-10 * mass.max()))


def _l1_norms(residuals: jax.Array) -> jax.Array:
    """The L1 norm of each residual, discounting ripple from point to point by up to two thirds.

    Rounding and coarse grids make such ripple, and it cancels in the answer. What an unfinished
    iteration leaves is smooth, and survives being summed over a few neighbours.
    """
    cells, window = tuple(range(1, residuals.ndim)), (1,) + (_POOL,) * (residuals.ndim - 1)
    pooled = jax.lax.reduce_window(residuals, 0.0, jax.lax.add, window, window, "SAME")
    return jnp.maximum(jnp.abs(pooled).sum(axis=cells), jnp.abs(residuals).sum(axis=cells) / 3)


def _group_size(count: int, most: int) -> int:
    """At most ``most`` responses, and a divisor of ``count`` if one is near: padding copies."""
    most = min(max(most, 1), count)
    return next((size for size in range(most, most // 3, -1) if count % size == 0), most)
