"""First guesses at the potentials, from the closed form for Gaussians and from earlier solves."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, along, einsum
from cwb.transport.jacobi import eigh
from cwb.transport.matrices import compose, product, root, sandwich

# The L1 distance between weights beyond which an earlier solve is no guide.
_NEAR = 0.6


def barycenter_covariance(covariances: jax.Array, weights: jax.Array, blur: AnyArray) -> jax.Array:
    """Roughly the covariance of the entropic barycenter; exact when the covariances commute."""
    half = root(einsum("n,nij->ij", weights, root(covariances)))
    square = product(half, half)
    return product(square, square) + blur**2 * jnp.eye(len(half))


def gaussian_potentials(
    source: jax.Array, targets: jax.Array, blur: AnyArray, rows: Sequence[jax.Array]
) -> jax.Array:
    """The potentials ``(n, *rows)`` of the plans from one centred Gaussian to ``n`` others.

    Plan i has the mean ``A_i z`` given z, and the potential ``-zᵀ (A_i - I) z / (2 blur²)``.
    """
    ndim, identity = len(rows), jnp.eye(len(rows))
    values, vectors = eigh(source / blur**2)
    sd = jnp.sqrt(jnp.maximum(values, 1))
    cross = root(sandwich(compose(sd, vectors), targets / blur**2) + identity / 4) - identity / 2
    curvature = identity - sandwich(compose(1 / sd, vectors), cross)
    z = [along(axis / blur, k, ndim) for k, axis in enumerate(rows)]
    terms = (
        along(curvature[:, j, k] / 2, 0, ndim + 1) * z[j] * z[k]
        for j in range(ndim)
        for k in range(ndim)
    )
    return sum(terms, jnp.zeros(()))


class Trail(NamedTuple):
    """The last two solves of a batch, newest first. Along a path they foretell the next.

    Attributes:
        weights: ``(2, n)``; infinite where there is no solve to trust.
        corrections: ``(2, n, *rows)``: how the potentials differed from the Gaussian ones.
    """

    weights: jax.Array
    corrections: jax.Array

    def correction(self, weights: jax.Array) -> jax.Array:
        """The correction to expect at ``weights``: none, unless they are near the last ones."""
        step, last_step = weights - self.weights[0], self.weights[0] - self.weights[1]
        slope = jnp.nan_to_num((step * last_step).sum() / (last_step**2).sum()).clip(0, 1)
        expected = self.corrections[0] + slope * (self.corrections[0] - self.corrections[1])
        return jnp.where(jnp.abs(step).sum() < _NEAR, expected, 0)

    def extend(self, weights: jax.Array, correction: jax.Array, converged: jax.Array) -> "Trail":
        """The trail after one more solve."""
        return Trail(
            jnp.stack([jnp.where(converged, weights, jnp.inf), self.weights[0]]),
            jnp.stack([jnp.where(converged, correction, 0), self.corrections[0]]),
        )


def empty_trail(count: int, shape: tuple[int, ...]) -> Trail:
    """A trail that foretells nothing."""
    return Trail(jnp.full((2, count), jnp.inf, float), jnp.zeros((2, count, *shape)))
