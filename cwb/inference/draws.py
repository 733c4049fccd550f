"""JAX's random numbers, from programs that do not depend on how many are drawn.

With the default generator, a draw is the start of any longer draw from the same key.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from cwb.arrays import AnyArray, as_host, is_eager, namespace, power_of_two
from cwb.blocks import in_batches
from cwb.compiling import compiled

Sampler = Callable[[jax.Array, tuple[int, ...]], jax.Array]

# A program draws at least this many numbers, which takes about a millisecond.
_AT_ONCE = 2**17
_bits = functools.partial(jax.random.bits, dtype=jnp.uint32)
_uniform = functools.partial(jax.random.uniform, dtype=jnp.float32, minval=-2, maxval=2)


def draw(sampler: Sampler, key: jax.Array, shape: tuple[int, ...]) -> AnyArray:
    """``sampler(key, shape)``."""
    size = math.prod(shape)
    padded = _padded(size, _AT_ONCE, key)
    return as_host(_draw(sampler, key, padded))[:size].reshape(shape)


def draw_rows(sampler: Sampler, key: jax.Array, numbers: AnyArray, n: int) -> AnyArray:
    """``n`` draws for each resample, from a key that follows from the resample's number."""
    padded = _padded(n, 128, key, numbers)
    size = max(_AT_ONCE // padded, 1) if is_eager(key) else len(numbers)
    return in_batches(lambda batch: _draw_rows(sampler, key, batch, padded), numbers, size)[:, :n]


@compiled()
def further_keys(key: jax.Array) -> tuple[jax.Array, ...]:
    """Keys that no resample has: one for trial series, and two for new responses."""
    return jax.random.fold_in(key, 2**31 - 1), *jax.random.split(jax.random.fold_in(key, 2**31 - 2))


def random_orders(key: jax.Array, numbers: AnyArray, n: int) -> Int[AnyArray, "numbers n"]:
    """The order of ``n`` items in the resamples with these ``numbers``."""
    bits = draw_rows(_bits, key, numbers, n)
    return namespace(bits).argsort(bits, axis=1, stable=True)


def wild_multipliers(key: jax.Array, numbers: AnyArray, n: int) -> Float[AnyArray, "numbers n"]:
    """Signed roots of a uniform variable, for the resamples with these ``numbers``.

    Signs alone cannot make a p-value small when an effect rests on few responses, and normal
    multipliers reject too often when the noise is unequal.
    """
    uniform = draw_rows(_uniform, key, numbers, n).astype(float)
    return namespace(uniform).sign(uniform) * abs(uniform) ** 0.5


def _padded(count: int, least: int, key: jax.Array, *others: AnyArray) -> int:
    """``count`` rounded up to a power of two, if that spares a program and changes no number."""
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    settings = jax.config.values
    generator = jax.random.key_impl(key) if is_typed else settings["jax_default_prng_impl"]
    can_pad = generator == "threefry2x32" and settings["jax_threefry_partitionable"]
    return max(least, power_of_two(count)) if can_pad and is_eager(key, others) else count


@compiled("sampler", "size")
def _draw(sampler: Sampler, key: jax.Array, size: int) -> jax.Array:
    return sampler(key, (size,))


@compiled("sampler", "n")
def _draw_rows(sampler: Sampler, key: jax.Array, numbers: jax.Array, n: int) -> jax.Array:
    return jax.vmap(lambda number: sampler(jax.random.fold_in(key, number), (n,)))(numbers)
