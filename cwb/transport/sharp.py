"""The default solver: an entropic start at a wide blur, and then maps refined with none.

Where the barycenter collapses, or the responses are too rough for smooth maps, the refinement has
no solution. The answer is then the entropic one, deconvolved.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, along, apply_per_axis, einsum, matmul
from cwb.result import MISMATCH_LIMIT, Result, iterated
from cwb.solvers import DEFAULT_TOL
from cwb.transport import diagnostics, gaussian, monge_ampere, sinkhorn
from cwb.transport.fixed_point import Solution
from cwb.transport.interpolation import LINEAR, bordered, interpolate
from cwb.transport.kernel import GaussianKernel, safe_log, tiling
from cwb.transport.matrices import inverse_root, root
from cwb.transport.moments import moments, normalise, tails
from cwb.transport.nodes import Axes, Domain, spacings
from cwb.transport.pushforward import confine, lay, tilt
from cwb.transport.sinkhorn import Problem

# The points on each axis of the entropic start's window, by the number of axes.
_WINDOW = {1: 256, 2: 36, 3: 20, 4: 12}
# In blurs: the points' spacing over the mass, and the least reach of the window.
_SPACING, _LEAST_REACH = 1.1, 4.0
# In cells²: the variance that interpolation gives an atom.
_ATOM_VARIANCE = 1 / 8
# Past this share of folded mass the refined maps would only squeeze it between the grid's points.
_COLLAPSED = 0.25
# The residual at which the entropic solution will do as a start.
_ROUGH = 1e-2


class Responses(NamedTuple):
    """What all barycenters of one batch share."""

    mass: jax.Array
    means: jax.Array
    covariances: jax.Array
    whiteners: jax.Array
    tables: jax.Array
    tails: jax.Array


class _Start(NamedTuple):
    """The entropic barycenter, on rows measured from its mean."""

    rows: list[jax.Array]
    blur: jax.Array
    log_density: jax.Array

    @classmethod
    def of(cls, problem: Problem, found: Solution, differentiated: bool) -> "_Start":
        log_density = problem.weighted_sum(sinkhorn.settled(problem, found, differentiated))
        return cls(problem.geometry.rows, jnp.sqrt(problem.geometry.epsilon / 2), log_density)

    @property
    def mass(self) -> jax.Array:
        return jax.nn.softmax(self.log_density, axis=None)

    @property
    def steps(self) -> jax.Array:
        return jnp.stack([z[1] - z[0] for z in self.rows])

    def folded(self) -> jax.Array:
        jacobian = diagnostics.map_jacobian(self.log_density, self.blur, self.steps)
        return diagnostics.folded_share(self.mass, jacobian)

    def read(self, field: jax.Array, factor: jax.Array, points: np.ndarray) -> jax.Array:
        """``field`` at ``factor @ points``, or near the window's rim for those beyond it."""
        cells = [
            jnp.clip((x - z[0]) / (z[1] - z[0]), 0, len(z) - 1)[
                (None,) * (field.ndim - len(points))
            ]
            for x, z in zip(einsum("jk,k...->j...", factor, points), self.rows, strict=True)
        ]
        return interpolate(bordered(field, len(points)), cells, LINEAR)


class Unregularised(NamedTuple):
    """The solver for responses on ``axes``, with the answer on ``target``."""

    axes: Axes
    target: Domain
    blur: AnyArray
    tol: float
    max_iterations: int

    def init(self, mass: jax.Array) -> Responses:
        """Prepare the responses."""
        mass, steps = normalise(mass, len(self.axes)), spacings(self.axes)
        means, covariances = moments(mass, self.axes)
        covariances += self._least_covariance()
        factors, whiteners = inverse_root(covariances)
        in_cells = bordered(mass, len(steps)), self._in_cells(means), factors / steps[:, None]
        tables = jax.lax.map(jax.checkpoint(lambda one: monge_ampere.tabulate(*one)), in_cells)
        reaches = jax.lax.stop_gradient(tails(mass, self.axes, means, 1e-4))
        return Responses(mass, means, covariances, whiteners, tables, reaches)

    def solve(self, responses: Responses, weights: jax.Array, differentiated: bool) -> Result:
        """The barycenter's masses."""
        ndim, shares = len(self.axes), sinkhorn.error_shares(weights, differentiated)
        least, covariances = self._least_covariance(), responses.covariances
        covariance = gaussian.barycenter_covariance(covariances, weights, least, 6)
        maps = gaussian.linear_maps(covariance, covariances)
        maps += jnp.eye(ndim) - einsum("n,nij->ij", weights, maps)
        system = monge_ampere.System(
            responses.tables, responses.whiteners, maps, *inverse_root(covariance), weights, shares
        )
        problem = self._entropic_problem(responses, weights, covariance, differentiated)
        entropic, found = self._iterate(*jax.lax.stop_gradient((problem, system)))
        start, coefficients = _Start.of(problem, entropic, differentiated), found.point
        if differentiated:
            density, moves = found.notes / system.mesh.volumes + 1e-30, system.moves(coefficients)
            iteration = monge_ampere.Iteration(system, density, moves)
            coefficients = iteration.differentiable(coefficients)
        points = einsum("jk,k...->j...", system.factor, system.mesh.points)

        mean = matmul(weights, responses.means)
        refined, kept, mismatch = self._pulled_back(responses, system, coefficients, mean)
        # Sampling errs in `kept`, and the mesh's spacing in `outside`. Only both mean a loss.
        outside = diagnostics.outside_share(
            found.notes, points + along(mean, 0, ndim + 1), self.target
        )
        edge = jnp.clip(1 - kept, 0, 2 * outside)
        blurred, blurred_edge, sharpening = self._deconvolved(start, mean)
        resolved = self._resolved(found)
        mass, edge, error, mismatch = jax.tree.map(
            lambda *both: jnp.where(resolved, *both),
            (refined, edge, found.error, jnp.maximum(mismatch, 1 - kept - edge)),
            (blurred, blurred_edge, entropic.error, MISMATCH_LIMIT + sharpening),
        )
        # The mean is known exactly, unless the domain cuts mass off or coarser cells round it.
        if (self._parts() == 1).all():
            offsets = [x - mean[k] for k, x in enumerate(self.target.axes)]
            mass = tilt(mass, offsets, 1 / (1 + (edge / 5e-4) ** 2))
        iterations = entropic.iterations + found.iterations
        mismatch = jnp.minimum(jnp.nan_to_num(mismatch, nan=2), 2)
        return iterated(
            mass, error, iterations, self.tol, folded=start.folded(), edge=edge, mismatch=mismatch
        )

    def _iterate(self, problem: Problem, system: monge_ampere.System) -> tuple[Solution, Solution]:
        """Refine a rough entropic solution. If that fails, finish it and try once more."""
        mesh, geometry = system.mesh, problem.geometry
        blur = jnp.sqrt(geometry.epsilon / 2)
        guess = gaussian.potentials(problem.maps, blur, geometry.rows)

        def attempt(state: tuple) -> tuple:
            last, refined, count = state
            spent = last.iterations + refined.iterations
            tol = jnp.where(count == 0, max(_ROUGH, self.tol), self.tol)
            entropic = sinkhorn.solve(problem, last.point, tol, self.max_iterations - spent)
            start, spent = _Start.of(problem, entropic, False), spent + entropic.iterations
            # The start is standardised by its own covariance, which takes out most of its blur.
            own = root(moments(start.mass, start.rows)[1] + self._least_covariance())
            density = start.read(start.mass, own, mesh.points)
            moves = diagnostics.derivatives(blur**2 * (guess - entropic.point), start.steps)
            moves = start.read(moves, system.factor, mesh.points)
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
            room = entropic.iterations + refined.iterations < self.max_iterations
            return (count < 2) & room & ~self._resolved(refined)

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

    def _entropic_problem(
        self, responses: Responses, weights: jax.Array, covariance: jax.Array, differentiated: bool
    ) -> Problem:
        """The problem on a window of fixed size, at a blur wide enough for its spacing."""
        ndim, shares = len(self.axes), sinkhorn.error_shares(weights, False)
        size = _WINDOW.get(ndim, 8)
        # Nearly the widest of the responses that count, but continuous in their weights.
        unit = jax.lax.stop_gradient((shares @ responses.tails.reshape(len(shares), -1)).max())
        relative = jnp.minimum(responses.tails / unit, 50)
        reach = unit * (einsum("n,nks->ks", shares, relative**16) + 1e-30) ** (1 / 16)
        deviations = jnp.sqrt(jnp.diagonal(responses.covariances, axis1=1, axis2=2))
        likely = einsum("n,nks->ks", shares, responses.tails / deviations[..., None])
        likely *= jnp.sqrt(jnp.diag(covariance))[:, None]
        # A covariance does not show the stretch of separate modes, but the tails do.
        likely = jnp.clip(einsum("n,nks->ks", weights, responses.tails), likely, 3 * likely)
        width = jnp.maximum(reach.sum(axis=1), likely.sum(axis=1)).max()
        blur = jnp.maximum(self.blur, width / (size - 1) / _SPACING)

        line = np.linspace(0, 1, size)
        rows = [(a + b) * line - a for a, b in jnp.hypot(likely, _LEAST_REACH * blur)]
        columns = [(a + b) * line - a for a, b in reach]

        def gather(mass: jax.Array, mean: jax.Array) -> jax.Array:
            matrices = []
            for k, y in enumerate(columns):
                gaps = jnp.clip(self.axes[k] - mean[k], y[0], y[-1]) - y[:, None]
                # At least a cell wide, or a stretch would magnify the lattice into stripes.
                width = jnp.maximum(y[1] - y[0], spacings(self.axes)[k])
                hats = jnp.maximum(1 - jnp.abs(gaps) / width, 0)
                matrices.append(hats / hats.sum(axis=0))
            return apply_per_axis(matrices, mass)

        mass = jax.vmap(gather)(responses.mass, responses.means)
        maps = gaussian.linear_maps(
            covariance + blur**2 * jnp.eye(ndim), responses.covariances, blur
        )
        widest = line * (math.hypot(_SPACING * (size - 1), _LEAST_REACH) + _LEAST_REACH)
        return Problem(
            GaussianKernel(rows, columns, 2 * blur**2, (tiling(widest, widest, 1.0),) * ndim),
            safe_log(mass),
            jnp.zeros_like(responses.means),
            jnp.zeros(mass.shape[1:]),
            weights,
            sinkhorn.error_shares(weights, differentiated),
            maps,
        )

    def _pulled_back(
        self,
        responses: Responses,
        system: monge_ampere.System,
        coefficients: jax.Array,
        mean: jax.Array,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The refined answer, the share of it that the domain holds, and its mismatch."""
        steps, target = spacings(self.axes), self.target
        parts = self._parts()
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

    def _deconvolved(self, start: _Start, mean: jax.Array) -> tuple[jax.Array, ...]:
        """The entropic answer less its blur, by Richardson and Lucy's iteration.

        Also its edge, and the L1 size of that change, which gauges what the blur still hides.
        """
        widths = 0.7 * jnp.maximum(start.steps, self.target.steps)  # enough to hide either lattice
        bells = [
            jax.nn.softmax(
                -((z[:, None] - z) ** 2) / (2 * (start.blur**2 + widths[k] ** 2)), axis=0
            )
            for k, z in enumerate(start.rows)
        ]

        def sharpen(_: int, mass: jax.Array) -> jax.Array:
            ratio = start.mass / (apply_per_axis(bells, mass) + 1e-12)
            return mass * apply_per_axis([bell.T for bell in bells], ratio)

        mass = jax.lax.fori_loop(0, 20, sharpen, start.mass)
        centre = moments(mass, start.rows)[0]
        rows = [z + mean[k] - centre[k] for k, z in enumerate(start.rows)]
        return *lay(mass, rows, widths, self.target), jnp.abs(mass - start.mass).sum()

    def _parts(self) -> np.ndarray:
        """How often a cell of the answer is sampled on each axis: once, unless it is coarser."""
        return np.ceil(self.target.steps / spacings(self.axes) - 1e-6).astype(int)

    def _least_covariance(self) -> np.ndarray:
        return _ATOM_VARIANCE * np.diag(spacings(self.axes) ** 2)

    def _in_cells(self, points: jax.Array) -> jax.Array:
        return (points - np.array([x[0] for x in self.axes])) / spacings(self.axes)
