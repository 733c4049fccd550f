"""The exact distance and map between two samples, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.result import Result, iterated
from cwb.transport.numerics.derivatives import with_derivative
from cwb.transport.numerics.fixed_point import DEFAULT_TOL
from cwb.transport.numerics.nan_derivatives import without_derivative
from cwb.transport.points import clouds, exact

_Sample = tuple[Float[Array, "m d"], Float[Array, " m"]]


def squared_distance(a: _Sample, b: _Sample, units: np.ndarray, is_even: bool) -> Result:
    """The cost of the optimal plan. ``is_even`` says that neither sample has masses."""
    a, b = _from_common_origin(a, b, units)
    plan, costs = _solve(a, b, is_even)
    # What is left over takes the shortest way, in case it is a far point of next to no mass.
    nearest = [
        jnp.where(other > 0, table, jnp.inf).min(axis=1)
        for table, other in ((costs, b[1]), (costs.T, a[1]))
    ]
    left = matmul(plan.unsent, nearest[0]) + matmul(plan.unfilled, nearest[1])
    rows = jnp.where(b[1] > 0, costs - plan.prices, jnp.inf).min(axis=1)
    columns = jnp.where(a[1] > 0, costs.T - rows, jnp.inf).min(axis=1)
    value = (plan.sent * costs).sum(axis=1).sum() + left
    return _result(with_derivative(_cost_change, value, *a, *b, plan.sent, rows, columns), plan)


def transport_map(a: _Sample, b: _Sample, units: np.ndarray, is_even: bool) -> Result:
    """The mean of ``b`` given each point of ``a``, with those tied to it."""
    first, second = _from_common_origin(a, b, units)
    plan, costs = _solve(first, second, is_even)
    # A point of no mass goes where a little mass would.
    cheapest = jnp.where(b[1] > 0, costs - plan.prices, jnp.inf).argmin(axis=1)
    sent = plan.sent.at[jnp.arange(len(costs)), cheapest].add(plan.unsent + 1e-20)
    main = b[0][sent.argmax(axis=1)]
    masses = _held(sent.sum(axis=1), (a[1], b[1]), "in the masses, the exact map")
    images = matmul(sent / masses[:, None], b[0])

    def pooled(point: Array) -> Array:
        shares = masses * (a[0] == point).all(axis=1)
        return clouds.centred(images, shares / shares.sum())[0]

    # An undivided point lands exactly on its target.
    images = jnp.where(sent.max(axis=1, keepdims=True) == masses[:, None], main, images)
    return _result(jax.lax.map(pooled, a[0]), plan)


def _from_common_origin(a: _Sample, b: _Sample, units: np.ndarray) -> list[_Sample]:
    """Both in their ``units``. An offset is taken off first, since division would round it."""
    low, high = jax.lax.stop_gradient((a[0].min(axis=0), a[0].max(axis=0)))
    origin = jnp.clip(0, low, high)
    return [((points - origin) / units, masses) for points, masses in (a, b)]


def _solve(a: _Sample, b: _Sample, is_even: bool) -> tuple[exact.Flows, Float[Array, "m k"]]:
    """The plan and the costs. A shift changes no plan, so that is found with equal means."""
    (x, supply), (y, demand) = jax.lax.stop_gradient((a, b))
    shift = clouds.centred(y, demand)[0] - clouds.centred(x, supply)[0]
    costs = exact.costs(x, y - shift)
    if is_even and len(x) == len(y):
        owners, prices = exact.assignment(costs)
        sent = (jnp.arange(len(x))[:, None] == owners) * demand
        plan = exact.Flows(sent, 0 * supply, 0 * demand, prices, jnp.int32(1))
    elif len(x) <= len(y):
        plan = exact.flows(costs, supply, demand)
    else:
        sent, unfilled, unsent, prices, rounds = exact.flows(costs.T, demand, supply)
        prices = jnp.where(supply > 0, costs.T - prices, jnp.inf).min(axis=1)
        plan = exact.Flows(sent.T, unsent, unfilled, prices, rounds)
    return plan._replace(prices=plan.prices + 2 * matmul(y - shift, shift)), exact.costs(x, y)


def _result(value: Array, plan: exact.Flows) -> Result:
    return iterated(value, plan.unsent.sum(), plan.rounds, DEFAULT_TOL)


def _cost_change(_: Array, inputs: tuple, changes: tuple) -> Array:
    """Points move under an unchanged plan, and mass comes and goes at its price."""
    (x, a, y, b, sent, *potentials), (dx, da, dy, db) = inputs, changes[:4]
    subject = "in both points and masses, the exact distance's gradient"
    terms: list[Array] = []
    for own, other, plan, change in ((x, y, sent, dx), (y, x, sent.T, dy)):
        if change is not None:
            pulls = plan.sum(axis=1, keepdims=True) * own - matmul(plan, other)
            terms.append(2 * (_held(pulls, (a, b), subject) * change).sum())
    for price, change in zip(potentials, (da, db), strict=True):
        if change is not None:
            terms.append(matmul(_held(price, (x, y), subject), change))
    return sum(terms, jnp.zeros((), x.dtype))


def _held(value: Array, inputs: tuple[Array, Array], subject: str) -> Array:
    """``value``, which depends on the ``inputs`` in a way that has no derivative here."""
    return value + 0 * sum(each.sum() for each in without_derivative(inputs, subject))
