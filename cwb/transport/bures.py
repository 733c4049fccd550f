"""Barycenters, distances and maps of centred Gaussians: the Bures-Wasserstein geometry."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cwb.arrays import einsum
from cwb.result import Result, iterated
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


def barycenter(covariances: Float[Array, "n d d"], weights: Float[Array, " n"]) -> Result:
    """The covariance of the barycenter. It is folded if some direction has collapsed."""
    # In units of the typical spread, so that squares and tolerances stay in range.
    size = jnp.trace(jax.lax.stop_gradient(covariances), axis1=1, axis2=2).mean()
    size = jnp.where(size > 0, size, 1)
    covariances = covariances / size
    tol = 16 * jnp.finfo(size.dtype).eps * covariances.shape[-1] ** 0.5 * jnp.abs(weights).sum()
    found = _solve(*jax.lax.stop_gradient((covariances, weights, tol)))
    spread, collapsed = found.auxiliary

    def update(half: jax.Array) -> jax.Array:
        return root(einsum("n,nij->ij", weights, root(sandwich(half, covariances))))

    # The value comes from the factor, which is more accurate, and the derivative from the root.
    half = implicit(update, found.point)
    square = product(half, half.T)
    covariance = product(spread, spread.T) + (square - jax.lax.stop_gradient(square))
    value = size * symmetric(covariance)
    return iterated(value, found.error, found.iterations, tol, folded=collapsed.astype(size.dtype))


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


def squared_distance(a: Float[Array, "d d"], b: Float[Array, "d d"]) -> Float[Array, ""]:
    """The squared distance, as a sum of squares so that it stays accurate near zero."""
    first, second = factor(a), factor(b)
    # The rotation is optimal, so it adds nothing to the derivative.
    left, _, right = svd(jax.lax.stop_gradient(product(second.T, first)))
    gap = first - product(second, product(left, right.T))
    unmatched = second - product(second, product(left, left.T))
    return jnp.sum(gap**2 + unmatched**2)


def linear_map(source: Float[Array, "d d"], target: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The matrix of the optimal map between centred Gaussians, on the source's support."""
    size = jax.lax.stop_gradient(jnp.trace(source))
    size = jnp.where(size > 0, size, 1)
    half = root(source / size)
    inverse = pseudo_inverse(half, 16 * float(jnp.finfo(half.dtype).eps))
    return sandwich(inverse, root(sandwich(half, target / size)))
