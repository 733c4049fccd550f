"""Tensor products of splines, and the elliptic equations that precondition both solvers.

Coefficients have the shape ``(*splines, n)`` and fields ``(n, *points)``, so that going from one to
the other takes a matrix product for each axis and no transpose.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, einsum, matmul

# A cubic spline overlaps this many neighbours on either side.
_OVERLAP = 3
# Up to this size a block is inverted without BLAS, whose threads would go on spinning afterwards.
_SMALL_BLOCK = 127


def b_splines(knots: np.ndarray, degree: int, points: np.ndarray, order: int) -> np.ndarray:
    """A derivative of the B-splines at ``points``, by de Boor's recursion.

    SciPy has this, but importing it would add a tenth to the wait for a first answer.
    """
    x = points[:, None]
    values = ((knots[:-1] <= x) & (x < knots[1:])) * float(order <= degree)
    for k in range(1, degree + 1):
        spans = knots[k:] - knots[:-k]
        values = values / np.where(spans > 0, spans, 1)
        left, right = (k, -k) if k > degree - order else (x - knots[: -k - 1], knots[k + 1 :] - x)
        values = left * values[:, :-1] + right * values[:, 1:]
    return values


class Term(NamedTuple):
    """``∫ weight ∂u ∂v``, where ``left`` and ``right`` give each derivative's order per axis."""

    weight: AnyArray
    left: AnyArray
    right: AnyArray


class Splines(NamedTuple):
    """Per axis, the splines and their derivatives at its points: ``(orders, points, count)``."""

    bases: tuple[AnyArray, ...]

    @property
    def units(self) -> np.ndarray:
        """Row k holds the orders of the derivative along axis k."""
        return np.eye(len(self.bases), dtype=int)

    def evaluate(self, coefficients: jax.Array, orders: AnyArray = 0) -> jax.Array:
        """The functions with these coefficients, or their derivatives."""
        for matrix in self._matrices(orders):
            coefficients = jnp.tensordot(coefficients, matrix, (0, 1), precision="highest")
        return coefficients

    def integrate(self, masses: jax.Array, orders: AnyArray = 0) -> jax.Array:
        """The sum of each spline, or of its derivative, under ``masses``."""
        for matrix in reversed(self._matrices(orders)):
            masses = jnp.tensordot(matrix, masses, (0, masses.ndim - 1), precision="highest")
        return masses

    def against_gradients(self, fluxes: Sequence[AnyArray]) -> jax.Array:
        """The sum of each spline's gradient against a vector field, given by its components."""
        return functools.reduce(jnp.add, map(self.integrate, fluxes, self.units))

    def stiffness(self, weight: AnyArray, metric: jax.Array, further: AnyArray = 0) -> list[Term]:
        """The terms of ``∫ weight ∇uᵀ metric ∇v``, after ``further`` derivatives of both."""
        pairs = itertools.product(enumerate(self.units + further), repeat=2)
        return [Term(weight * metric[j, k], left, right) for (j, left), (k, right) in pairs]

    def assemble(self, terms: Sequence[Term]) -> "Banded":
        """The matrix of the sum of ``terms``."""
        counts = [basis.shape[-1] for basis in self.bases]
        layers = _OVERLAP if counts[0] % _OVERLAP == 0 and math.prod(counts) > 400 else counts[0]
        bands = 1 if layers == counts[0] else 2
        bases, ndim = [jnp.asarray(basis) for basis in self.bases], len(counts)

        def add(total: jax.Array, term: Term) -> tuple[jax.Array, None]:
            gram = term.weight
            for k in reversed(range(1, ndim)):
                pairs = bases[k][term.left[k]][:, :, None] * bases[k][term.right[k]][:, None]
                gram = jnp.tensordot(gram, pairs, (k, 0), precision="highest")
            rows, own = (
                bases[0][side[0]].reshape(len(gram), -1, layers) for side in (term.left, term.right)
            )
            before = jnp.pad(own[:, :-1], [(0, 0), (1, 0), (0, 0)])
            columns = jnp.stack([own, before][:bands], axis=1)
            pairs = rows[:, None, :, :, None] * columns[:, :, :, None]
            return total + jnp.tensordot(pairs, gram, (0, 0), precision="highest"), None

        # The later axes arrive last first, each as a (row, column) pair.
        shape = (bands, counts[0] // layers, layers, layers, *np.repeat(counts[:0:-1], 2))
        stacked = Term(*map(jnp.stack, zip(*terms, strict=True)))
        total, _ = jax.lax.scan(add, jnp.zeros(shape), stacked)
        rows = [2, *range(2 * ndim, 2, -2)]
        size = math.prod(counts) // shape[1]
        blocks = total.transpose(0, 1, *rows, *np.add(rows, 1)).reshape(bands, -1, size, size)
        return Banded(blocks[0], blocks[-1])

    def _matrices(self, orders: AnyArray) -> list[AnyArray]:
        orders = np.broadcast_to(orders, len(self.bases))
        return [basis[order] for basis, order in zip(self.bases, orders, strict=True)]


class Banded(NamedTuple):
    """A symmetric matrix that is tridiagonal in blocks."""

    diagonal: jax.Array
    below: jax.Array  # block i joins rows i to columns i - 1

    def inverse(self) -> Callable[[jax.Array], jax.Array]:
        """The solver for a positive semidefinite matrix, by block elimination."""
        size = self.diagonal.shape[-1]
        peak = jnp.diagonal(self.diagonal, axis1=1, axis2=2).max()

        def ridged(block: jax.Array) -> jax.Array:
            # Constants cost no energy, and some splines may meet no point.
            return block + jnp.eye(size) * (2e-5 * block + 1e-9 * peak)

        def eliminate(last: jax.Array, block: Banded) -> tuple[jax.Array, tuple]:
            factor = matmul(block.below, last)
            pivot = _invert(ridged(block.diagonal) - matmul(factor, block.below.T))
            return pivot, (pivot, factor)

        if len(self.diagonal) == 1:
            pivot = _invert(ridged(self.diagonal[0]))
            return lambda right: matmul(pivot, right.reshape(size, -1)).reshape(right.shape)
        pivots, factors = jax.lax.scan(eliminate, jnp.zeros((size, size)), self)[1]

        def forward(last: jax.Array, item: tuple) -> tuple[jax.Array, jax.Array]:
            x = item[0] - matmul(item[1], last)
            return x, x

        def backward(carried: jax.Array, item: tuple) -> tuple[jax.Array, jax.Array]:
            x = item[0] - carried
            return matmul(item[1].T, x), x

        def solve(right: jax.Array) -> jax.Array:
            x = right.reshape(len(pivots), size, -1)
            zero = jnp.zeros_like(x[0])
            x = matmul(pivots, jax.lax.scan(forward, zero, (x, factors))[1])
            return jax.lax.scan(backward, zero, (x, factors), reverse=True)[1].reshape(right.shape)

        return solve


@jax.custom_batching.sequential_vmap
def _invert(matrix: jax.Array) -> jax.Array:
    """One matrix at a time, since batches in LAPACK can deadlock: see `jacobi`."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    size = len(matrix)
    if size > _SMALL_BLOCK:
        half = jax.scipy.linalg.solve_triangular(factor, jnp.eye(size), lower=True)
        return matmul(half.T, half)
    # Substitution within square blocks, then between them, takes twice the root of the trips.
    side = math.isqrt(size - 1) + 1
    padded = jnp.eye(side**2).at[:size, :size].set(factor)
    blocks = jnp.diagonal(padded.reshape((side,) * 4), axis1=0, axis2=2).transpose(2, 0, 1)
    reciprocals = 1 / jnp.diagonal(blocks, axis1=1, axis2=2)
    inverses = jax.vmap(_substitute)(blocks, reciprocals[..., None, None])
    half = _substitute(padded, inverses)[:size, :size]
    return matmul(half.T, half)


def _substitute(lower: jax.Array, inverses: jax.Array) -> jax.Array:
    """The inverse of a lower triangular matrix, given the ``inverses`` of its diagonal blocks."""
    count, size = len(inverses), len(lower)

    def fill(found: jax.Array, band: tuple) -> tuple[jax.Array, None]:
        k, inverse, rows, identity = band
        new = matmul(inverse, identity - matmul(rows, found.reshape(size, size)))
        return jax.lax.dynamic_update_index_in_dim(found, new, k, 0), None

    rows, identity = (matrix.reshape(count, -1, size) for matrix in (lower, jnp.eye(size)))
    bands = jnp.arange(count, dtype=jnp.uint32), inverses, rows, identity
    return jax.lax.scan(fill, jnp.zeros_like(rows), bands)[0].reshape(size, size)


class Preconditioner(NamedTuple):
    """Newton's step for potentials whose weighted sum must stay zero.

    Changing potential i by c moves its marginal by ``div(b H_i⁻¹ ∇c)``, where H_i is the Jacobian
    of its map. With ``L[H] = -div(b H ∇·)`` the inverse is close to ``L[I]⁻¹ L[H_i] L[I]⁻¹``, and
    equal to it on the line. So one factorisation serves every response.

    Attributes:
        splines: Where the potentials lie.
        density: The masses b at the splines' points.
        solve: Applies ``L[I]⁻¹``.
        deviations: The entries of H_i less the identity, as fields in the splines' coordinates.
        weights: ``(n,)``. Zeros leave the potentials free.
    """

    splines: Splines
    density: jax.Array
    solve: Callable[[jax.Array], jax.Array]
    deviations: Sequence[Sequence[AnyArray]]
    weights: jax.Array

    def __call__(self, right: jax.Array) -> jax.Array:
        """The coefficients that move each marginal by ``right``, up to a common change."""
        splines = self.splines

        def deviated(vectors: list[jax.Array]) -> list[AnyArray]:
            rows = self.deviations
            return [sum(d * v for d, v in zip(row, vectors, strict=True)) for row in rows]

        def potential(vectors: list[jax.Array]) -> jax.Array:
            return self.solve(splines.against_gradients([self.density * v for v in vectors]))

        step = self.solve(right - matmul(right, self.weights)[..., None])
        moves = [splines.evaluate(step, unit) for unit in splines.units]
        # The responses' common marginal moves too, by just enough to keep the sum at zero.
        shift = potential([einsum("n,n...->...", self.weights, v)[None] for v in deviated(moves)])
        moves = [v - splines.evaluate(shift, u) for v, u in zip(moves, splines.units, strict=True)]
        return step - shift + potential(deviated(moves))


def step_for_linear_maps(
    splines: Splines, density: jax.Array, maps: jax.Array, weights: jax.Array, right: jax.Array
) -> jax.Array:
    """The `Preconditioner`'s step where each H_i is one matrix, which needs no pass over points."""
    count, ndim = maps.shape[:2]
    terms = splines.stiffness(density, jnp.ones((ndim, ndim)))
    stacked = Term(*map(jnp.stack, zip(*terms, strict=True)))
    parts = jax.lax.map(lambda term: splines.assemble([term]).diagonal[0], stacked)
    laplacian = functools.reduce(jnp.add, parts[:: ndim + 1])[None]
    solve = Banded(laplacian, laplacian).inverse()
    deviations = (maps - jnp.eye(ndim)).reshape(count, -1).T[:, None]

    def deviated(coefficients: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, deviations * matmul(parts, coefficients))

    columns = right.reshape(-1, count)
    step = solve(columns - matmul(columns, weights)[:, None])
    pushed = deviated(step)
    shift = solve(matmul(pushed, weights)[:, None])
    return (step - shift + solve(pushed - deviated(shift))).reshape(right.shape)
