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

from cwb.arrays import AnyArray, matmul
from cwb.backends import materialised, over_blocks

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
            masses = jnp.tensordot(
                _transposed(matrix), masses, (1, masses.ndim - 1), precision="highest"
            )
        return masses

    def against_gradients(self, fluxes: Sequence[AnyArray]) -> jax.Array:
        """The sum of each spline's gradient against a vector field, given by its components."""
        return functools.reduce(jnp.add, map(self.integrate, fluxes, self.units))

    def stiffness(self, weight: AnyArray, metric: jax.Array, further: AnyArray = 0) -> list[Term]:
        """The terms of ``∫ weight ∇uᵀ metric ∇v``, after ``further`` derivatives of both."""
        pairs = itertools.product(enumerate(self.units + further), repeat=2)
        return [Term(weight * metric[j, k], left, right) for (j, left), (k, right) in pairs]

    def gram(self, term: Term, pairs: Sequence[AnyArray]) -> jax.Array:
        """The entries of a ``term``'s matrix for these (row, column) ``pairs`` on each axis."""
        entries = term.weight
        for k in reversed(range(len(pairs))):
            left, right = (jnp.asarray(self.bases[k].mT[:, chosen]) for chosen in pairs[k])
            products = left[term.left[k]] * right[term.right[k]]
            entries = jnp.tensordot(products, entries, (1, entries.ndim - 1), precision="highest")
        return entries

    def assemble(self, terms: Sequence[Term]) -> "Banded":
        """The matrix of the sum of ``terms``, for B-splines with the same count on each axis."""
        ndim, count = len(self.bases), self.bases[0].shape[-1]
        overlaps = abs(np.arange(count)[:, None] - np.arange(count)) <= _OVERLAP
        pairs = [np.nonzero(overlaps)] * ndim
        stacked = Term(*map(jnp.stack, zip(*terms, strict=True)))
        entries = over_blocks(lambda term: ((), self.gram(term, pairs)), stacked)[1]

        # Each (row, column) of an axis reads its own entry, or else a zero after them all.
        entries = jnp.pad(entries, (0, 1))
        places = np.where(overlaps, overlaps.cumsum().reshape(count, count) - 1, overlaps.sum())
        for axis in reversed(range(1, ndim)):
            entries = jnp.take(entries, places, axis, mode="clip")
        layers = _OVERLAP if count % _OVERLAP == 0 and count**ndim > 400 else count
        rows = np.arange(count).reshape(-1, layers, 1)
        bands = [places[rows, rows.mT - lag] for lag in range(0, min(2 * layers, count), layers)]
        entries = jnp.take(entries, np.stack(bands), 0, mode="clip")
        order, size = np.arange(2, 2 * ndim + 2, 2), layers * count ** (ndim - 1)
        blocks = entries.transpose(0, 1, *order, *(order + 1)).reshape(len(bands), -1, size, size)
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
        transposed = factors.mT

        def forward(last: jax.Array, item: tuple) -> tuple[jax.Array, jax.Array]:
            x = item[0] - matmul(item[1], last)
            return x, x

        def backward(carried: jax.Array, item: tuple) -> tuple[jax.Array, jax.Array]:
            x = item[0] - carried
            return matmul(item[1], x), x

        def solve(right: jax.Array) -> jax.Array:
            x = right.reshape(len(pivots), size, -1)
            zero = jnp.zeros_like(x[0])
            x = matmul(pivots, jax.lax.scan(forward, zero, (x, factors))[1])
            return jax.lax.scan(backward, zero, (x, transposed), reverse=True)[1].reshape(
                right.shape
            )

        return solve


def _transposed(matrix: AnyArray) -> AnyArray:
    """Stored apart, since a CPU is three times slower at a product with a transpose on the left."""
    return matrix.T if isinstance(matrix, np.ndarray) else materialised(jnp.transpose, matrix)


@jax.custom_batching.sequential_vmap
def _invert(matrix: jax.Array) -> jax.Array:
    """One matrix at a time, since batches in LAPACK can deadlock: see `jacobi`."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    size = len(matrix)
    if size > _SMALL_BLOCK:
        half = jax.scipy.linalg.solve_triangular(factor, jnp.eye(size), lower=True)
        return matmul(_transposed(half), half)
    # Substitution within square blocks, then between them, takes twice the root of the trips.
    side = math.isqrt(size - 1) + 1
    padded = jnp.eye(side**2).at[:size, :size].set(factor)
    blocks = jnp.diagonal(padded.reshape((side,) * 4), axis1=0, axis2=2).transpose(2, 0, 1)
    reciprocals = 1 / jnp.diagonal(blocks, axis1=1, axis2=2)
    inverses = jax.vmap(_substitute)(blocks, reciprocals[..., None, None])
    half = _substitute(padded, inverses)[:size, :size]
    return matmul(_transposed(half), half)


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

    Changing potential i by c moves its marginal by ``div(b H_i⁻¹ ∇c)``, where the matrix H_i is
    its map's linear part. With ``L[H] = -div(b H ∇·)`` the inverse is close to
    ``L[I]⁻¹ L[H_i] L[I]⁻¹``, and equal to it on the line. So one factorisation serves all.

    Attributes:
        solve: Applies ``L[I]⁻¹`` to each column of coefficients.
        apply: Applies ``L[D_i]`` to column i, for ``(n, d, d)`` matrices D.
    """

    solve: Callable[[jax.Array], jax.Array]
    apply: Callable[[jax.Array, AnyArray], jax.Array]

    def stretched(self, excess: jax.Array, deviations: jax.Array) -> jax.Array:
        """``L[H_i] L[I]⁻¹ excess_i`` for H_i = I + ``deviations``. `solve` makes it the step."""
        return excess + self.apply(self.solve(excess), deviations)

    def shift(self, moments: jax.Array) -> jax.Array:
        """What to take from every excess, beside their weighted sum, so that the steps sum to zero.

        The last axis of ``moments`` holds ``Σ w_i excess_i D_i`` for each entry of the D_i.
        """
        ndim = math.isqrt(moments.shape[-1])
        entries = np.eye(ndim**2).reshape(-1, ndim, ndim)
        return self.apply(self.solve(moments), entries).sum(axis=-1, keepdims=True)


def step_for_linear_maps(
    splines: Splines, density: jax.Array, maps: jax.Array, weights: jax.Array, right: jax.Array
) -> jax.Array:
    """The `Preconditioner`'s step for splines so few that each ``L`` is one dense matrix."""
    count, ndim = maps.shape[:2]
    terms = splines.stiffness(density, jnp.ones((ndim, ndim)))
    stacked = Term(*map(jnp.stack, zip(*terms, strict=True)))
    counts, order = right.shape[:-1], np.arange(1, 2 * ndim, 2)
    pairs = [np.indices((each, each)).reshape(2, -1) for each in counts]
    parts = jax.lax.map(lambda term: splines.gram(term, pairs), stacked)
    parts = parts.reshape(-1, *np.repeat(counts, 2)).transpose(0, *order, *(order + 1))
    parts = parts.reshape(ndim**2, math.prod(counts), -1)
    laplacian = functools.reduce(jnp.add, parts[:: ndim + 1])[None]

    def apply(columns: jax.Array, matrices: AnyArray) -> jax.Array:
        entries = matrices.reshape(len(matrices), -1).T[:, None]
        return functools.reduce(jnp.add, entries * matmul(parts, columns))

    newton, deviations = (
        Preconditioner(Banded(laplacian, laplacian).inverse(), apply),
        maps - np.eye(ndim),
    )
    excess = right.reshape(-1, count)
    excess -= matmul(excess, weights)[:, None]
    excess -= newton.shift(matmul(excess * weights, deviations.reshape(count, -1)))
    return newton.solve(newton.stretched(excess, deviations)).reshape(right.shape)
