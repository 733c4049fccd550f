"""The distance and the map between two samples at a given blur, less the bias that it causes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.result import Result, iterated
from cwb.transport.grid.plans import tolerance
from cwb.transport.numerics.derivatives import with_derivative
from cwb.transport.numerics.fixed_point import DEFAULT_TOL
from cwb.transport.numerics.implicit import implicit
from cwb.transport.points import clouds, plans
from cwb.transport.points.plans import Cloud, Plan

_Sample = tuple[Float[Array, "m d"], Float[Array, " m"]]


def squared_distance(a: _Sample, b: _Sample, units: np.ndarray, blur: float) -> Result:
    """The Sinkhorn divergence, with the gap between the means taken exactly."""
    (first, second), (mean_a, mean_b), variance, epsilon = _standardised(a, b, units, blur)
    pairs = (first, second), (first, first), (second, second)
    solved = [_solve(first, second, epsilon), _within(first, epsilon), _within(second, epsilon)]
    between, *within = (
        _cost(*pair, epsilon, plan.potential) for pair, plan in zip(pairs, solved, strict=True)
    )
    shift = (((mean_a - mean_b) / units) ** 2).sum()
    value = shift + variance * (between - sum(within) / 2)
    # Only rounding makes it negative, so the derivative stays.
    return _result(value - jax.lax.stop_gradient(jnp.minimum(value, 0)), solved)


def transport_map(a: _Sample, b: _Sample, units: np.ndarray, blur: float) -> Result:
    """The mean of ``b`` given each point of ``a``, less the pull that the blur has within ``a``."""
    (first, second), (_, mean), variance, epsilon = _standardised(a, b, units, blur)
    solved = [_solve(first, second, epsilon), _within(first, epsilon)]

    def images(target: _Sample, plan: Plan) -> Array:
        cloud, potential = Cloud.of(*target), _linked(first, target, epsilon, plan.potential)
        return matmul(shares(first[0], cloud, potential, epsilon), cloud.points)

    moved = first[0] + images(second, solved[0]) - images(first, solved[1])
    return _result(mean + moved * jnp.sqrt(variance) * units, solved)


def shares(points: Array, target: Cloud, potential: Array, epsilon: Array) -> Float[Array, "m k"]:
    """How each of the ``points``, which may be any, divides its mass among the ``target``."""
    return jax.nn.softmax(_logits(points, target, potential, epsilon))


def _standardised(a: _Sample, b: _Sample, units: np.ndarray, blur: float) -> tuple:
    """Both samples as `plans` takes them; their means; the variance that is 1 there; and ε."""
    (mean_a, first), (mean_b, second) = clouds.centred(*a), clouds.centred(*b)
    samples = (first / units, a[1]), (second / units, b[1])
    variance = sum(jnp.trace(clouds.scatter(*sample)) for sample in samples) / 2
    variance = jnp.where(variance > 0, variance, 1)
    scaled = [(points / jnp.sqrt(variance), masses) for points, masses in samples]
    return scaled, (mean_a, mean_b), variance, 2 * blur**2 / variance


def _solve(source: _Sample, target: _Sample, epsilon: Array) -> Plan:
    source, target, epsilon = jax.lax.stop_gradient((source, target, epsilon))
    return plans.solve(Cloud.of(*source), Cloud.of(*target), epsilon, tolerance())


def _within(sample: _Sample, epsilon: Array) -> Plan:
    return plans.within(*jax.lax.stop_gradient((Cloud.of(*sample), epsilon)))


def _result(value: Array, solved: list[Plan]) -> Result:
    error = jnp.stack([plan.error for plan in solved]).max()
    return iterated(value, error, sum((plan.sweeps for plan in solved), jnp.int32(0)), DEFAULT_TOL)


def _logits(points: Array, target: Cloud, potential: Array, epsilon: Array) -> Float[Array, "m k"]:
    return (potential - plans.costs(points, target.points)) / epsilon + jnp.log(target.masses)


def _conjugate(points: Array, target: Cloud, potential: Array, epsilon: Array) -> Array:
    """The potential at the ``points`` that balances the one on the ``target``."""
    return -epsilon * jax.nn.logsumexp(_logits(points, target, potential, epsilon), axis=1)


def _linked(source: _Sample, target: _Sample, epsilon: Array, potential: Array) -> Array:
    """A solved ``potential``, with its derivative."""
    first, second = Cloud.of(*source), Cloud.of(*target)

    def sweep(potential: Array) -> Array:
        rows = _conjugate(first.points, second, potential, epsilon)
        potential = _conjugate(second.points, first, rows, epsilon)
        return potential - matmul(second.masses, potential)

    return implicit(sweep, potential)


def _dual_value(source: _Sample, target: _Sample, epsilon: Array, potential: Array) -> Array:
    first, second = Cloud.of(*source), Cloud.of(*target)
    rows = _conjugate(first.points, second, potential, epsilon)
    return matmul(first.masses, rows) + matmul(second.masses, potential)


def _cost(source: _Sample, target: _Sample, epsilon: Array, potential: Array) -> Array:
    """The plan's cost plus ε times its divergence from the independent plan."""
    value = _dual_value(source, target, epsilon, potential)
    return with_derivative(_cost_change, value, *source, *target, epsilon, potential)


def _cost_change(_: Array, inputs: tuple, changes: tuple) -> Array:
    """The potentials are optimal, so only a second derivative needs theirs."""
    x, a, y, b, epsilon, potential = inputs
    dx, da, dy, db, d_epsilon, _ = (
        jnp.zeros_like(value) if change is None else change
        for value, change in zip(inputs, changes, strict=True)
    )
    potential = _linked((x, a), (y, b), epsilon, potential)
    _, of_points = jax.jvp(
        lambda x, y, epsilon: _dual_value((x, a), (y, b), epsilon, potential),
        (x, y, epsilon),
        (dx, dy, d_epsilon),
    )
    # Taken at the points as given, so that one of no mass has its own price.
    rows = _conjugate(x, Cloud.of(y, b), potential, epsilon)
    columns = _conjugate(y, Cloud(x, a), rows, epsilon)
    return of_points + matmul(rows, da) + matmul(columns, db)
