"""The paper's estimator: the entropic barycenter on the points of a domain.

A sum of Gaussians needs points only about a blur apart. So where the grid is finer than that, most
sweeps run on such points, and the last few on the grid itself.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, apply_per_axis, matmul
from cwb.result import Result, iterated
from cwb.transport import diagnostics, gaussian, sinkhorn
from cwb.transport.blur import Blur
from cwb.transport.geometry import BatchedGeometry, SeparableGeometry
from cwb.transport.kernel import safe_log, tiling
from cwb.transport.moments import moments, normalise
from cwb.transport.nodes import Axes, Domain, coarse_axis, interpolation, restriction, spacings
from cwb.transport.sinkhorn import Problem

_COARSE_SPACING = 1.25  # in blurs


class Responses(NamedTuple):
    """What all barycenters of one batch share. The moments serve the start alone."""

    log_masses: list[jax.Array]  # on each level
    means: jax.Array
    covariances: jax.Array
    smoothness: jax.Array


class Confined(NamedTuple):
    """The solver for responses on ``axes``, with the answer on ``target``."""

    axes: Axes
    target: Domain
    blur: Blur
    tol: float
    max_iterations: int

    def init(self, mass: jax.Array) -> Responses:
        """Prepare the responses."""
        mass = normalise(mass, len(self.axes))
        fixed = jax.lax.stop_gradient(mass)
        log_masses = [safe_log(_restrict(mass, self.axes, y)) for _, y in self._levels()]
        means, covariances = moments(fixed, self.axes)
        return Responses(log_masses, means, covariances, diagnostics.smoothness(fixed))

    def solve(self, responses: Responses, weights: jax.Array, differentiated: bool) -> Result:
        """The barycenter's masses."""
        blur, target = self.blur.value, self.target
        mean, middle = matmul(weights, responses.means), responses.means.mean(axis=0)
        shares = sinkhorn.error_shares(weights, differentiated)
        maps = gaussian.entropic_maps(responses.covariances, weights, blur)

        found, iterations, coarser = None, jnp.int32(0), target.axes
        for (rows, columns), log_mass in zip(self._levels(), responses.log_masses, strict=True):
            geometry = SeparableGeometry(
                [z - mean[k] for k, z in enumerate(rows)],
                [y - middle[k] for k, y in enumerate(columns)],
                2 * blur**2,
                tuple(tiling(z, y, self.blur.least) for z, y in zip(rows, columns, strict=True)),
            )
            measure = _restrict(target.indicator, target.axes, rows)
            log_measure, shifts = safe_log(measure / measure.max()), responses.means - middle
            problem = Problem(geometry, log_mass, shifts, log_measure, weights, shares, maps)
            if found is None:
                guess = gaussian.potentials(maps, blur, geometry.rows)
            else:
                matrices = [interpolation(*pair) for pair in zip(coarser, rows, strict=True)]
                guess = apply_per_axis(matrices, found.point)
            limit = (
                self.max_iterations - iterations
                if rows is target.axes
                else self.max_iterations // 2
            )
            found = sinkhorn.solve(problem, guess, self.tol, limit)
            iterations, coarser = iterations + found.iterations, rows

        assert found is not None
        log_q = sinkhorn.settled(problem, found, differentiated)
        mass, log_density = problem.mass(log_q), problem.weighted_sum(log_q)
        # Differences over less than half a blur would mostly magnify rounding.
        reach = [max(1, int(self.blur.least / step / 2)) for step in target.steps]
        jacobian = diagnostics.map_jacobian(log_density, blur, target.steps, reach)
        positions = diagnostics.map_positions(log_density, blur, target)
        amplitudes = weights[:, None] * responses.smoothness
        return iterated(
            mass,
            found.error,
            iterations,
            self.tol,
            folded=diagnostics.folded_share(mass, jacobian),
            edge=diagnostics.outside_share(mass, positions, target),
            mismatch=diagnostics.stripes(
                mass, log_q, amplitudes, blur, target.steps, spacings(self.axes)
            ),
        )

    def _levels(self) -> list[tuple[Axes, Axes]]:
        """The rows and columns of the coarse grid, if it is much smaller, and of the full one."""
        full = self.target.axes, self.axes
        # A wide blur does not make the responses smooth, so some points are always kept.
        finest = min(np.ptp(x) for x in self.axes) / (40 if len(self.axes) <= 2 else 20)
        spacing = _COARSE_SPACING * min(self.blur.least, finest)
        rows, columns = (tuple(coarse_axis(x, spacing) for x in axes) for axes in full)
        sizes = [
            sum(math.prod(map(len, axes)) for axes in level) for level in (full, (rows, columns))
        ]
        return [(rows, columns), full] if sizes[1] < 0.5 * sizes[0] and sizes[0] > 4000 else [full]


class OnGeometry(NamedTuple):
    """The same estimator for any ott geometry over the domain's points, from a flat start."""

    geometry: Any
    domain: Domain
    tol: float
    max_iterations: int

    def init(self, mass: jax.Array) -> jax.Array:
        """Prepare the responses."""
        return safe_log(normalise(mass, len(self.domain.axes)))

    def solve(self, log_mass: jax.Array, weights: jax.Array, differentiated: bool) -> Result:
        """The barycenter's masses."""
        domain, shares = self.domain, sinkhorn.error_shares(weights, differentiated)
        shifts, log_measure = (
            jnp.zeros((len(weights), len(domain.axes))),
            safe_log(domain.indicator),
        )
        geometry = BatchedGeometry(self.geometry)
        problem = Problem(geometry, log_mass, shifts, log_measure, weights, shares, None)
        found = sinkhorn.solve(problem, jnp.zeros_like(log_mass), self.tol, self.max_iterations)
        potentials = sinkhorn.differentiable(problem, found) if differentiated else found.point
        log_q, projections = problem.projections(potentials, domain.axes)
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
