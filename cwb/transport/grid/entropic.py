"""The paper's estimator: the entropic barycenter on the points of a domain.

A sum of Gaussians needs points only about a blur apart. So where the grid is finer than that, most
sweeps run on such points. A sweep or two on a second set check the answer, and only if that fails
does the iteration go on to the grid itself.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, apply_per_axis, is_concrete, matmul, namespace
from cwb.backends import if_needed
from cwb.compiling import compiled
from cwb.faults import FOLDED_LIMIT
from cwb.grid import Grid
from cwb.result import Result, iterated
from cwb.transport.gaussian.linear_maps import entropic_maps
from cwb.transport.grid import diagnostics, quantile_start, sinkhorn
from cwb.transport.grid.blur import Blur, cell
from cwb.transport.grid.domain import Axes, Domain
from cwb.transport.grid.geometry import BatchedGeometry, SeparableGeometry
from cwb.transport.grid.kernel import Tiling, safe_log, tiling
from cwb.transport.grid.moments import moments, normalise
from cwb.transport.grid.nodes import coarse_axis, interpolation, restriction
from cwb.transport.grid.sinkhorn import Problem

_SPACINGS = (1.25, 1.0)  # of the coarse grid and of its check, in blurs

# A matrix for each axis, which moves a field from one set of points to another.
Transfer = list[AnyArray]


class WorkingGrid(eqx.Module):
    """The points z of the barycenter and y of the responses, on which sweeps run at one blur.

    Attributes:
        restrictions: Move masses to z from the target, and to y from the source. Empty if those
            are the points themselves.
        to_target: Interpolates from z.
    """

    z_axes: Axes
    y_axes: Axes
    blur: AnyArray
    tilings: tuple[Tiling, ...] = eqx.field(static=True)
    restrictions: tuple[Transfer, Transfer]
    to_target: Transfer

    @classmethod
    def of(cls, source: Domain, target: Domain, blur: Blur, spacing: float = 0) -> "WorkingGrid":
        """Points about ``spacing`` apart; by default those of the two domains."""
        sides = target.axes, source.axes
        nodes = [tuple(coarse_axis(x, spacing) for x in axes) for axes in sides]
        tilings = tuple(tiling(z, y, blur.least) for z, y in zip(*nodes, strict=True))
        if not spacing:
            return cls(*sides, blur.value, tilings, ([], []), [])
        to_z, to_y = (list(map(restriction, *pair)) for pair in zip(sides, nodes, strict=True))
        to_target = list(map(interpolation, nodes[0], target.axes))
        return cls(nodes[0], nodes[1], blur.value, tilings, (to_z, to_y), to_target)

    @property
    def size(self) -> int:
        return sum(math.prod(map(len, axes)) for axes in (self.z_axes, self.y_axes))


class Setting(eqx.Module):
    """The domains and working grids: the coarse one, its check and the full one, or that alone.

    Attributes:
        to_check: Interpolates from the coarse grid.
        reach: In points of the target, the span of a difference. Over less than half a blur it
            would mostly magnify rounding.
    """

    source: Domain
    target: Domain
    grids: list[WorkingGrid]
    to_check: Transfer
    reach: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, source: Domain, target: Domain, blur: Blur) -> "Setting":
        full = WorkingGrid.of(source, target, blur)
        reach = tuple(max(1, int(blur.least / step / 2)) for step in target.steps)
        # A traced blur may prove too narrow for the coarse grids. They then only give a start.
        wide = Blur(namespace(blur.value).maximum(blur.value, blur.likely), blur.likely)
        # A wide blur does not make the responses smooth, so some points are always kept.
        finest = min(np.ptp(x) for x in source.axes) / (40 if len(reach) <= 2 else 20)
        coarse, check = (
            WorkingGrid.of(source, target, wide, spacing * min(blur.likely, finest))
            for spacing in _SPACINGS
        )
        if full.size <= max(2 * coarse.size, 4000):
            return cls(source, target, [full], [], reach)
        to_check = list(map(interpolation, coarse.z_axes, check.z_axes))
        return cls(source, target, [coarse, check, full], to_check, reach)


def setting_for(source: Grid, target: Grid, blur: AnyArray) -> Setting:
    """The setting for a blur in scaled units. Finding its nodes takes longer than a small solve."""
    if is_concrete(blur):
        return _remembered(source, target, blur, jnp.result_type(float))
    return _setting(source, target, blur)


def _setting(source: Grid, target: Grid, blur: AnyArray, *_: Any) -> Setting:
    in_cells = Blur(*(length / cell(source) for length in Blur.on(source, blur)))
    return Setting.of(*Domain.pair(source, target), in_cells)


# Kept apart for each precision, since JAX remembers the type that it first gave an array.
_remembered = functools.lru_cache(maxsize=8)(_setting)


class Responses(NamedTuple):
    """What all barycenters of one batch share. The moments and quantiles serve the start alone."""

    setting: Setting
    log_masses: list[jax.Array]  # on each working grid
    means: Float[Array, "n d"]
    covariances: Float[Array, "n d d"]
    quantiles: Float[Array, "n d levels"]
    smoothness: Float[Array, "n d"]


@compiled()
def prepare(mass: Float[Array, " n *cells"], setting: Setting) -> Responses:
    """The responses on each working grid."""
    mass, axes = normalise(mass, mass.ndim - 1), setting.source.axes
    log_masses = [safe_log(_restrict(mass, grid.restrictions[1])) for grid in setting.grids]
    mass = jax.lax.stop_gradient(mass)
    (means, covariances), smoothness = moments(mass, axes), diagnostics.smoothness(mass)
    quantiles = quantile_start.centred_quantiles(mass, axes)
    return Responses(setting, log_masses, means, covariances, quantiles, smoothness)


def barycenter(
    responses: Responses,
    weights: AnyArray,
    tol: float,
    max_iterations: AnyArray,
    differentiated: bool,
) -> Result:
    """The masses at the target's points."""
    if len(responses.setting.grids) == 1:
        return _on_full_grid(responses, weights, None, 0, tol, max_iterations, differentiated)
    checked, is_doubtful, start = _on_coarse_grids(
        responses, weights, tol, max_iterations, differentiated
    )

    def finish(is_needed: AnyArray) -> Result:
        limit = is_needed * max_iterations
        return _on_full_grid(
            responses, weights, start, checked.iterations, tol, limit, differentiated
        )

    return finish(True) if differentiated else if_needed(is_doubtful, finish, checked, False)


@compiled("differentiated")
def _on_coarse_grids(
    responses: Responses, weights: jax.Array, tol: AnyArray, limit: AnyArray, differentiated: bool
) -> tuple[Result, jax.Array, jax.Array]:
    """The checked answer, whether it is in doubt, and the potentials of its check."""
    responses, weights = jax.lax.stop_gradient((responses, weights))
    setting, (first, second, _) = responses.setting, _problems(responses, weights, differentiated)
    coarse_grid, check_grid, full_grid = setting.grids
    coarse = sinkhorn.solve(first, _start(responses, first), 0.8 * tol, limit // 2)
    # Other nodes have other errors, so an answer that they confirm owes nothing to either set.
    guess = apply_per_axis(setting.to_check, coarse.point)
    check = sinkhorn.relax(second, guess, tol, limit - coarse.iterations)
    rough, fine = (
        apply_per_axis(grid.to_target, first.weighted_sum(solution.auxiliary))
        for grid, solution in ((coarse_grid, coarse), (check_grid, check))
    )
    checked = _result(setting, fine, check.error, coarse.iterations + check.iterations, tol)
    agree = jnp.abs(checked.value - _mass(rough, setting.target)).sum() <= tol
    is_sound = checked.converged & agree & (checked.folded < FOLDED_LIMIT)
    is_doubtful = ~is_sound | (coarse_grid.blur != full_grid.blur)
    return checked, is_doubtful, check.point


@compiled("differentiated")
def _on_full_grid(
    responses: Responses,
    weights: jax.Array,
    checked: jax.Array | None,
    spent: AnyArray,
    tol: AnyArray,
    limit: AnyArray,
    differentiated: bool,
) -> Result:
    """The answer, from the potentials on the ``checked`` grid if there are any."""
    setting, problem = responses.setting, _problems(responses, weights, differentiated)[-1]
    blur = setting.grids[-1].blur
    if checked is None:
        guess = _start(responses, problem)
    else:
        check = setting.grids[1]
        guess = (check.blur / blur) ** 2 * apply_per_axis(check.to_target, checked)
    solution = sinkhorn.solve(problem, guess, tol, limit - spent)
    log_q = sinkhorn.log_q_at(problem, solution, differentiated)
    sweeps = spent + solution.iterations
    result = _result(setting, problem.weighted_sum(log_q), solution.error, sweeps, tol)
    amplitudes, steps = (
        weights[:, None] * responses.smoothness,
        (setting.target.steps, setting.source.steps),
    )
    ripple = diagnostics.stripes(result.value, log_q, amplitudes, blur, *steps)
    mismatch = ripple + diagnostics.creases(result.value, log_q, weights)
    return dataclasses.replace(result, mismatch=jnp.minimum(mismatch, 2))


def _problems(responses: Responses, weights: jax.Array, differentiated: bool) -> list[Problem]:
    """The problem on each working grid."""
    setting, shares = responses.setting, sinkhorn.error_shares(weights, differentiated)
    mean, middle = matmul(weights, responses.means), responses.means.mean(axis=0)
    maps = entropic_maps(responses.covariances, weights, setting.grids[0].blur)

    def on_grid(grid: WorkingGrid, log_mass: jax.Array) -> Problem:
        geometry = SeparableGeometry(
            [z - mean[k] for k, z in enumerate(grid.z_axes)],
            [y - middle[k] for k, y in enumerate(grid.y_axes)],
            2 * grid.blur**2,
            grid.tilings,
        )
        measure = _restrict(setting.target.indicator, grid.restrictions[0])
        log_measure, shifts = safe_log(measure / measure.max()), responses.means - middle
        return Problem(geometry, log_mass, shifts, log_measure, weights, shares, maps)

    return list(map(on_grid, setting.grids, responses.log_masses))


def _start(responses: Responses, problem: Problem) -> jax.Array:
    maps, blur = problem.gaussian_maps, responses.setting.grids[0].blur
    return quantile_start.potentials(
        responses.quantiles, problem.weights, maps, blur, problem.geometry.z_axes
    )


def _mass(log_density: jax.Array, target: Domain) -> jax.Array:
    return jax.nn.softmax(log_density + safe_log(target.indicator), axis=None)


def _result(
    setting: Setting, log_density: jax.Array, error: jax.Array, sweeps: jax.Array, tol: AnyArray
) -> Result:
    blur, target = setting.grids[-1].blur, setting.target
    mass = _mass(log_density, target)
    jacobian = diagnostics.map_jacobian(log_density, blur, target.steps, setting.reach)
    folded = diagnostics.folded_share(mass, jacobian)
    edge = diagnostics.outside_share(
        mass, diagnostics.map_positions(log_density, blur, target), target
    )
    return iterated(mass, error, sweeps, tol, folded=folded, edge=edge)


def _restrict(mass: jax.Array, matrices: Transfer) -> jax.Array:
    """Move ``mass`` to other points so that its first moments survive, short of going negative."""
    if not matrices:
        return mass
    return normalise(jnp.maximum(apply_per_axis(matrices, mass), 0), len(matrices))


@compiled("differentiated")
def on_geometry(
    geometry: Any,
    mass: Float[Array, " n *cells"],
    domain: Domain,
    weights: jax.Array,
    tol: AnyArray,
    max_iterations: AnyArray,
    differentiated: bool,
) -> Result:
    """The same estimator for any ott geometry over the domain's points, from a flat start."""
    log_mass, shifts = (
        safe_log(normalise(mass, mass.ndim - 1)),
        jnp.zeros((len(mass), mass.ndim - 1)),
    )
    shares, log_measure = sinkhorn.error_shares(weights, differentiated), safe_log(domain.indicator)
    problem = Problem(
        BatchedGeometry.of(geometry), log_mass, shifts, log_measure, weights, shares, None
    )
    solution = sinkhorn.solve(problem, jnp.zeros_like(log_mass), tol, max_iterations)
    potentials = sinkhorn.differentiable(problem, solution) if differentiated else solution.point
    log_q, projections = problem.barycentric_projections(potentials, domain.axes)
    mass, positions = problem.mass(log_q), problem.weighted_sum(projections)
    folded = diagnostics.folded_share(mass, diagnostics.derivatives(positions, domain.steps))
    edge = diagnostics.outside_share(mass, positions, domain)
    return iterated(mass, solution.error, solution.iterations, tol, folded=folded, edge=edge)
