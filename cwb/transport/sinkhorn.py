"""Sinkhorn's iteration for signed barycenters and for pairs, on one working grid.

Plan i is ``exp(g_i(z)) ω(z) K_i(z, y) u_i(y)``, where ω is the measure of the points z and u_i
gives the plan the marginal a_i. A sweep finds ``q_i = K_i u_i`` and sets
``g_i = Σ_j w_j log q_j - log q_i``. For a barycenter that sum is the log density of the answer. For
a pair the weights are absent, so the sum is zero and the plan's other marginal is ω itself.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, along, when
from cwb.transport.fixed_point import Solution, Step, implicit, iterate
from cwb.transport.kernel import SeparableKernel, Tiling, log_apply

# Responses are swept in groups whose temporaries hold about this many numbers.
_GROUP_SIZE = 2**24
_COOLING = 4.0
_STAGE_ITERATIONS = 60


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A transport problem on one working grid. Each side is centred on its own mean.

    Attributes:
        log_mass: The responses, ``(n, *columns)``.
        log_measure: The measure ω, ``(*rows,)``.
        weights: ``(n,)`` for a barycenter, ``None`` for a pair.
        rows: Per axis, the coordinates of z.
        columns: Per axis, the coordinates of y for each response, ``(n, size)``.
        epsilon: The regularisation.
        tilings: The blocks of the exact kernel.
        geometry: An ott geometry to use in place of the Gaussian kernel.
        strict: Hold every plan to the tolerance, whatever its weight.
    """

    log_mass: jax.Array
    log_measure: jax.Array
    weights: jax.Array | None
    rows: tuple[jax.Array, ...] = ()
    columns: tuple[jax.Array, ...] = ()
    epsilon: AnyArray = None
    tilings: tuple[Tiling, ...] = dataclasses.field(default=(), metadata={"static": True})
    geometry: Any = None
    strict: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def cells(self) -> tuple[int, ...]:
        """The axes of an array that run over points."""
        return tuple(range(-self.log_measure.ndim, 0))

    @property
    def block_counts(self) -> list[int]:
        """Per axis, how many blocks the exact kernel needs."""
        return [
            max(math.ceil(len(z) / tiles.rows), math.ceil(y.shape[1] / tiles.columns))
            for z, y, tiles in zip(self.rows, self.columns, self.tilings, strict=True)
        ]

    @property
    def has_fast_kernel(self) -> bool:
        """Whether the fast kernel saves enough over the exact one to be worth compiling."""
        return self.geometry is None and len(self.rows) > 1 and max(self.block_counts) > 1

    def per_response(self, function: Callable[..., Any], exact: bool) -> Callable[[Any], Any]:
        """Batch ``function(geometry, log_mass, potential)`` over the responses."""
        geometries = None
        if self.geometry is None:
            tilings = self.tilings if exact else None
            geometries = jax.vmap(lambda y: SeparableKernel(self.rows, y, self.epsilon, tilings))(
                self.columns
            )
        size = max(self.log_mass[0].size, self.log_measure.size)
        size *= size if self.geometry is not None else max(self.block_counts) if exact else 1

        def one(item: tuple) -> Any:
            return function(self.geometry if geometries is None else item[0], *item[1:])

        def batched(potentials: Any) -> Any:
            items, count = (geometries, self.log_mass, potentials), len(self.log_mass)
            if count * size <= _GROUP_SIZE:
                return jax.vmap(one)(items)
            return jax.lax.map(one, items, batch_size=_group(count, _GROUP_SIZE // size))

        return batched

    def log_scaling(self, geometry: Any, log_mass: jax.Array, potential: jax.Array) -> jax.Array:
        """log u for one response."""
        return log_mass - log_apply(geometry, potential + self.log_measure, 0)

    def sweep(self, exact: bool) -> Callable[[jax.Array], jax.Array]:
        """The function from the potentials g to log q."""
        return self.per_response(
            lambda geometry, *item: log_apply(geometry, self.log_scaling(geometry, *item), 1), exact
        )

    def log_density(self, log_q: jax.Array) -> jax.Array:
        """The log density, against ω, that all plans should share."""
        if self.weights is None:
            return jnp.zeros_like(log_q[0])
        return (along(self.weights, 0, log_q.ndim) * log_q).sum(axis=0)

    def mass(self, log_density: jax.Array) -> jax.Array:
        """The normalised masses of the points z."""
        return jax.nn.softmax(log_density + self.log_measure, axis=None)


class Notes(NamedTuple):
    """What a sweep leaves behind."""

    log_density: jax.Array
    exact: jax.Array  # whether the fast kernel has failed


def unsolved(problem: Problem, potentials: jax.Array, iterations: AnyArray = 0) -> Solution:
    """A starting point. Any part of it that breaks ``Σ w_i g_i = 0`` is removed."""
    notes = Notes(jnp.zeros_like(potentials[0]), jnp.array(not problem.has_fast_kernel))
    error = jnp.full((), jnp.inf, potentials.dtype)
    start = potentials - problem.log_density(potentials)
    return Solution(start, error, notes, jnp.asarray(iterations, jnp.int32))


def assess(problem: Problem, potentials: jax.Array, log_q: jax.Array) -> Step:
    """The step that a sweep's ``log_q`` implies, and the L1 error of the plans' marginals."""
    log_density = problem.log_density(log_q)
    mass = problem.mass(log_density)
    marginals = jnp.exp(potentials + log_q + problem.log_measure)
    errors = jnp.abs(marginals - mass).sum(axis=problem.cells)
    sizes = _sizes(problem)
    error = jnp.maximum((sizes * errors).sum(), errors.max() * problem.strict)
    sizes += problem.strict / len(sizes)
    importance = along(jnp.sqrt(sizes), 0, log_q.ndim) * jnp.sqrt(mass)
    return Step(log_density - log_q, error, importance, log_density)


def leaks(problem: Problem, potentials: jax.Array, log_q: jax.Array, tol: AnyArray) -> jax.Array:
    """Whether the fast kernel's floor has made or lost enough mass to matter."""
    totals = jnp.exp(potentials + log_q + problem.log_measure).sum(axis=problem.cells)
    defects = jnp.abs(totals - 1)
    return jnp.maximum((_sizes(problem) * defects).sum(), defects.max() * problem.strict) > tol / 4


def solve(
    problem: Problem,
    start: Solution,
    tol: AnyArray,
    max_iterations: AnyArray,
    ceiling: AnyArray = jnp.inf,
) -> Solution:
    """Iterate on the fast kernel, and on the exact one from the moment that the fast one leaks."""
    exact_sweep = problem.sweep(exact=True)
    fast_sweep = problem.sweep(exact=False) if problem.has_fast_kernel else None

    def step(potentials: jax.Array, notes: Notes) -> Step:
        exact = notes.exact
        if fast_sweep is None:
            log_q = exact_sweep(potentials)
        else:
            log_q = fast_sweep(potentials)
            exact = leaks(problem, potentials, log_q, tol)
            log_q = when(exact, lambda: exact_sweep(potentials), log_q)
        assessed = assess(problem, potentials, log_q)
        return assessed._replace(notes=Notes(assessed.notes, exact))

    return iterate(step, start, tol, max_iterations, ceiling)


def anneal(
    problem: Problem, potentials: jax.Array, spread: AnyArray, tol: float, max_iterations: AnyArray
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
            jnp.where(trial, 0.5 * _sizes(problem).sum(), jnp.inf),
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
    mass = jax.lax.stop_gradient(problem.mass(found.notes.log_density))
    sweep = problem.sweep(exact=True)

    def update(potentials: jax.Array) -> jax.Array:
        log_q = sweep(potentials)
        image = problem.log_density(log_q) - log_q
        # A constant added to a potential changes nothing. Pinning it makes the root unique.
        return image - (mass * (image - found.point)).sum(axis=problem.cells, keepdims=True)

    return implicit(update, found.point, jnp.sqrt(mass + 1e-10 * mass.max()))


def plan_means(problem: Problem, potentials: jax.Array, exact: bool) -> tuple[jax.Array, jax.Array]:
    """log q, and each plan's mean of y given z as ``(n, d, *rows)``, in centred coordinates."""
    ndim = len(problem.columns)

    def means(geometry: Any, log_mass: jax.Array, item: tuple) -> tuple[jax.Array, jax.Array]:
        potential, columns = item
        log_u = problem.log_scaling(geometry, log_mass, potential)
        # The derivative of a log-sum-exp is a mean. Unit tangents keep the lifted sums in range.
        reach = jnp.stack([jnp.abs(y).max() for y in columns]).max()
        tangents = jnp.stack(jnp.meshgrid(*columns, indexing="ij")) / reach
        log_q, mean = jax.linearize(lambda h: log_apply(geometry, h, 1), log_u)
        return log_q, reach * jnp.stack([mean(tangents[k]) for k in range(ndim)])

    return problem.per_response(means, exact)((potentials, problem.columns))


def _sizes(problem: Problem) -> jax.Array:
    """How much each plan's error counts."""
    return jnp.ones(len(problem.log_mass)) if problem.weights is None else jnp.abs(problem.weights)


def _group(count: int, most: int) -> int:
    """A group size near ``most``, dividing ``count`` if it can: a remainder compiles again."""
    sizes = [size for size in range(max(most, 1), most // 3, -1) if count % size == 0]
    return sizes[0] if sizes else most
