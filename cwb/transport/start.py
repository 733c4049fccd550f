"""First guesses at the potentials, from the closed form for Gaussians."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, along, einsum
from cwb.transport.jacobi import eigh
from cwb.transport.matrices import compose, product, root, sandwich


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
    return sum(
        along(curvature[:, j, k] / 2, 0, ndim + 1) * z[j] * z[k]
        for j in range(ndim)
        for k in range(ndim)
    )
