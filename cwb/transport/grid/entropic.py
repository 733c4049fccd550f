"""The paper's estimator: the entropic barycenter on the points of a domain.

A sum of Gaussians needs points only about a blur apart. So where the grid is finer than that, most
sweeps run on such points. A sweep or two on a second set check the answer, and only if that fails
does the iteration go on to the grid itself.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, apply_per_axis, matmul, namespace
from cwb.faults import FOLDED_LIMIT
from cwb.result import Result, iterated
from cwb.transport.gaussian import linear_maps
from cwb.transport.grid import diagnostics, quantile_start, sinkhorn
from cwb.transport.grid.blur import Blur
from cwb.transport.grid.geometry import BatchedGeometry, SeparableGeometry
from cwb.transport.grid.kernel import safe_log, tiling
from cwb.transport.grid.moments import moments, normalise
from cwb.transport.grid.nodes import Axes, Domain, coarse_axis, interpolation, restriction, spacings
from cwb.transport.grid.sinkhorn import Problem

_SPACINGS = (1.25, 1.0)  # of the coarse grid and of its check, in blurs


class Responses(NamedTuple):
    """What all barycenters of one batch share. The moments and quantiles serve the start alone."""

    log_masses: list[jax.Array]  # on each working grid
    means: Float[Array, "n d"]
    covariances: Float[Array, "n d d"]
    quantiles: Float[Array, "n d levels"]
    smoothness: Float[Array, "n d"]


class EntropicBarycenter(NamedTuple):
    """The solver for responses on ``axes``, with the answer on ``target``."""

    axes: Axes
    target: Domain
    blur: Blur
    tol: float
    max_iterations: int

    def init(self, mass: Float[Array, " n *cells"]) -> Responses:
        """Prepare the responses."""
        mass = normalise(mass, len(self.axes))
        fixed = jax.lax.stop_gradient(mass)
        log_masses = [safe_log(_restrict(mass, self.axes, y)) for _, y in self._working_grids()]
        means, covariances = moments(fixed, self.axes)
        quantiles = quantile_start.centred_quantiles(fixed, self.axes)
        return Responses(log_masses, means, covariances, quantiles, diagnostics.smoothness(fixed))

    def solve(
        self, responses: Responses, weights: Float[Array, " n"], differentiated: bool
    ) -> Result:
        """The barycenter's masses."""
        blur, target, nodes = (
            self.blur.value,
            self.target,
            [z_axes for z_axes, _ in self._working_grids()],
        )
        problems = self._problems(responses, weights, differentiated)
        first, full, limit = problems[0], problems[-1], self.max_iterations
        wide = blur if first is full else self._coarse_blur().value

        def finish(guess: jax.Array, spent: AnyArray) -> Result:
            found = sinkhorn.solve(full, guess, self.tol, limit - spent)
            log_q = sinkhorn.log_q_at(full, found, differentiated)
            result = self._result(full.weighted_sum(log_q), found.error, spent + found.iterations)
            amplitudes, steps = weights[:, None] * responses.smoothness, spacings(self.axes)
            ripple = diagnostics.stripes(result.value, log_q, amplitudes, blur, target.steps, steps)
            return dataclasses.replace(result, mismatch=ripple)

        guess = quantile_start.potentials(
            responses.quantiles, weights, first.gaussian_maps, wide, first.geometry.z_axes
        )
        if first is full:
            return finish(guess, 0)
        coarse = sinkhorn.solve(first, guess, 0.8 * self.tol, limit // 2)

        def on_full_grid(is_needless: AnyArray) -> Result:
            guess = (wide / blur) ** 2 * _prolong(coarse.point, nodes[0], target.axes)
            # Under vmap both branches run, so one that is not wanted must take no sweep.
            return finish(guess, jnp.where(is_needless, limit, coarse.iterations))

        if differentiated:
            return on_full_grid(False)
        # Other nodes have other errors, so an answer that they confirm owes nothing to either set.
        second, guess = problems[1], _prolong(coarse.point, *nodes[:2])
        check = sinkhorn.relax(second, guess, self.tol, limit - coarse.iterations)
        rough, fine = (
            _prolong(problem.weighted_sum(found.auxiliary), z_axes, target.axes)
            for problem, found, z_axes in ((first, coarse, nodes[0]), (second, check, nodes[1]))
        )
        checked = self._result(fine, check.error, coarse.iterations + check.iterations)
        agree = jnp.abs(checked.value - self._mass(rough)).sum() <= self.tol
        accepted = checked.converged & agree & (checked.folded < FOLDED_LIMIT) & (wide == blur)
        return jax.lax.cond(accepted, lambda _: checked, on_full_grid, accepted)

    def _coarse_blur(self) -> Blur:
        """A traced blur may prove too narrow for the coarse grids. They then only give a start."""
        value, _, likely = self.blur
        return Blur(namespace(value).maximum(value, likely), likely)

    def _problems(
        self, responses: Responses, weights: Float[Array, " n"], differentiated: bool
    ) -> list[Problem]:
        """The problem on each working grid."""
        target, grids = self.target, self._working_grids()
        mean, middle = matmul(weights, responses.means), responses.means.mean(axis=0)
        shares = sinkhorn.error_shares(weights, differentiated)
        blurs = [self._coarse_blur()] * (len(grids) - 1) + [self.blur]
        maps = linear_maps.entropic_maps(responses.covariances, weights, blurs[0].value)

        def on_grid(log_mass: jax.Array, blur: Blur, z_axes: Axes, y_axes: Axes) -> Problem:
            geometry = SeparableGeometry(
                [z - mean[k] for k, z in enumerate(z_axes)],
                [y - middle[k] for k, y in enumerate(y_axes)],
                2 * blur.value**2,
                tuple(tiling(z, y, blur.least) for z, y in zip(z_axes, y_axes, strict=True)),
            )
            measure = _restrict(target.indicator, target.axes, z_axes)
            log_measure, shifts = safe_log(measure / measure.max()), responses.means - middle
            return Problem(geometry, log_mass, shifts, log_measure, weights, shares, maps)

        return list(map(on_grid, responses.log_masses, blurs, *zip(*grids, strict=True)))

    def _mass(self, log_density: jax.Array) -> jax.Array:
        return jax.nn.softmax(log_density + safe_log(self.target.indicator), axis=None)

    def _result(self, log_density: jax.Array, error: jax.Array, iterations: jax.Array) -> Result:
        blur, target, mass = self.blur.value, self.target, self._mass(log_density)
        # Differences over less than half a blur would mostly magnify rounding.
        reach = [max(1, int(self.blur.least / step / 2)) for step in target.steps]
        jacobian = diagnostics.map_jacobian(log_density, blur, target.steps, reach)
        positions = diagnostics.map_positions(log_density, blur, target)
        folded = diagnostics.folded_share(mass, jacobian)
        edge = diagnostics.outside_share(mass, positions, target)
        return iterated(mass, error, iterations, self.tol, folded=folded, edge=edge)

    def _working_grids(self) -> list[tuple[Axes, Axes]]:
        """The points z and y of the coarse, checking and full grids, or of the full one alone."""
        full = self.target.axes, self.axes
        # A wide blur does not make the responses smooth, so some points are always kept.
        finest = min(np.ptp(x) for x in self.axes) / (40 if len(self.axes) <= 2 else 20)

        def coarsened(spacing: float) -> tuple[Axes, Axes]:
            spacing *= min(self.blur.likely, finest)
            z_axes, y_axes = (tuple(coarse_axis(x, spacing) for x in axes) for axes in full)
            return z_axes, y_axes

        def size(grid: tuple[Axes, Axes]) -> int:
            return sum(math.prod(map(len, axes)) for axes in grid)

        coarse, check = map(coarsened, _SPACINGS)
        return [coarse, check, full] if size(full) > max(2 * size(coarse), 4000) else [full]


class OnGeometry(NamedTuple):
    """The same estimator for any ott geometry over the domain's points, from a flat start."""

    geometry: Any
    domain: Domain
    tol: float
    max_iterations: int

    def init(self, mass: Float[Array, " n *cells"]) -> jax.Array:
        """Prepare the responses."""
        return safe_log(normalise(mass, len(self.domain.axes)))

    def solve(
        self, log_mass: jax.Array, weights: Float[Array, " n"], differentiated: bool
    ) -> Result:
        """The barycenter's masses."""
        domain, shares = self.domain, sinkhorn.error_shares(weights, differentiated)
        shifts, log_measure = (
            jnp.zeros((len(weights), len(domain.axes))),
            safe_log(domain.indicator),
        )
        geometry = BatchedGeometry.of(self.geometry)
        problem = Problem(geometry, log_mass, shifts, log_measure, weights, shares, None)
        found = sinkhorn.solve(problem, jnp.zeros_like(log_mass), self.tol, self.max_iterations)
        potentials = sinkhorn.differentiable(problem, found) if differentiated else found.point
        log_q, projections = problem.barycentric_projections(potentials, domain.axes)
        mass, positions = problem.mass(log_q), problem.weighted_sum(projections)
        folded = diagnostics.folded_share(mass, diagnostics.derivatives(positions, domain.steps))
        edge = diagnostics.outside_share(mass, positions, domain)
        return iterated(mass, found.error, found.iterations, self.tol, folded=folded, edge=edge)


def _restrict(mass: AnyArray, axes: Axes, nodes: Axes) -> jax.Array:
    """Move ``mass`` to ``nodes`` so that its first moments survive, short of going negative."""
    if nodes is axes:
        return jnp.asarray(mass, float)
    matrices = [restriction(old, new) for new, old in zip(nodes, axes, strict=True)]
    return normalise(jnp.maximum(apply_per_axis(matrices, mass), 0), len(axes))


def _prolong(field: jax.Array, nodes: Axes, axes: Axes) -> jax.Array:
    """Interpolate ``field`` from ``nodes`` to ``axes``."""
    return apply_per_axis([interpolation(*pair) for pair in zip(nodes, axes, strict=True)], field)
