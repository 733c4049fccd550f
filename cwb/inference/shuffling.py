"""Calibration by permutation."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from cwb.arrays import batch_size


def calibrate(
    statistic: Callable[[jax.Array], jax.Array],
    key: jax.Array,
    n: int,
    permutations: int,
    entries: int,
) -> jax.Array:
    """The p-value of a statistic of the observed order of ``n`` items, among random orders.

    ``entries`` is the size of the arrays that one order needs, which sets how many go at once.
    """

    def shuffled(number: jax.Array) -> jax.Array:
        order = jnp.argsort(jax.random.bits(jax.random.fold_in(key, number), (n,), jnp.uint32))
        return statistic(jnp.where(number == 0, jnp.arange(n), order))

    # Equal batches, so that the statistic is compiled once and rounds alike for every order.
    batches, size = equal_batches(permutations + 1, entries)
    values = jax.lax.map(shuffled, jnp.arange(batches * size), batch_size=size)[: permutations + 1]
    observed = values[0]
    # Orders that tie with the observed one must count, whichever way they were rounded.
    slack = 64 * jnp.finfo(values.dtype).eps * jnp.abs(observed)
    return jnp.sum(~(values < observed - slack), axis=0) / (permutations + 1)


def equal_batches(count: int, entries: int) -> tuple[int, int]:
    """The number and size of equal batches that hold ``count`` items of so many entries."""
    batches = math.ceil(count / batch_size(entries))
    return batches, math.ceil(count / batches)
