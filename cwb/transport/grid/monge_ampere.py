"""The unregularised barycenter, as a system of Monge–Ampère equations in splines.

Each response is pulled back along a gradient map: ``r_i = a_i(φ_i) det ∇φ_i``. At the barycenter
``Σ w_i φ_i`` is the identity and all the r_i agree. A map is the linear one that a Gaussian would
take, plus the gradient of a cubic spline c_i.

Everything is in standardised coordinates: ξ for the barycenter, with ``z = F ξ`` from its mean, and
the like for each response. So the work does not depend on the grid, nor the accuracy on where the
mass lies, how wide it is or how it is correlated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, along, apply_per_axis, einsum, matmul
from cwb.backends import sum_costly
from cwb.compiling import for_each_precision
from cwb.transport.grid.interpolation import CUBIC, LINEAR, QUADRATIC, bordered, interpolate
from cwb.transport.grid.splines import Preconditioner, Splines, b_splines
from cwb.transport.numerics.fixed_point import Solution, Step, iterate
from cwb.transport.numerics.implicit import implicit
from cwb.transport.numerics.matrices import definite_determinant, product, sandwich

# By the number of axes: the splines on each, and the points of a response's table.
_SIZES = {1: (192, 2048), 2: (30, 128), 3: (18, 56), 4: (6, 20), 5: (4, 10), 6: (4, 8)}
_SIZES_BEYOND = (3, 6)
# In standard deviations: how far the knots stay nearly even, how far mass has a say in the maps,
# and where the knots end. Outliers are too sparse for equations, and follow the maps of the rest.
_CORE, _OUTLYING, _REACH = 2.3, 4.4, 6.0
# The weight of the maps' squared curvature, which decides them where there is little mass.
_SMOOTHING = 2e-3
# The preconditioner adds this share of the peak to the density, and takes this share of a step.
_FLOOR, _NEWTON_SHARE = 5e-4, 0.7
# Where the equations have a solution, the steps close in on it steadily.
_PATIENCE = 12
# The share of mass that maps may cover twice. Past it, the entropic answer is the better one.
_OVERLAP = 0.04

# Each response's c_i, in the tensor basis of splines.
Coefficients = Float[Array, "*splines n"]


def _stretch(unit: np.ndarray) -> np.ndarray:
    """From (-1, 1) onto the line, so that even points crowd where the mass is."""
    return _CORE * unit / np.sqrt(1 - unit**2)


class Mesh(NamedTuple):
    """The splines, and the Gauss points at which the equations are summed."""

    line: np.ndarray
    points: np.ndarray  # (d, *shape)
    volumes: np.ndarray
    splines: Splines
    penalty_weights: np.ndarray  # on an axis: across the curvature, and along it


@for_each_precision
def mesh(ndim: int) -> Mesh:
    """The mesh for so many axes."""
    count = _SIZES.get(ndim, _SIZES_BEYOND)[0]
    degree, end = min(3, count - 1), _REACH / np.hypot(_CORE, _REACH)
    knots = _stretch(np.linspace(-end, end, count - degree + 1))
    # Few knots need more than one rule between them.
    edges = _stretch(np.linspace(-end, end, (count - degree) * -(-4 // (count - degree)) + 1))
    widths = np.diff(edges)
    line = (edges[:-1, None] + widths[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    knots = np.pad(knots, degree, "edge")
    basis = np.stack([b_splines(knots, degree, line, order) for order in range(4)])
    volumes = np.repeat(widths / 2, 2)
    # The penalty acts at the scale of the knots, so it grows with their spacing.
    across = volumes**2 / volumes.min() / np.sqrt(2 * np.pi)
    penalty_weights = np.stack([across, across * (4 * volumes * volumes.min()) ** 2])
    return Mesh(
        line,
        np.stack(np.meshgrid(*[line] * ndim, indexing="ij")),
        functools.reduce(np.multiply.outer, [volumes] * ndim),
        Splines((basis,) * ndim),
        penalty_weights,
    )


def working_size(ndim: int) -> int:
    """About the numbers that each array of a solve holds for one response."""
    return max(mesh(ndim).volumes.size, _SIZES.get(ndim, _SIZES_BEYOND)[1] ** ndim // 8)


def tabulate(mass: jax.Array, mean: jax.Array, factor: jax.Array) -> jax.Array:
    """A response's density at standardised points, less the detail that the mesh would alias.

    ``mass`` is `bordered`. ``mean`` and ``factor``, the root of its covariance, are in cells.
    """
    ndim = mass.ndim
    size = _SIZES.get(ndim, _SIZES_BEYOND)[1]
    line = _stretch((np.arange(size) + 0.5) / size * 2 - 1)
    cells = [
        mean[j] + sum(factor[j, k] * along(line, k, ndim) for k in range(ndim)) for j in range(ndim)
    ]
    lags = np.arange(size)[:, None] - np.arange(size)
    bell = np.exp(-((lags * len(mesh(ndim).line) / (0.9 * size)) ** 2) / 2)
    bell /= bell.sum(axis=1, keepdims=True)
    # Sharpened, so that it changes no variance together with the quadratic that reads the table.
    variance = (bell * lags**2)[size // 2].sum()
    sharpened = bell - (1 + 0.25 / variance) * (bell @ bell - bell)
    table = apply_per_axis([sharpened] * ndim, interpolate(mass, cells, CUBIC))
    squares = sum(along(jnp.asarray(line / _OUTLYING), k, ndim) ** 2 for k in range(ndim))
    table = bordered(jnp.maximum(table, 0) * jnp.exp(-(squares**6)), ndim)
    # A total of 1 by the mesh's own rule, which is rough when there are many axes.
    total = (_read(table, list(jnp.asarray(mesh(ndim).points))) * mesh(ndim).volumes).sum()
    return table / (jax.lax.stop_gradient(total) + 1e-30)


def _read(tables: jax.Array, points: list[AnyArray]) -> jax.Array:
    size = _SIZES.get(len(points), _SIZES_BEYOND)[1]
    cells = [(y * jax.lax.rsqrt(_CORE**2 + y**2) + 1) * size / 2 - 0.5 for y in points]
    return interpolate(tables, cells, QUADRATIC)


class System(NamedTuple):
    """The equations for one row of weights.

    Attributes:
        tables: From `tabulate`.
        whiteners: The inverse roots of the responses' covariances.
        maps: The linear maps, whose weighted sum is the identity.
        factor: F, the root of the barycenter's covariance, and ``whitener`` its inverse.
        weights: The w_i, and ``shares`` how much each response's error counts.
    """

    tables: Float[Array, " n *table"]
    whiteners: Float[Array, "n d d"]
    maps: Float[Array, "n d d"]
    factor: Float[Array, "d d"]
    whitener: Float[Array, "d d"]
    weights: Float[Array, " n"]
    shares: Float[Array, " n"]

    @property
    def mesh(self) -> Mesh:
        return mesh(len(self.factor))

    def hessians(self, coefficients: Coefficients) -> list[list[jax.Array]]:
        """The entries of each ``∇²c_i`` in ξ, at the mesh's points."""
        splines = self.mesh.splines
        derivative = functools.cache(lambda orders: splines.evaluate(coefficients, orders))
        return [[derivative(tuple(a + b)) for b in splines.units] for a in splines.units]

    def moves(self, coefficients: Coefficients) -> jax.Array:
        """``(d, n, *points)``: how far each map is from its linear part."""
        splines = self.mesh.splines
        slopes = [splines.evaluate(coefficients, unit) for unit in splines.units]
        return jnp.stack(_times(self.whitener, slopes))

    def determinant(self, hessians: list[list[jax.Array]]) -> jax.Array:
        """``det ∇φ_i`` where φ_i is monotone, and elsewhere 0."""
        linear = sandwich(self.factor, self.maps)
        total = [
            [h + _entry(linear, j, k) for k, h in enumerate(row)] for j, row in enumerate(hessians)
        ]
        return definite_determinant(total) / definite_determinant(list(map(list, self.factor))) ** 2

    def pulled_back(self, coefficients: Coefficients) -> tuple[jax.Array, jax.Array]:
        """The r_i as masses at the mesh's points, normalised, and their totals."""
        splines, determinant = self.mesh.splines, self.determinant(self.hessians(coefficients))
        slopes = [splines.evaluate(coefficients, unit) for unit in splines.units]
        axes = range(len(slopes))
        of_point = product(product(self.whiteners, self.maps), self.factor)
        of_slope = product(self.whiteners, self.whitener)
        images = [
            sum(
                _entry(of_point, j, k) * along(self.mesh.line, k, len(axes))
                + _entry(of_slope, j, k) * slopes[k]
                for k in axes
            )
            for j in axes
        ]
        mass = _read(self.tables, images) * determinant * self.mesh.volumes
        totals = mass.sum(axis=tuple(k + 1 for k in axes), keepdims=True)
        return mass / (totals + 1e-30), totals.ravel()

    def penalty(self, coefficients: Coefficients) -> jax.Array:
        """The gradient of the maps' squared second derivatives along each axis."""
        splines, ndim = self.mesh.splines, len(self.factor)
        basis, penalty_weights = splines.bases[0], self.mesh.penalty_weights
        grams = np.einsum("apk,sp,bpl->sabkl", basis, penalty_weights, basis)
        further, j, k = np.indices((ndim,) * 3).reshape(3, -1)
        left, right = (2 * splines.units[further] + splines.units[side] for side in (j, k))
        strengths = _SMOOTHING * product(self.whitener, self.whitener)[j, k]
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


class Iteration:
    """The preconditioned step for ``system``, from guesses at the mesh's points.

    They are of the barycenter's ``density``, and of the `System.moves`.
    """

    def __init__(self, system: System, density: jax.Array, moves: jax.Array) -> None:
        fixed, density, moves = jax.lax.stop_gradient((system, density, moves))
        splines, volumes = system.mesh.splines, system.mesh.volumes
        mass = (density + _FLOOR * density.max()) * volumes / (density * volumes).sum()
        metric = product(fixed.whitener, fixed.whitener)
        terms = splines.stiffness(mass, metric)
        for unit in splines.units:
            penalty_weights = _SMOOTHING * functools.reduce(
                np.multiply.outer, system.mesh.penalty_weights[unit]
            )
            terms += splines.stiffness(penalty_weights, metric, 2 * unit)
        solve = splines.assemble(terms).inverse()
        fluxes = [mass * move for move in _times(fixed.whitener, list(moves))]
        self.start = _centred(solve(splines.against_gradients(fluxes)), fixed.weights)
        deviations = _deviations(fixed, self.start)
        self.system, self.fixed = system, fixed
        self.newton = Preconditioner(splines, mass, solve, deviations, fixed.weights)
        self.sizes = jnp.sqrt(splines.integrate(mass[None]))

    def solve(self, tol: float, max_iterations: AnyArray) -> Solution:
        """Find the splines' coefficients. The solution's auxiliary value is the mean of the r_i.

        A map can turn back where there is no mass, and cover a mode twice. The normalised r_i may
        then agree, but their totals show that it is no solution, and its error is infinite.
        """
        step = functools.partial(self._step, self.fixed)
        found = iterate(step, self.start, tol, max_iterations, _PATIENCE)
        (mean, totals), system = found.auxiliary, self.fixed
        volume, scales = (
            definite_determinant(list(map(list, matrix)))
            for matrix in (system.factor, jnp.moveaxis(system.whiteners, 0, -1))
        )
        covered = volume * matmul(system.shares, totals * scales)
        error = jnp.where(covered > 1 + _OVERLAP, jnp.inf, found.error)
        return found._replace(error=error, auxiliary=mean)

    def differentiable(self, coefficients: Coefficients) -> jax.Array:
        """The solution, with its derivative in whatever the system is built from."""
        return implicit(lambda c: self._step(self.system, c).image, coefficients, self.sizes)

    def _step(self, system: System, coefficients: Coefficients) -> Step:
        shares, (pulled, totals) = self.fixed.shares, system.pulled_back(coefficients)
        excess = system.mesh.splines.integrate(pulled) - system.penalty(coefficients)
        excess -= matmul(excess, shares)[..., None]
        image = _centred(coefficients + _NEWTON_SHARE * self.newton(excess), system.weights)
        error, mean = (shares * jnp.abs(excess)).sum(), einsum("n,n...->...", shares, pulled)
        return Step(image, error, jnp.sqrt(shares) * excess / self.sizes, (mean, totals))


def _deviations(system: System, coefficients: Coefficients) -> list[list[AnyArray]]:
    """The maps' Jacobians less the identity, for the preconditioner.

    The splines' part counts for less where it is steep, and for nothing where a map is not
    monotone. One factor serves all responses, which keeps the weighted sum at zero.
    """
    whitener, hessians = system.whitener, system.hessians(coefficients)
    axes = range(len(whitener))

    def whitened(matrix: list[list[jax.Array]]) -> list[list[jax.Array]]:
        half = [_times(whitener, row) for row in matrix]
        return [_times(whitener, [row[k] for row in half]) for k in axes]

    shares, curvatures = along(system.shares, 0, len(axes) + 1), whitened(hessians)
    steepness = (shares * sum(entry**2 for row in curvatures for entry in row)).sum(axis=0)
    monotone = ((system.determinant(hessians) > 0) | (shares == 0)).all(axis=0)
    trust = 0.9 * monotone / (1 + steepness / 16)
    linear, curvatures = sandwich(whitener, system.maps - jnp.eye(len(axes))), whitened(curvatures)
    entry = functools.cache(lambda j, k: _entry(linear, j, k) + trust * curvatures[j][k])
    return [[entry(*sorted((j, k))) for k in axes] for j in axes]


def _times(matrix: jax.Array, fields: list[jax.Array]) -> list[AnyArray]:
    """A matrix times a vector of fields."""
    return [sum(row[k] * field for k, field in enumerate(fields)) for row in matrix]


def _centred(coefficients: Coefficients, weights: jax.Array) -> jax.Array:
    """Keep ``Σ w_i c_i`` at zero, and pin the constant, which changes no map."""
    coefficients -= coefficients[(len(coefficients) // 2,) * (coefficients.ndim - 1)]
    return coefficients - matmul(coefficients, weights)[..., None]


def pull_back_onto(
    system: System,
    coefficients: Coefficients,
    mass: jax.Array,
    means: jax.Array,
    steps: np.ndarray,
    offsets: list[jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """The answer, from the responses' own cells, and how far they disagree about it.

    Args:
        system: The equations, and ``coefficients`` their solution.
        mass: The `bordered` responses, on a grid of spacing ``steps``; ``means`` are in cells.
        offsets: For each axis, the points at which to answer, from the barycenter's mean.

    Returns:
        The mean of the r_i over the positive weights, and ``√Σ w_i² (r_i - that)²``. Both are in
        mass for a cell of the responses' grid.
    """
    ndim, line, weights = len(offsets), system.mesh.line, system.weights
    axes, z = range(ndim), [along(offset, k, ndim) for k, offset in enumerate(offsets)]

    def place(xi: AnyArray) -> jax.Array:
        """The fractional index on the mesh. Beyond it a map goes on as at its rim."""
        shares = (xi[..., None] - line[:-1]) / np.diff(line)
        return jnp.clip(shares, 0, 1).sum(axis=-1)

    places = [place(sum(system.whitener[j, k] * z[k] for k in axes))[None] for j in axes]
    moves, determinant = (
        system.moves(coefficients),
        system.determinant(system.hessians(coefficients)),
    )
    fields = bordered(jnp.stack([*moves, determinant], axis=1), ndim)

    @jax.checkpoint
    def terms_of(response: tuple) -> jax.Array:
        mass, mean, linear_map, fields, weight = response
        found = interpolate(fields, places, LINEAR)
        images = [found[j] + sum(linear_map[j, k] * z[k] for k in axes) for j in axes]
        cells = [mean[j] + images[j] / steps[j] for j in axes]
        pulled = jnp.maximum(interpolate(mass, cells, CUBIC), 0) * found[-1]
        terms = jnp.maximum(weight, 0) * pulled, weight**2 * pulled, (weight * pulled) ** 2
        return jnp.stack(terms)

    responses = mass, means, system.maps, fields, weights
    positive, first, second = sum_costly(terms_of, responses, (3, *map(len, offsets)))
    answer = positive / jnp.maximum(weights, 0).sum()
    squares = jax.lax.stop_gradient(second - 2 * answer * first + answer**2 * (weights**2).sum())
    return answer, jnp.sqrt(jnp.maximum(squares, 0))


def _entry(matrices: jax.Array, j: int, k: int) -> jax.Array:
    """One entry of each response's matrix, shaped to multiply its field."""
    return along(matrices[:, j, k], 0, matrices.shape[-1] + 1)
