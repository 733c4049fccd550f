"""`Sharp`'s three programs: prepare the responses, find their maps, and pull them back.

The first and the last take grids as flat arrays, and the second sees no grid. All loop over blocks
of responses. A concrete call pads the arrays and skips the padding, so new data seldom compile.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import (
    AnyArray,
    as_host,
    capacity,
    einsum,
    is_concrete,
    matmul,
    namespace,
    power_of_two,
    sum_rows,
)
from cwb.backends import cached_batch_size, on_accelerator, over_blocks
from cwb.compiling import compiled
from cwb.result import Result, iterated
from cwb.transport.gaussian.linear_maps import barycenter_covariance, linear_maps
from cwb.transport.grid import mesh, monge_ampere
from cwb.transport.grid.domain import Domain
from cwb.transport.grid.interpolation import CUBIC, LINEAR, MARGIN, bordered, interpolate
from cwb.transport.grid.monge_ampere import System
from cwb.transport.grid.pushforward import confine, trust_in_mean
from cwb.transport.grid.sinkhorn import error_shares
from cwb.transport.numerics.fixed_point import Solution
from cwb.transport.numerics.matrices import inverse_root, invert

# In cells²: the variance that interpolation gives an atom.
_ATOM_VARIANCE = 1 / 8
# On a CPU, the most responses in a block, and the points of an answer that are found at once.
_BLOCK, _CHUNK = 4, 1024
# The fewest cells that a concrete grid is padded to. Most default grids fit.
_LEAST_CELLS = 2**14


class Standardised(NamedTuple):
    """Blocks of responses, each in the coordinates of its own mean and covariance."""

    totals: Float[Array, "blocks n"]
    means: Float[Array, "blocks n d"]
    covariances: Float[Array, "blocks n d d"]
    whiteners: Float[Array, "blocks n d d"]
    tables: Float[Array, "blocks n *table"]
    on_mesh: Float[Array, "blocks n *mesh"]


class Responses(NamedTuple):
    """What all barycenters of one batch share."""

    mass: Float[Array, "blocks n cells"]
    source: Domain
    target: Domain
    standardised: Standardised


def prepare(mass: Float[AnyArray, " n *cells"], source: Domain, target: Domain) -> Responses:
    """Responses on ``source``, for answers on ``target``, whose cells must be no larger."""
    count, ndim, is_padded = len(mass), mass.ndim - 1, is_concrete(mass)
    mass = bordered(as_host(mass), ndim).reshape(count, -1)
    cells, points = mass.shape[1], math.ceil(target.indicator.size / _CHUNK) * _CHUNK
    held = solved = count
    if is_padded:
        cells, points = (max(power_of_two(size), _LEAST_CELLS) for size in (cells, points))
        solved = capacity(count, mesh.working_size(ndim))
        held = min(capacity(count, cells), solved)
    block = min(
        held, cached_batch_size(8 * mesh.working_size(ndim)), held if on_accelerator() else _BLOCK
    )
    padding = [(0, held - count + -held % block), (0, cells - mass.shape[1])]
    mass = namespace(mass).pad(mass, padding).reshape(-1, block, cells)
    first, shape = source.first - MARGIN * source.steps, source.shape + 2 * MARGIN
    source, used = Domain(first, source.steps, shape, np.zeros(cells)), math.ceil(count / block)
    mass, source, target = jax.device_put((mass, source, target.flat(points)))
    standardised = _standardise(
        mass, source, used if is_padded else None, math.ceil(solved / block)
    )
    return Responses(mass, source, target, standardised)


def barycenter(
    responses: Responses, weights: AnyArray, tol: float, max_iterations: int, differentiated: bool
) -> Result:
    """The masses at the target's points, flat and padded."""
    mass, source, target, standardised = responses
    xp, (blocks, block) = namespace(weights), standardised.totals.shape
    used = np.flatnonzero(weights)[-1] // block + 1 if is_concrete(responses, weights) else None
    both = xp.stack([weights, error_shares(weights, differentiated)])
    both = xp.pad(both, [(0, 0), (0, blocks * block - len(weights))]).reshape(2, blocks, block)
    settings = used, tol, max_iterations, differentiated
    system, solution = _find_maps(standardised, *both, source.steps, *settings)
    return _pull_back(mass, standardised[:2], source, target, system, solution, tol)


def _least_covariance(steps: jax.Array) -> jax.Array:
    return _ATOM_VARIANCE * jnp.diag(steps**2)


def _in_cells(points: jax.Array, source: Domain) -> jax.Array:
    return (points - source.first) / source.steps - MARGIN


@compiled("blocks")
def _standardise(mass: jax.Array, source: Domain, used: AnyArray, blocks: int) -> Standardised:
    points = source.points()

    @jax.checkpoint
    def standardise(mass: jax.Array) -> Standardised:
        total = mass.sum() + 1e-30
        mean = matmul(points, mass) / total
        deviations = points - mean[:, None]
        covariance = matmul(deviations * mass, deviations.T) / total
        factor, whitener = inverse_root(covariance + _least_covariance(source.steps))
        in_cells = _in_cells(mean, source), factor / source.steps[:, None]
        tables = mesh.tabulate(mass / total, source.shape, *in_cells)
        return Standardised(total, mean, covariance, whitener, *tables)

    each = over_blocks(lambda block: (jax.vmap(standardise)(block), ()), mass, used)[0]
    return jax.tree.map(
        lambda leaf: jnp.pad(leaf, [(0, blocks - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)), each
    )


@compiled("differentiated")
def _find_maps(
    responses: Standardised,
    weights: jax.Array,
    shares: jax.Array,
    steps: jax.Array,
    used: AnyArray,
    tol: AnyArray,
    max_iterations: AnyArray,
    differentiated: bool,
) -> tuple[System, Solution]:
    ndim, least = len(steps), _least_covariance(steps)
    covariances = responses.covariances.reshape(-1, ndim, ndim) + least
    covariance = barycenter_covariance(covariances, weights.ravel(), least, 6)
    maps = linear_maps(covariance, covariances)
    maps += np.eye(ndim) - einsum("n,nij->ij", weights.ravel(), maps)
    maps = maps.reshape(responses.whiteners.shape)
    system = System(responses.whiteners, maps, weights, shares, *inverse_root(covariance), used)
    guess = einsum("bn,bn...->...", shares, responses.on_mesh)
    return system, monge_ampere.solve(
        system, responses.tables, guess, tol, max_iterations, differentiated
    )


@compiled()
def _pull_back(
    mass: jax.Array,
    moments: tuple[jax.Array, jax.Array],
    source: Domain,
    target: Domain,
    system: System,
    solution: Solution,
    tol: AnyArray,
) -> Result:
    """The mean of the r_i over the positive weights, read from the responses' own cells."""
    weights, (totals, means) = system.weights, moments
    mean = einsum("bn,bnk->k", weights, means)
    offsets = target.points() - mean[:, None]
    responses = mass, *(field[: len(mass)] for field in (totals, means, solution.point))
    sums = _pulled_sums(system, responses, source, target, offsets)
    positive, first, second = sums * (target.steps / source.steps).prod() ** np.array(
        [[1], [1], [2]]
    )
    # Cubics undershoot at an edge. That partly cancels in the mean, so only the mean is clipped.
    answer = jnp.maximum(positive, 0) / jnp.maximum(weights, 0).sum()
    squares = jax.lax.stop_gradient(second - 2 * answer * first + answer**2 * (weights**2).sum())
    mismatch = (jnp.sqrt(jnp.maximum(squares, 0)) * target.indicator).sum()
    answer, kept = confine(answer, target)

    # Both estimates are rough, so mass counts as lost only where they agree.
    points = matmul(system.factor, system.mesh.points.reshape(len(mean), -1)) + mean[:, None]
    outside = (solution.auxiliary.mean.ravel() * (1 - target.holds(points))).sum()
    edge = jnp.clip(1 - kept, 0, 2 * outside)
    # Mass that was counted twice is also missing elsewhere, once the answer is normalised.
    mismatch = jnp.maximum(mismatch, jnp.maximum(1 - kept - edge, 2 * (kept - 1)))
    mismatch = jnp.minimum(jnp.nan_to_num(mismatch, nan=2), 2)
    answer = _tilted(answer, offsets, target.steps, trust_in_mean(edge))
    shares = {"folded": solution.auxiliary.folded(), "edge": edge, "mismatch": mismatch}
    return iterated(answer, solution.error, solution.iterations, tol, **shares)


def _pulled_sums(
    system: System, responses: tuple, source: Domain, target: Domain, offsets: jax.Array
) -> Float[Array, "3 points"]:
    """At ``offsets`` from the mean: ``Σ max(w_i, 0) r_i``, ``Σ w_i² r_i`` and ``Σ (w_i r_i)²``."""
    line, axes = system.mesh.line, range(len(offsets))
    size = offsets.shape[1] if on_accelerator() else _CHUNK
    chunks = offsets.reshape(len(axes), -1, size).swapaxes(0, 1)
    used = None if system.used is None else (target.shape.prod() - 1) // size + 1

    def place(z: jax.Array) -> tuple[jax.Array, tuple]:
        """The fractional index on the mesh. Beyond it a map goes on as at its rim."""
        shares = (matmul(system.whitener, z) - line[:-1, None, None]) / np.diff(line)[:, None, None]
        return jnp.clip(shares, 0, 1).sum(axis=0), ()

    places = over_blocks(place, chunks, used)[0]

    @jax.checkpoint
    def pull(
        block: System, mass: jax.Array, totals: jax.Array, means: jax.Array, coefficients: jax.Array
    ) -> tuple:
        slopes, starts = block.slopes(coefficients), _in_cells(means, source)
        moves = [sum(block.whitener[j, k] * slopes[k] for k in axes) for j in axes]
        fields = bordered(jnp.stack([*moves, block.expansion(coefficients)[0]]), len(axes))
        weights = block.weights[:, None]

        def at(chunk: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, tuple]:
            z, places = chunk
            *moves, determinant = interpolate(fields, list(places[:, None, None]), LINEAR)
            images = [moves[j] + sum(block.maps[:, j, k, None] * z[k] for k in axes) for j in axes]
            cells = [starts[:, j, None] + images[j] / source.steps[j] for j in axes]
            density = interpolate(mass, cells, CUBIC, source.shape)
            pulled = density * determinant / totals[:, None]
            weighted = weights * jnp.maximum(pulled, 0)
            terms = jnp.maximum(weights, 0) * pulled, weights * weighted, weighted**2
            return jnp.stack(list(map(sum_rows, terms))), ()

        return (), over_blocks(at, (chunks, places), used)[0]

    return system.each_block(pull, *responses)[1].swapaxes(0, 1).reshape(3, -1)


def _tilted(
    mass: jax.Array, offsets: jax.Array, steps: jax.Array, strength: jax.Array
) -> jax.Array:
    """Bring the mean of ``offsets`` to zero, by a Newton step on a factor ``exp(θ · offsets)``."""
    mean = matmul(offsets, mass)
    deviations = offsets - mean[:, None]
    # A point mass cannot be moved, and must not be amplified in the attempt.
    covariance = matmul(deviations * mass, deviations.T) + jnp.diag(steps**2 / 100 + mean**2)
    slopes = -strength * matmul(invert(covariance), mean)
    tilted = mass * jnp.exp(jnp.clip(matmul(slopes, offsets), -1, 1))
    return tilted / tilted.sum()
