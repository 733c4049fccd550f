"""Calibration: a statistic among its values in random orders, or in other resamples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray
from cwb.backends import map_batched
from cwb.compiling import quick_jit


def calibrate(
    statistic: Callable[[jax.Array], jax.Array],
    key: jax.Array,
    n: int,
    permutations: int,
    entries: int,
) -> jax.Array:
    """The p-value of a statistic of the observed order of ``n`` items, among random orders."""
    values = in_random_orders(statistic, key, n, permutations, entries)
    return share_as_large(values[0], values[1:])


def in_random_orders(
    statistic: Callable[[jax.Array], jax.Array],
    key: jax.Array,
    n: int,
    permutations: int,
    entries: int,
) -> jax.Array:
    """A statistic of the observed order, and then of random ones.

    ``entries`` is the size of the arrays that one order needs, which sets how many go at once.
    """

    def shuffled(number: jax.Array) -> jax.Array:
        return statistic(jnp.where(number == 0, jnp.arange(n), random_order(key, number, n)))

    return for_each_number(shuffled, permutations + 1, entries)


@quick_jit()
def combined_pvalue(values: jax.Array) -> jax.Array:
    """One p-value for several columns of statistics, of which the first row is the observed one.

    This is Fisher's product of their p-values, calibrated among the same rows.
    """

    def surprise(column: jax.Array) -> jax.Array:
        smaller = jnp.searchsorted(jnp.sort(column), column - _slack(column))
        return -jnp.log1p(-smaller / len(column))

    evidence = jax.vmap(surprise, 1)(values).sum(axis=0)
    return share_as_large(evidence[0], evidence[1:])


def random_order(key: jax.Array, number: jax.Array, n: int) -> jax.Array:
    """Resample ``number``'s order of ``n`` items."""
    return jnp.argsort(jax.random.bits(jax.random.fold_in(key, number), (n,), jnp.uint32))


def for_each_number(function: Callable[[jax.Array], Any], count: int, entries: int) -> Any:
    """``function`` of 0 to ``count - 1``, in batches that suit so many ``entries`` an item."""
    return map_batched(function, jnp.arange(count), entries)


def share_as_large(observed: AnyArray, others: AnyArray) -> AnyArray:
    """The p-value of ``observed`` among itself and the ``others`` along the first axis."""
    return (1 + (~(others < observed - _slack(observed))).sum(axis=0)) / (len(others) + 1)


def _slack(values: AnyArray) -> AnyArray:
    """Values that tie with these must count, whichever way they were rounded."""
    return 64 * jnp.finfo(values.dtype).eps * abs(values)
