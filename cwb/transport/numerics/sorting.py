"""Sorting along the last axis by integer keys, which XLA does four times as fast on a CPU."""

import jax
import jax.numpy as jnp

from cwb.transport.numerics.derivatives import with_derivative


def sort(values: jax.Array) -> jax.Array:
    """The values in ascending order."""
    keys = jax.lax.sort(_keys(values), is_stable=False)
    ascending = jax.lax.bitcast_convert_type(_flipped(keys), values.dtype)
    return with_derivative(_sorted_change, ascending, values)


def order(values: jax.Array) -> jax.Array:
    """The indices that sort the values. Ties keep their order."""
    return jnp.argsort(_keys(values), axis=-1)


def ranks(values: jax.Array) -> jax.Array:
    """Each value's place in `order`."""
    places = jnp.broadcast_to(jnp.arange(values.shape[-1]), values.shape)
    return jnp.put_along_axis(places, order(values), places, axis=-1, inplace=False)


def _keys(values: jax.Array) -> jax.Array:
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    return _flipped(jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), integer))


def _flipped(bits: jax.Array) -> jax.Array:
    """The bits of negative floats run backwards. This is its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _sorted_change(_: jax.Array, inputs: tuple, changes: tuple) -> jax.Array:
    return jnp.take_along_axis(changes[0], order(inputs[0]), axis=-1)
