"""The unregularised barycenter, as a system of Monge–Ampère equations in splines.

Each response is pulled back along a gradient map: ``r_i = a_i(φ_i) det ∇φ_i``. At the barycenter
``Σ w_i φ_i`` is the identity and all the r_i agree. A map is the linear one that a Gaussian would
take, plus the gradient of a cubic spline c_i.

Everything is in standardised coordinates: ξ for the barycenter, with ``z = F ξ`` from its mean, and
the like for each response. So the work does not depend on the grid, nor the accuracy on where the
mass lies, how wide it is or how it is correlated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, along, einsum, matmul, sum_rows
from cwb.backends import materialised, only_if, over_blocks
from cwb.transport.grid.mesh import Mesh, mesh, read_tables
from cwb.transport.grid.splines import Preconditioner
from cwb.transport.numerics.fixed_point import Solution, Step, iterate
from cwb.transport.numerics.implicit import implicit
from cwb.transport.numerics.matrices import definite_determinant, sandwich

# The weight of the maps' squared curvature, which decides them where there is little mass.
_SMOOTHING = 2e-3
# The preconditioner adds this share of the peak to the density, and takes this share of a step.
_FLOOR, _NEWTON_SHARE = 5e-4, 0.5
# The steps have stalled after so many without progress. The floor then rises by this share of the
# residual, and they go on for as long as each round leaves at most that share of it.
_PATIENCE, _DAMPING, _PROGRESS = 20, 0.3, 0.9
# Linear maps this near the identity are left out of the step, which is then a third quicker.
_SLIGHT_STRETCH = 0.6
# The share of mass that maps may cover twice, in what still counts as a solution.
_OVERLAP = 0.04

# Each response's c_i, in the tensor basis of splines.
Coefficients = Float[Array, "*splines n"]


class System(NamedTuple):
    """The equations for one row of weights.

    The responses come in blocks, so their fields have a further leading axis, and so have the
    coefficients. `each_block` takes it off, and the other methods are for one block.

    Attributes:
        whiteners: The inverse roots of the responses' covariances.
        maps: The linear maps, whose weighted sum is the identity.
        weights: The w_i, and ``shares`` how much each response's error counts.
        factor: F, the root of the barycenter's covariance, and ``whitener`` its inverse.
        used: How many blocks have weight, or ``None`` for all.
    """

    whiteners: Float[Array, "n d d"]
    maps: Float[Array, "n d d"]
    weights: Float[Array, " n"]
    shares: Float[Array, " n"]
    factor: Float[Array, "d d"]
    whitener: Float[Array, "d d"]
    used: AnyArray

    @property
    def mesh(self) -> Mesh:
        return mesh(len(self.factor))

    def each_block(self, function: Callable[..., tuple[Any, Any]], *arrays: Any) -> tuple[Any, Any]:
        """`over_blocks`, for a ``function`` of one block's system and its part of ``arrays``."""
        count = len(jax.tree.leaves(arrays)[0])
        own = {
            name: getattr(self, name)[:count] for name in ("whiteners", "maps", "weights", "shares")
        }
        return over_blocks(
            lambda block: function(self._replace(**block[0]), *block[1]), (own, arrays), self.used
        )

    def slopes(self, coefficients: Coefficients) -> list[jax.Array]:
        """The components of each ``∇c_i`` in ξ, at the mesh's points."""
        return [self.mesh.splines.evaluate(coefficients, unit) for unit in self.mesh.splines.units]

    def expansion(self, coefficients: Coefficients) -> tuple[jax.Array, AnyArray]:
        """The determinant of ``∇φ_i`` where φ_i is monotone and elsewhere 0, and its trace."""
        splines, linear = self.mesh.splines, sandwich(self.factor, self.maps)
        derivative = functools.cache(lambda orders: splines.evaluate(coefficients, orders))
        jacobian = [
            [derivative(tuple(a + b)) + entry(linear, j, k) for k, b in enumerate(splines.units)]
            for j, a in enumerate(splines.units)
        ]
        metric = matmul(self.whitener, self.whitener)
        trace = sum(metric[j, k] * jacobian[j][k] for j, k in np.ndindex(metric.shape))
        return definite_determinant(jacobian) / _determinant(self.factor) ** 2, trace

    def pulled_back(self, coefficients: Coefficients, tables: jax.Array) -> tuple[jax.Array, ...]:
        """The r_i as masses at the mesh's points, and the traces of the ``∇φ_i``.

        Each r_i sums to 1 if its map is one to one.
        """
        slopes, axes = self.slopes(coefficients), range(len(self.factor))
        of_point = matmul(matmul(self.whiteners, self.maps), self.factor)
        of_slope = matmul(self.whiteners, self.whitener)
        images = [
            sum(
                entry(of_point, j, k) * along(self.mesh.line, k, len(axes))
                + entry(of_slope, j, k) * slopes[k]
                for k in axes
            )
            for j in axes
        ]
        units = along(_determinant(self.factor) * _determinant(self.whiteners), 0, len(axes) + 1)
        determinant, trace = self.expansion(coefficients)
        return read_tables(tables, images) * determinant * units * self.mesh.volumes, trace

    def penalty(self, coefficients: Coefficients) -> jax.Array:
        """The gradient of the maps' squared second derivatives along each axis."""
        splines, ndim = self.mesh.splines, len(self.factor)
        basis, penalty_weights = splines.bases[0], self.mesh.penalty_weights
        grams = np.einsum("apk,sp,bpl->sabkl", basis, penalty_weights, basis)
        further, j, k = np.indices((ndim,) * 3).reshape(3, -1)
        left, right = (2 * splines.units[further] + splines.units[side] for side in (j, k))
        strengths = _SMOOTHING * matmul(self.whitener, self.whitener)[j, k]
        first, *others = (
            grams[1 * (further == axis), left[:, axis], right[:, axis]] for axis in range(ndim)
        )
        terms = einsum("tkl,l...->tk...", strengths[:, None, None] * first, coefficients)
        for axis, gram in enumerate(others[:-1], start=2):
            terms = jnp.moveaxis(
                einsum("tkl,tl...->tk...", gram, jnp.moveaxis(terms, axis, 1)), 1, axis
            )
        if not others:
            return terms[0]
        return einsum("tkl,t...ln->...kn", others[-1], terms)


class Pulled(NamedTuple):
    """What the r_i say together.

    Attributes:
        mean: Their normalised mean, as masses at the mesh's points.
        covered: The mean of their totals. It is over 1 if a map turns back where there is no mass,
            and covers a mode twice. The r_i may then agree, but they are no solution.
        stretched: ``Σ w_i s_i r_i``, where s_i is φ_i's stretch if it had only one direction.
    """

    mean: Float[Array, "*mesh"]
    covered: Float[Array, ""]
    stretched: Float[Array, "*mesh"]

    def folded(self) -> Float[Array, ""]:
        """The mass at which the weighted map would turn back if the r_i agreed exactly.

        Splines smooth a fold over, and leave the r_i unequal there. To first order, mending that
        takes ``s_i (r_i / mean - 1)`` off each stretch, and leaves ``2 - stretched / mean`` of
        their weighted sum.
        """
        return jnp.where(self.stretched > 2 * self.mean, self.mean, 0).sum()


def solve(
    system: System,
    tables: jax.Array,
    guess: Float[Array, "*mesh"],
    tol: AnyArray,
    max_iterations: AnyArray,
    differentiated: bool,
) -> Solution:
    """The splines' coefficients, from zero, with what they give as `Pulled`.

    The preconditioner needs a ``guess`` at the barycenter. Where that has next to no mass, as
    between two modes, Newton's steps are far too long. So after a stall they are damped, as in the
    method of Levenberg and Marquardt, and the guess is renewed.
    """
    fixed, fixed_tables, guess = jax.lax.stop_gradient((system, tables, guess))
    # Heavy weights magnify the residual in the answer, so the steps then aim below `tol`.
    aim = tol / jnp.maximum(jnp.abs(fixed.weights).sum() / 3, 1)

    def unfinished(state: tuple[Solution, jax.Array]) -> jax.Array:
        (_, error, _, steps), before = state
        return (error > tol) & (error <= _PROGRESS * before) & (steps < max_iterations)

    def next_round(state: tuple[Solution, jax.Array]) -> tuple[Solution, jax.Array]:
        point, error, pulled, steps = state[0]
        floor = _FLOOR + jnp.where(steps > 0, _DAMPING * error, 0)
        newton = _Newton(fixed, pulled.mean, floor, is_quick=True)
        step = functools.partial(newton.step, fixed, fixed_tables)
        new = iterate(step, point, aim, max_iterations - steps, _PATIENCE, used=system.used)
        return new._replace(iterations=steps + new.iterations), error

    (blocks, count), unknown = system.weights.shape, jnp.full((), jnp.inf, guess.dtype)
    start = jnp.zeros((blocks, *(basis.shape[-1] for basis in system.mesh.splines.bases), count))
    first = Solution(start, unknown, Pulled(guess, unknown, guess), jnp.int32(0))
    point, error, pulled, steps = jax.lax.while_loop(unfinished, next_round, (first, unknown))[0]
    if differentiated:
        newton = _Newton(fixed, pulled.mean, _FLOOR, is_quick=False)
        point = implicit(lambda c: newton.step(system, tables, c).image, point, newton.sizes)
    return Solution(point, jnp.where(pulled.covered > 1 + _OVERLAP, jnp.inf, error), pulled, steps)


class _Newton:
    """Newton's step for a barycenter of about this ``mass``, with a ``floor`` under its density."""

    def __init__(self, fixed: System, mass: jax.Array, floor: AnyArray, is_quick: bool) -> None:
        splines, volumes = fixed.mesh.splines, fixed.mesh.volumes
        mass += floor * (mass / volumes).max() * volumes
        self.fixed, self.preconditioner = fixed, _preconditioner(fixed, mass)
        self.sizes = jnp.sqrt(splines.integrate(mass[None]))
        stretches = fixed.maps - np.eye(mass.ndim)
        self.deviations = sandwich(fixed.whitener, stretches)
        total = (abs(fixed.weights) * jnp.sqrt((stretches**2).sum(axis=(-2, -1)))).sum()
        self.is_stretched = total > _SLIGHT_STRETCH if is_quick else True

    def step(self, system: System, tables: jax.Array, coefficients: jax.Array) -> Step:
        """One pass over the responses finds how each r_i is off, and a second moves the maps."""
        newton, arrays = self.preconditioner, (coefficients, tables, self.deviations)
        excess, (sums, drift, pulled) = system.each_block(_excess, *arrays)
        typical, common, moments = jnp.split(sums, [1, 2], axis=-1)
        common = only_if(self.is_stretched, lambda mean: mean + newton.shift(moments), common)

        def move(block: System, old: Coefficients, excess: Array, deviations: Array) -> tuple:
            stretched = functools.partial(newton.stretched, deviations=deviations)
            change = newton.solve(only_if(self.is_stretched, stretched, excess - common))
            # Taking off the drift keeps Σ w_i c_i at zero. A constant changes no map, so pin it.
            new = old - drift + _NEWTON_SHARE * change
            new -= new[(len(new) // 2,) * (new.ndim - 1)]
            residual = jnp.sqrt(block.shares) * (excess - typical) / self.sizes
            return (new, residual), (block.shares * jnp.abs(excess - typical)).sum()

        arrays = coefficients, excess, self.deviations
        (image, residual), error = self.fixed.each_block(move, *arrays)
        return Step(image, error, residual, pulled)


def _excess(
    block: System, coefficients: Coefficients, tables: jax.Array, deviations: jax.Array
) -> tuple[jax.Array, tuple]:
    """Each normalised r_i summed against the splines, less the penalty; and the block's sums."""
    pulled, trace = materialised(block.pulled_back, coefficients, tables)
    totals = pulled.sum(axis=range(1, pulled.ndim)) + 1e-30
    excess = block.mesh.splines.integrate(pulled) / totals - block.penalty(coefficients)
    # These sums serve the preconditioner, which is held fixed.
    held = jax.lax.stop_gradient(block.weights)[:, None]
    entries = held * deviations.reshape(len(deviations), -1)
    sums = matmul(excess, jnp.column_stack([block.shares, held, entries]))
    shares, weights = (
        along(each / totals, 0, pulled.ndim) for each in (block.shares, block.weights)
    )
    stretched = weights * (trace - (pulled.ndim - 2)) * pulled
    together = Pulled(sum_rows(shares * pulled), matmul(block.shares, totals), sum_rows(stretched))
    return excess, (sums, matmul(coefficients, block.weights[:, None]), together)


def _preconditioner(system: System, mass: jax.Array) -> Preconditioner:
    """For a barycenter with this ``mass`` at the mesh's points, and for the penalty."""
    splines, metric = system.mesh.splines, matmul(system.whitener, system.whitener)
    terms = splines.stiffness(mass, metric)
    for unit in splines.units:
        penalty = functools.reduce(np.multiply.outer, system.mesh.penalty_weights[unit])
        terms += splines.stiffness(_SMOOTHING * penalty, metric, 2 * unit)

    def apply(coefficients: Coefficients, matrices: AnyArray) -> jax.Array:
        slopes = list(enumerate(system.slopes(coefficients)))
        fluxes = [
            mass * sum(entry(matrices, j, k) * slope for k, slope in slopes) for j, _ in slopes
        ]
        return splines.against_gradients(fluxes)

    return Preconditioner(splines.assemble(terms).inverse(), apply)


def entry(matrices: AnyArray, j: int, k: int) -> AnyArray:
    """One entry of each response's matrix, shaped to multiply its field."""
    return along(matrices[:, j, k], 0, matrices.shape[-1] + 1)


def _determinant(matrices: jax.Array) -> jax.Array:
    axes = range(matrices.shape[-1])
    return definite_determinant([[matrices[..., j, k] for k in axes] for j in axes])
