"""Barycenters, distances and maps of centred Gaussians: the Bures-Wasserstein geometry.

Everything works on factors, and every tolerance is in each variable's own unit.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cwb.arrays import einsum, matmul
from cwb.result import Result, Status, closed_form, invalidate, iterated
from cwb.transport.gaussian.factors import Factor, deviations, pivoted, procrustes, span
from cwb.transport.numerics.fixed_point import Solution, Step, iterate
from cwb.transport.numerics.implicit import implicit
from cwb.transport.numerics.jacobi import eigh, svd
from cwb.transport.numerics.matrices import compose, factor, least_eigenvalue, sandwich, symmetric

_MAX_ITERATIONS = 1000
# How far a map may miss its target, in the target's standard deviations.
_MAP_TOL = 2e-3


def barycenter(covariances: Float[Array, "n d d"], weights: Float[Array, " n"]) -> Result:
    """The covariance of the barycenter. It is folded if some direction has collapsed."""
    shares = jax.lax.stop_gradient(abs(weights) / abs(weights).sum())
    units = einsum("n,ni->i", shares, deviations(covariances))
    # In units of the widest variable, so that squares stay in range.
    size = jnp.where(units.max() > 0, units.max(), 1)
    covariances, units = covariances / size / size, units / size
    eps = jnp.finfo(size.dtype).eps
    tol = 16 * eps * len(units) * abs(weights).sum()
    solution = _solve(*jax.lax.stop_gradient((covariances, weights, units, tol)))
    spread, collapsed = solution.auxiliary

    def update(covariance: jax.Array) -> jax.Array:
        source = pivoted(covariance, collapsed * units)
        moved = einsum("n,nij->ij", weights, jax.vmap(aligned, (None, 0))(source, covariances))
        return matmul(moved, moved.T)

    inverse = 1 / jnp.where(units > 0, units, 1)
    value = implicit(update, matmul(spread, spread.T), jnp.outer(inverse, inverse))
    value, folded = size * (size * symmetric(value)), collapsed.astype(size.dtype)
    result = iterated(value, solution.error, solution.iterations, tol, folded=folded)
    return invalidate(result, span(units) > 1e-4 / eps**2, Status.OUT_OF_PRECISION)


def _solve(
    covariances: jax.Array, weights: jax.Array, units: jax.Array, tol: jax.Array
) -> Solution:
    """Find the root of the covariance ``C`` at which ``Σ w_i T_i = I``.

    Each step aligns the responses' factors with the current one and sums them, which applies
    the weighted map ``T = Σ w_i T_i`` without inverting anything. Directions that ``T`` reverses
    have collapsed, and are dropped.
    """
    factors, spanned = factor(covariances), span(units)
    typical = einsum("n,nij->ij", abs(weights) / abs(weights).sum(), covariances)
    eps, positive = jnp.finfo(covariances.dtype).eps, jnp.where(units > 0, units, 1)

    def root_of_square(spread: jax.Array) -> jax.Array:
        _, values, vectors = svd(spread.T, spanned)
        return compose(values, vectors)

    def step(half: jax.Array) -> Step:
        values, basis = eigh(half, spanned)
        values, basis = values[::-1], basis[:, ::-1]
        # A collapsed direction keeps a sliver of width, so that it is still seen and can reopen.
        sliver = 8 * eps * (abs(basis) * units[:, None]).sum(axis=0) + eps**2
        sliver += eps**0.75 * deviations(sandwich(basis.T, typical))
        sd = jnp.maximum(values, sliver)
        turned = matmul(basis.T, factors)
        left, _, right = svd(turned.mT * sd, spanned)
        spread = einsum("n,nij->ij", weights, matmul(turned, matmul(left, right.mT)))
        # The map and this graded form of it have the same number of negative eigenvalues.
        stretch = eigh(_from_lower(spread / sd), spanned)[0]
        _, directions = eigh(_from_lower(sd[:, None] * spread), spanned)
        spread = matmul(basis, matmul(spread, directions))
        lost = jnp.sum((spread * (stretch <= 0) / positive[:, None]) ** 2, axis=1).max()
        spread *= stretch > 0
        image = root_of_square(spread)
        # An entry of a root is about as large as the narrower of its two variables.
        residual = (image - half) / jnp.minimum(positive[:, None], positive)
        return Step(image, abs(residual).max(), residual, (spread, lost > 64 * eps))

    return iterate(step, root_of_square(factor(typical)), tol, _MAX_ITERATIONS)


def _from_lower(matrix: jax.Array) -> jax.Array:
    """A symmetric matrix from the rows of its narrower variables, which carry less rounding."""
    return jnp.tril(matrix) + jnp.tril(matrix, -1).mT


def aligned(source: Factor, target: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The image of the ``source`` factor under the optimal map to the covariance ``target``."""
    own = pivoted(target).matrix
    return matmul(own, procrustes(own, source.matrix))


def whitening(source: Factor, target: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The inverse of `aligned`'s factor, on its support."""
    own = pivoted(target)
    return matmul(procrustes(own.matrix, source.matrix).T, own.inverse)


def is_reversed(source: Factor, images: Float[Array, "*k d d"]) -> Bool[Array, "*k"]:
    """Whether the symmetric maps with these images of ``source`` turn some direction over."""
    lengths = source.lengths()
    stretch = matmul((source.matrix / lengths).T, images / lengths)
    return least_eigenvalue(_from_lower(stretch)) < -1e-5 * len(lengths)


def without_reversal(
    source: Factor, image: Float[Array, "d d"]
) -> tuple[Float[Array, "d d"], Bool[Array, ""]]:
    """The ``image`` with the directions that its map turns over collapsed, and whether any are."""
    overlap = _from_lower(matmul(source.matrix.T, image))
    is_folded = is_reversed(source, image)
    values, directions = eigh(jax.lax.stop_gradient(overlap), span(source.lengths()))
    kept = matmul(image, compose((values > 0).astype(values.dtype), directions))
    return jnp.where(is_folded, kept, image), is_folded


def squared_distance(a: Float[Array, "d d"], b: Float[Array, "d d"]) -> Float[Array, ""]:
    """The squared distance, as a sum of squares so that it stays accurate near zero."""
    first, second = pivoted(a).matrix, pivoted(b).matrix
    turn = procrustes(second, first)
    moved = matmul(second, turn)
    return jnp.sum((first - moved) ** 2 + (second - matmul(moved, turn.T)) ** 2)


def linear_map(source: Float[Array, "d d"], target: Float[Array, "d d"]) -> Result:
    """The matrix of the optimal map between centred Gaussians, on the source's support."""
    own = pivoted(source)
    onto = own.projector()
    image = matmul(onto, aligned(own, target))
    inverse = matmul(own.inverse, onto)
    matrix = matmul(image, inverse)
    # Of an entry and its mirror image, take the one with less rounding.
    doubt = matmul(abs(image), abs(inverse))
    matrix = symmetric(jnp.where(doubt <= doubt.T, matrix, matrix.T))
    units = (abs(onto) * deviations(target)).sum(axis=1, keepdims=True)
    gaps = abs(matmul(matrix, own.matrix) - image) / jnp.where(units > 0, units, 1)
    error = jax.lax.stop_gradient(gaps.max())
    result = dataclasses.replace(closed_form(matrix), error=error)
    return invalidate(result, ~(error <= _MAP_TOL), Status.OUT_OF_PRECISION)
