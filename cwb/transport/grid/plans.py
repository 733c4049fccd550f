"""The entropic plan between two densities: its dual value, its cost and its map."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import along
from cwb.transport.gaussian.linear_maps import linear_maps, potentials
from cwb.transport.grid import sinkhorn
from cwb.transport.grid.kernel import GaussianKernel, safe_log
from cwb.transport.grid.moments import moments, normalise
from cwb.transport.grid.sinkhorn import Problem
from cwb.transport.numerics.fixed_point import DEFAULT_MAX_ITERATIONS, DEFAULT_TOL, Solution


def tolerance() -> float:
    """The bound on a plan's residual. Float64 is asked for when digits matter, so it gets more."""
    return 1e-6 if jnp.result_type(float) == jnp.float64 else DEFAULT_TOL


class Pair(NamedTuple):
    """A solved plan from ``source`` to ``target``, each measured from its own mean."""

    source: Float[Array, "*z"]
    target: Float[Array, "*y"]
    source_mean: Float[Array, " d"]
    target_mean: Float[Array, " d"]
    problem: Problem
    solution: Solution

    def dual_value(self) -> jax.Array:
        """The plan's cost plus ε times its divergence from the independent plan."""
        return _centred_dual_value(self) + self._cost_of_shift()

    def cost(self) -> jax.Array:
        """The mean squared length of the plan."""
        ndim, geometry, total = self.source.ndim, self.problem.geometry, self._cost_of_shift()
        for k, mean in enumerate(self._centred_map()):
            z, y = along(geometry.z_axes[k], k, ndim), along(geometry.y_axes[k], k, ndim)
            total += (self.source * z * (z - 2 * mean)).sum() + (self.target * y**2).sum()
        return total

    def map(self) -> jax.Array:
        """The mean of y given z, ``(d, *z)``."""
        centred = self._centred_map()
        return centred + along(self.target_mean, 0, centred.ndim)

    def dual_potentials(self, g: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The potentials on the source's points and on the target's, from the solution ``g``."""
        problem, geometry = self.problem, self.problem.geometry
        f = -problem.log_product(geometry, g + problem.log_measure, 0)
        g = -problem.log_product(geometry, f + problem.log_mass, 1)
        return geometry.epsilon * g[0], geometry.epsilon * f[0]

    def _centred_map(self) -> jax.Array:
        g = sinkhorn.differentiable(self.problem, self.solution)
        return self.problem.barycentric_projections(g, self.problem.geometry.y_axes)[1][0]

    def _cost_of_shift(self) -> jax.Array:
        """What centring took out of the cost. The second term is zero, but not its derivative."""
        shift, geometry = self.source_mean - self.target_mean, self.problem.geometry
        ndim, drift = len(shift), jnp.zeros(())
        for k, (z, y) in enumerate(zip(geometry.z_axes, geometry.y_axes, strict=True)):
            gap = (self.source * along(z, k, ndim)).sum() - (self.target * along(y, k, ndim)).sum()
            drift += shift[k] * gap
        return (shift**2).sum() + 2 * drift


def solve_pair(
    source: jax.Array, target: jax.Array, kernel: GaussianKernel, offset: jax.Array
) -> Pair:
    """The plan between masses on the ``kernel``'s points z and y.

    The origin of y lies at ``offset`` from that of z, which keeps distant grids accurate.
    """
    ndim, blur = source.ndim, jnp.sqrt(kernel.epsilon / 2)
    source, target = normalise(source, ndim), normalise(target, ndim)
    source_mean, source_covariance = moments(jax.lax.stop_gradient(source), kernel.z_axes)
    target_mean, target_covariance = moments(jax.lax.stop_gradient(target), kernel.y_axes)
    centred = GaussianKernel(
        [z - source_mean[k] for k, z in enumerate(kernel.z_axes)],
        [y - target_mean[k] for k, y in enumerate(kernel.y_axes)],
        kernel.epsilon,
        kernel.tilings,
    )
    maps = linear_maps(
        source_covariance + blur**2 / 4 * np.eye(ndim), target_covariance[None], blur
    )
    log_mass, shifts = safe_log(target)[None], jnp.zeros((1, ndim))
    problem = Problem(centred, log_mass, shifts, safe_log(source), jnp.zeros(1), jnp.ones(1), maps)
    guess = potentials(maps, blur, centred.z_axes)
    solution = sinkhorn.solve(problem, guess, tolerance(), DEFAULT_MAX_ITERATIONS)
    return Pair(source, target, source_mean, target_mean + offset, problem, solution)


@jax.custom_jvp
def _centred_dual_value(pair: Pair) -> jax.Array:
    g, f = pair.dual_potentials(pair.solution.point)
    return (pair.source * g).sum() + (pair.target * f).sum()


@_centred_dual_value.defjvp
def _dual_value_jvp(primals: tuple[Pair], tangents: tuple[Pair]) -> tuple[jax.Array, jax.Array]:
    """The potentials are the gradient. Only a second derivative needs theirs."""
    (pair,), (change,) = primals, tangents
    g, f = pair.dual_potentials(sinkhorn.differentiable(pair.problem, pair.solution))
    return _centred_dual_value(pair), (change.source * g).sum() + (change.target * f).sum()
