"""The default solver: an entropic start at a wide blur, and then maps refined with none.

Where the barycenter collapses, or the responses are too rough for smooth maps, the refinement has
no solution. The answer is then the entropic one, deconvolved. On one axis, matched quantiles take
the place of the entropic solve in both roles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, along, einsum, matmul
from cwb.backends import map_costly
from cwb.faults import MISMATCH_LIMIT
from cwb.result import Result, iterated
from cwb.transport.gaussian import linear_maps
from cwb.transport.grid import diagnostics, monge_ampere, one_axis, sinkhorn
from cwb.transport.grid.interpolation import bordered
from cwb.transport.grid.moments import moments, normalise, tails
from cwb.transport.grid.nodes import Axes, Domain, spacings
from cwb.transport.grid.pushforward import confine, tilt
from cwb.transport.grid.sinkhorn import Problem
from cwb.transport.grid.start import Responses, Start, entropic_problem
from cwb.transport.numerics.fixed_point import DEFAULT_TOL, Solution
from cwb.transport.numerics.matrices import inverse_root, root

# In cells²: the variance that interpolation gives an atom.
_ATOM_VARIANCE = 1 / 8
# Past this share of folded mass the refined maps would only squeeze it between the grid's points.
_COLLAPSED = 0.25
# The residual at which the entropic solution will do as a start.
_ROUGH = 1e-2


class _Rough(NamedTuple):
    """The answer that the refinement starts from, and falls back on.

    Attributes:
        doubt: What to add to the mismatch if it is the final answer.
    """

    start: Start
    folded: jax.Array
    error: jax.Array
    iterations: AnyArray
    doubt: float


class UnregularisedBarycenter(NamedTuple):
    """The solver for responses on ``axes``, with the answer on ``target``."""

    axes: Axes
    target: Domain
    blur: AnyArray
    tol: float
    max_iterations: int

    def init(self, mass: Float[Array, " n *cells"]) -> Responses:
        """Prepare the responses."""
        mass, steps = normalise(mass, len(self.axes)), spacings(self.axes)
        means, covariances = moments(mass, self.axes)
        covariances += self._least_covariance()
        factors, whiteners = inverse_root(covariances)
        in_cells = bordered(mass, len(steps)), self._in_cells(means), factors / steps[:, None]
        tabulate = jax.checkpoint(lambda one: monge_ampere.tabulate(*one))
        tables = map_costly(
            tabulate, in_cells, max(mass[0].size, monge_ampere.working_size(len(steps)))
        )
        if len(steps) == 1:
            slices = jax.vmap(one_axis.centred_slices, (0, None, 0))(mass, self.axes[0], means)
            return Responses(mass, means, covariances, whiteners, tables, slices=slices)
        reaches = jax.lax.stop_gradient(tails(mass, self.axes, means, 1e-4))
        return Responses(mass, means, covariances, whiteners, tables, reaches)

    def solve(
        self, responses: Responses, weights: Float[Array, " n"], differentiated: bool
    ) -> Result:
        """The barycenter's masses."""
        ndim, shares = len(self.axes), sinkhorn.error_shares(weights, differentiated)
        least, covariances = self._least_covariance(), responses.covariances
        covariance = linear_maps.barycenter_covariance(covariances, weights, least, 6)
        maps = linear_maps.linear_maps(covariance, covariances)
        maps += jnp.eye(ndim) - einsum("n,nij->ij", weights, maps)
        system = monge_ampere.System(
            responses.tables, responses.whiteners, maps, *inverse_root(covariance), weights, shares
        )
        if ndim == 1:
            rough, found = self._from_quantiles(responses.slices, system)
        else:
            problem = entropic_problem(
                responses, self.axes, weights, covariance, self.blur, differentiated
            )
            entropic, found = self._iterate(*jax.lax.stop_gradient((problem, system)))
            start = Start.of(problem, entropic, differentiated)
            progress = entropic.error, entropic.iterations
            rough = _Rough(start, start.folded(), *progress, doubt=MISMATCH_LIMIT)
        coefficients = found.point
        if differentiated:
            density, moves = (
                found.auxiliary / system.mesh.volumes + 1e-30,
                system.moves(coefficients),
            )
            iteration = monge_ampere.Iteration(system, density, moves)
            coefficients = iteration.differentiable(coefficients)
        points = einsum("jk,k...->j...", system.factor, system.mesh.points)

        mean = matmul(weights, responses.means)
        refined, kept, mismatch = self._pulled_back(responses, system, coefficients, mean)
        # Both estimates are rough, so mass counts as lost only where they agree.
        outside = diagnostics.outside_share(
            found.auxiliary, points + along(mean, 0, ndim + 1), self.target
        )
        edge = jnp.clip(1 - kept, 0, 2 * outside)
        blurred, blurred_edge, sharpening = rough.start.deconvolved(mean, self.target)
        # Mass that was counted twice is also missing elsewhere, once the answer is normalised.
        miscounted = jnp.maximum(1 - kept - edge, 2 * (kept - 1))
        resolved = self._resolved(found)
        mass, edge, error, mismatch = jax.tree.map(
            lambda *both: jnp.where(resolved, *both),
            (refined, edge, found.error, jnp.maximum(mismatch, miscounted)),
            (blurred, blurred_edge, rough.error, rough.doubt + sharpening),
        )
        # The mean is known exactly, unless the domain cuts mass off or coarser cells round it.
        if (self._samples_per_cell() == 1).all():
            offsets = [x - mean[k] for k, x in enumerate(self.target.axes)]
            mass = tilt(mass, offsets, 1 / (1 + (edge / 5e-4) ** 2))
        iterations = rough.iterations + found.iterations
        mismatch = jnp.minimum(jnp.nan_to_num(mismatch, nan=2), 2)
        return iterated(
            mass, error, iterations, self.tol, folded=rough.folded, edge=edge, mismatch=mismatch
        )

    def _from_quantiles(
        self, slices: Float[Array, "n slices"], system: monge_ampere.System
    ) -> tuple[_Rough, Solution]:
        """On one axis: the barycenter of the quantile functions, and its refinement."""
        start, pooled, folded = one_axis.matched(slices, system.weights, spacings(self.axes)[0])
        fixed, slices, pooled, system = jax.lax.stop_gradient((start, slices, pooled, system))
        z = jnp.clip(system.factor[0] * system.mesh.line, pooled[0], pooled[-1])
        moves = jax.vmap(jnp.interp, (None, None, 0))(z, pooled, slices) - system.maps[:, 0] * z
        density = fixed.interpolate_at(fixed.mass, system.factor, system.mesh.points)
        refined = monge_ampere.Iteration(system, density, moves[None]).solve(
            self.tol, jnp.where(folded < _COLLAPSED, self.max_iterations, 0)
        )
        error = jnp.where(refined.iterations < self.max_iterations, 0, refined.error)
        return _Rough(start, folded, error, 0, doubt=0), refined

    def _iterate(self, problem: Problem, system: monge_ampere.System) -> tuple[Solution, Solution]:
        """Refine a rough entropic solution. If that fails, finish it and try once more."""
        mesh, geometry = system.mesh, problem.geometry
        blur = jnp.sqrt(geometry.epsilon / 2)
        guess = linear_maps.potentials(problem.gaussian_maps, blur, geometry.z_axes)

        def attempt(state: tuple) -> tuple:
            last, refined, count = state
            spent = last.iterations + refined.iterations
            tol = jnp.where(count == 0, max(_ROUGH, self.tol), self.tol)
            entropic = sinkhorn.solve(problem, last.point, tol, self.max_iterations - spent)
            start, spent = Start.of(problem, entropic, False), spent + entropic.iterations
            # The start is standardised by its own covariance, which takes out most of its blur.
            own = root(moments(start.mass, start.z_axes)[1] + self._least_covariance())
            density = start.interpolate_at(start.mass, own, mesh.points)
            moves = diagnostics.derivatives(blur**2 * (guess - entropic.point), start.steps)
            moves = start.interpolate_at(moves, system.factor, mesh.points)
            found = monge_ampere.Iteration(system, density, moves).solve(
                self.tol,
                jnp.where(start.folded() < _COLLAPSED, self.max_iterations - spent, 0),
            )
            return (
                entropic._replace(iterations=last.iterations + entropic.iterations),
                found._replace(iterations=refined.iterations + found.iterations),
                count + 1,
            )

        def unfinished(state: tuple) -> jax.Array:
            entropic, refined, count = state
            in_budget = entropic.iterations + refined.iterations < self.max_iterations
            return (count < 2) & in_budget & ~self._resolved(refined)

        unknown, zero = jnp.full((), jnp.inf, float), jnp.int32(0)
        flat = jnp.zeros((*(basis.shape[-1] for basis in mesh.splines.bases), len(guess)))
        state = (
            Solution(guess, unknown, guess, zero),
            Solution(flat, unknown, jnp.zeros(mesh.volumes.shape), zero),
            zero,
        )
        return jax.lax.while_loop(unfinished, attempt, state)[:2]

    def _resolved(self, refined: Solution) -> jax.Array:
        """A tolerance that rounding forbids must not cost the better answer."""
        return refined.error <= max(self.tol, DEFAULT_TOL)

    def _pulled_back(
        self,
        responses: Responses,
        system: monge_ampere.System,
        coefficients: jax.Array,
        mean: jax.Array,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The refined answer, the share of it that the domain holds, and its mismatch."""
        steps, target = spacings(self.axes), self.target
        parts = self._samples_per_cell()
        offsets = [
            (x[:, None] + step * ((np.arange(count) + 0.5) / count - 0.5)).ravel() - mean[k]
            for k, (x, step, count) in enumerate(zip(target.axes, target.steps, parts, strict=True))
        ]
        means = self._in_cells(responses.means)
        fields = monge_ampere.pull_back_onto(
            system, coefficients, bordered(responses.mass, len(steps)), means, steps, offsets
        )
        shape = np.column_stack([target.indicator.shape, parts]).ravel()
        answer, disagreement = (
            field.reshape(shape).mean(axis=range(1, len(shape), 2)) * np.prod(target.steps / steps)
            for field in fields
        )
        return *confine(answer, target), (disagreement * target.indicator).sum()

    def _samples_per_cell(self) -> np.ndarray:
        """How often a cell of the answer is sampled on each axis: once, unless it is coarser."""
        return np.ceil(self.target.steps / spacings(self.axes) - 1e-6).astype(int)

    def _least_covariance(self) -> np.ndarray:
        return _ATOM_VARIANCE * np.diag(spacings(self.axes) ** 2)

    def _in_cells(self, points: jax.Array) -> jax.Array:
        return (points - np.array([x[0] for x in self.axes])) / spacings(self.axes)
