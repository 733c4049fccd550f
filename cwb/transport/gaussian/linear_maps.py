"""What transport would be if the responses were Gaussian: the start of every iteration."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, along, einsum, matmul
from cwb.transport.numerics.matrices import inverse_root, root, sandwich


def linear_maps(
    source: Float[Array, "d d"], targets: Float[Array, "n d d"], blur: AnyArray = 0.0
) -> jax.Array:
    """The matrices ``A_i`` with ``E[y | z] = A_i z``, for plans between centred Gaussians."""
    # Fourth powers of the data's own units could leave the range of float32.
    unit = jax.lax.stop_gradient(jnp.trace(source))
    half, inverse = inverse_root(source / unit)
    offset = blur**2 / unit / 2 * jnp.eye(len(source))
    return sandwich(inverse, root(sandwich(half, targets / unit) + offset**2) - offset)


def barycenter_covariance(
    covariances: Float[Array, "n d d"], weights: Float[Array, " n"], least: AnyArray, steps: int
) -> jax.Array:
    """The Gaussian barycenter's covariance, held above the matrix ``least`` where it collapses."""

    def step(_: int, covariance: Float[Array, "d d"]) -> jax.Array:
        mean_map = root(einsum("n,nij->ij", weights, linear_maps(covariance, covariances)))
        excess = root(sandwich(matmul(mean_map, mean_map), covariance) - least)
        return matmul(excess, excess) + least

    typical = einsum("n,nij->ij", jnp.abs(weights) / jnp.abs(weights).sum(), covariances)
    return jax.lax.fori_loop(0, steps, step, typical + least)


def entropic_maps(
    covariances: Float[Array, "n d d"], weights: Float[Array, " n"], blur: AnyArray
) -> jax.Array:
    """Roughly the `linear_maps` from the entropic barycenter, which is wider by the blur."""
    widening = blur**2 * jnp.eye(covariances.shape[-1])
    covariance = barycenter_covariance(covariances, weights, widening / 4, 2)
    return linear_maps(covariance + widening, covariances, blur)


def potentials(
    maps: Float[Array, "n d d"], blur: AnyArray, z_axes: Sequence[jax.Array]
) -> jax.Array:
    """The potentials ``-zᵀ (A_i - I) z / (2 blur²)`` of those plans, as ``(n, *z)``."""
    ndim = len(z_axes)
    z = [along(axis / blur, k, ndim) for k, axis in enumerate(z_axes)]
    curvature = (jnp.eye(ndim) - maps) / 2
    terms = (
        along(curvature[:, j, k], 0, ndim + 1) * z[j] * z[k]
        for j in range(ndim)
        for k in range(ndim)
    )
    return sum(terms, jnp.zeros(()))
