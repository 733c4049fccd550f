"""Calibration: a statistic among its values in random orders, or in other resamples."""

import math
from collections.abc import Callable
from typing import Any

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
        return statistic(jnp.where(number == 0, jnp.arange(n), random_order(key, number, n)))

    values = for_each_number(shuffled, permutations + 1, entries)
    return share_as_large(values[0], values[1:])


def random_order(key: jax.Array, number: jax.Array, n: int) -> jax.Array:
    """Resample ``number``'s order of ``n`` items."""
    return jnp.argsort(jax.random.bits(jax.random.fold_in(key, number), (n,), jnp.uint32))


def for_each_number(function: Callable[[jax.Array], Any], count: int, entries: int) -> Any:
    """``function`` of 0 to ``count - 1``, in batches that suit so many ``entries`` an item."""
    # Equal batches, so that the function is compiled once and rounds alike for every item.
    batches, size = equal_batches(count, entries)
    values = jax.lax.map(function, jnp.arange(batches * size), batch_size=size)
    return jax.tree.map(lambda leaf: leaf[:count], values)


def share_as_large(observed: jax.Array, others: jax.Array) -> jax.Array:
    """The p-value of ``observed`` among itself and the ``others`` along the first axis."""
    # Values that tie with the observed one must count, whichever way they were rounded.
    slack = 64 * jnp.finfo(others.dtype).eps * jnp.abs(observed)
    return (1 + jnp.sum(~(others < observed - slack), axis=0)) / (len(others) + 1)


def equal_batches(count: int, entries: int) -> tuple[int, int]:
    """The number and size of equal batches that hold ``count`` items of so many entries."""
    batches = math.ceil(count / batch_size(entries))
    return batches, math.ceil(count / batches)
