"""Barycenters, distances and maps of Gaussians: the Bures-Wasserstein geometry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cwb.arrays import einsum, matmul
from cwb.result import Result, closed_form, iterated
from cwb.spaces.base import with_leaves
from cwb.spaces.gaussians import Gaussians
from cwb.transport.fixed_point import Solution, Step, iterate
from cwb.transport.implicit import implicit
from cwb.transport.jacobi import eigh, svd
from cwb.transport.matrices import (
    compose,
    factor,
    product,
    pseudo_inverse,
    root,
    sandwich,
    symmetric,
)

_MAX_ITERATIONS = 1000


class AffineMap(NamedTuple):
    """The map ``x -> matrix @ x + offset`` between two Gaussians."""

    matrix: jax.Array
    offset: jax.Array


def barycenters(y: Gaussians, weights: jax.Array) -> Result:
    """The barycenter for each row of ``weights``."""
    return jax.lax.map(lambda row: _barycenter(y, row), weights, batch_size=256)


def _barycenter(y: Gaussians, weights: jax.Array) -> Result:
    origin = jax.lax.stop_gradient(y.means[0])
    mean = origin + matmul(weights, y.means - origin)
    # In units of the typical spread, so that squares and tolerances stay in range.
    size = jnp.trace(jax.lax.stop_gradient(y.covariances), axis1=1, axis2=2).mean()
    size = jnp.where(size > 0, size, 1)
    covariances = y.covariances / size
    tol = 16 * jnp.finfo(mean.dtype).eps * y.dimension**0.5 * jnp.abs(weights).sum()
    found = _solve(*jax.lax.stop_gradient((covariances, weights, tol)))
    spread, collapsed = found.notes

    def update(half: jax.Array) -> jax.Array:
        return root(einsum("n,nij->ij", weights, root(sandwich(half, covariances))))

    # The value comes from the factor, which is more accurate, and the derivative from the root.
    half = implicit(update, found.point)
    square = product(half, half.T)
    covariance = product(spread, spread.T) + (square - jax.lax.stop_gradient(square))
    value = with_leaves(y, mean, size * symmetric(covariance))
    return iterated(value, found.error, found.iterations, tol, folded=collapsed.astype(mean.dtype))


def _solve(covariances: jax.Array, weights: jax.Array, tol: jax.Array) -> Solution:
    """Find the root of the covariance ``C`` at which ``Σ w_i T_i = I``.

    Each step rotates the responses' factors to face the current one and sums them, which applies
    the weighted map ``T = Σ w_i T_i`` without inverting anything. Directions that ``T`` reverses
    have collapsed, and are dropped.
    """
    factors = factor(covariances)
    typical = einsum("n,nij->ij", jnp.abs(weights) / jnp.abs(weights).sum(), covariances)
    eps = jnp.finfo(covariances.dtype).eps

    def step(half: jax.Array, _: jax.Array) -> Step:
        values, basis = eigh(half)
        values, basis = values[::-1], basis[:, ::-1]
        # A collapsed direction keeps a sliver of width, so that it is still seen and can reopen.
        sliver = 8 * eps * jnp.maximum(values[0], 0) + eps**2
        sliver += eps**0.75 * jnp.sqrt(jnp.abs(jnp.diag(sandwich(basis.T, typical))))
        sd = jnp.maximum(values, sliver)
        turned = product(basis.T, factors)
        left, _, right = svd(turned.mT * sd)
        spread = einsum("n,nij->ij", weights, product(turned, product(left, right.mT)))

        def from_lower(matrix: jax.Array) -> jax.Array:
            return jnp.tril(matrix) + jnp.tril(matrix, -1).T

        # The map and this graded form of it have the same number of negative eigenvalues.
        stretch = eigh(from_lower(spread / sd))[0]
        _, directions = eigh(from_lower(sd[:, None] * spread))
        kept = product(spread, directions * (stretch > 0))
        lost = jnp.sum(product(spread, directions * (stretch <= 0)) ** 2)
        spread = product(basis, kept)
        vectors, values, _ = svd(spread)
        image = compose(values, vectors)
        return Step(image, jnp.abs(image - half).max(), image - half, (spread, lost > 64 * eps))

    start = root(typical)
    return iterate(step, start, tol, _MAX_ITERATIONS)


def squared_distance(a: Gaussians, b: Gaussians) -> Result:
    """The squared distance, as a sum of squares so that it stays accurate near zero."""
    first, second = factor(a.covariances), factor(b.covariances)
    # The rotation is optimal, so it adds nothing to the derivative.
    left, _, right = svd(jax.lax.stop_gradient(product(second.T, first)))
    gap = first - product(second, product(left, right.T))
    unmatched = second - product(second, product(left, left.T))
    return closed_form(jnp.sum((a.means - b.means) ** 2) + jnp.sum(gap**2 + unmatched**2))


def linear_map(source: jax.Array, target: jax.Array) -> jax.Array:
    """The matrix of the optimal map between centred Gaussians, on the source's support."""
    size = jax.lax.stop_gradient(jnp.trace(source))
    size = jnp.where(size > 0, size, 1)
    half = root(source / size)
    inverse = pseudo_inverse(half, 16 * float(jnp.finfo(half.dtype).eps))
    return sandwich(inverse, root(sandwich(half, target / size)))


def transport_map(a: Gaussians, b: Gaussians) -> Result:
    """The optimal map from ``a`` to ``b``."""
    matrix = linear_map(a.covariances, b.covariances)
    return closed_form(AffineMap(matrix, b.means - matmul(matrix, a.means)))
