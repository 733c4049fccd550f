"""Functions of batches of symmetric positive semidefinite matrices."""

import jax
import jax.numpy as jnp

from cwb.arrays import einsum, matmul


def symmetric(matrices: jax.Array) -> jax.Array:
    """The symmetric part."""
    return (matrices + matrices.mT) / 2


def compose(values: jax.Array, vectors: jax.Array) -> jax.Array:
    """The matrices with these eigenvalues and eigenvectors."""
    return einsum("...ik,...k,...jk->...ij", vectors, values, vectors)


def sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
    """``outer @ inner @ outerᵀ``."""
    return matmul(matmul(outer, inner), outer.mT)


@jax.custom_jvp
def root(matrices: jax.Array) -> jax.Array:
    """The symmetric square root, with negative eigenvalues taken as zero."""
    values, vectors = jnp.linalg.eigh(matrices)
    return compose(jnp.sqrt(jnp.maximum(values, 0)), vectors)


@root.defjvp
def _root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # Sylvester's equation, since the derivative of eigh is NaN at repeated eigenvalues.
    values, vectors = jnp.linalg.eigh(primals[0])
    roots = jnp.sqrt(jnp.maximum(values, 0))
    sums = roots[..., None] + roots[..., None, :]
    inverse = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    change = sandwich(vectors.mT, symmetric(tangents[0])) * inverse
    return compose(roots, vectors), sandwich(vectors, change)


def factor(covariances: jax.Array) -> jax.Array:
    """A matrix ``L`` with ``L Lᵀ`` the covariance, accurate whatever the variables' units."""
    variances = jax.lax.stop_gradient(jnp.diagonal(covariances, axis1=-2, axis2=-1))
    sd = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    return sd[..., None] * root(covariances / sd[..., None] / sd[..., None, :])
