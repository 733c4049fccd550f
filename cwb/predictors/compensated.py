"""Sums and products with twice the digits of JAX's float, for predictors that cancel."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, is_concrete, to_device


def parts(value: Float[AnyArray, "..."]) -> Float[AnyArray, "3 ..."]:
    """Three terms that sum to ``value``, none of which loses a digit in float32."""
    if not is_concrete(value):
        return jnp.stack([value, jnp.zeros_like(value), jnp.zeros_like(value)])
    terms = []
    for _ in range(3):
        fraction, exponent = np.frexp(value)
        terms.append(np.ldexp(np.float32(fraction).astype(np.float64), exponent))
        value = value - terms[-1]
    return np.stack(terms)


def total(*stacks: AnyArray) -> tuple[jax.Array, jax.Array]:
    """The sum over the first axis of all ``stacks``, and what its rounding left out."""
    terms = jnp.stack(jnp.broadcast_arrays(*(t for stack in stacks for t in to_device(stack))))
    return _total(terms)


def product(
    high: Float[Array, "*k p"], low: Float[Array, "*k p"], matrix: Float[AnyArray, "3 p p"]
) -> Float[Array, "*k p"]:
    """``(high + low) @ matrix``, for a matrix in `parts`."""
    matrix = to_device(matrix)
    left = jnp.stack([*_halves(high), low], axis=-2)[..., :, None, :, None]
    right = jnp.stack([*_halves(matrix[0]), matrix[1] + matrix[2]])
    terms = (left * right).reshape(*high.shape[:-1], -1, high.shape[-1])
    return _total(jnp.moveaxis(terms, -2, 0))[0]


def _total(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    def add(sums: tuple, term: jax.Array) -> tuple[tuple, None]:
        high, lost = _two_sum(sums[0], term)
        return (high, sums[1] + lost), None

    zero = jnp.zeros_like(terms[0])
    return _two_sum(*jax.lax.scan(add, (zero, zero), terms)[0])


def _two_sum(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Knuth's sum and its exact rounding error. The barrier stops XLA simplifying that to 0."""
    rounded = jax.lax.optimization_barrier(first + second)
    taken = rounded - first
    return rounded, (first - (rounded - taken)) + (second - taken)


def _halves(value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Split a value into its leading and trailing digits, so that their products are exact."""
    kind = jnp.finfo(value.dtype)
    top = jax.lax.reduce_precision(jax.lax.stop_gradient(value), kind.nexp, (kind.nmant - 1) // 2)
    return top, value - top
