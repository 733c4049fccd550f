"""P-values: the rank of an observed statistic among its values in resamples."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray
from cwb.backends import map_batched
from cwb.compiling import quick_jit


def rank_pvalue(values: AnyArray) -> AnyArray:
    """The share of ``values`` that are as large as the first, which is the observed statistic."""
    return (~(values < _lowest_tie(values[0]))).sum(axis=0) / len(values)


@quick_jit()
def combined_pvalue(values: jax.Array) -> jax.Array:
    """One p-value for several columns of statistics: Fisher's product, ranked among the rows."""

    def minus_log_pvalues(column: jax.Array) -> jax.Array:
        smaller = jnp.searchsorted(jnp.sort(column), _lowest_tie(column))
        return -jnp.log1p(-smaller / len(column))

    return rank_pvalue(jax.vmap(minus_log_pvalues, 1)(values).sum(axis=0))


def in_random_orders(
    statistic: Callable[[jax.Array], jax.Array], key: jax.Array, n: int, count: int, entries: int
) -> jax.Array:
    """A statistic of the observed order of ``n`` items, and then of ``count`` random orders.

    ``entries`` is the size of the arrays that one order needs, which sets the size of a batch.
    """

    def reordered(number: jax.Array) -> jax.Array:
        return statistic(jnp.where(number == 0, jnp.arange(n), random_order(key, number, n)))

    return map_batched(reordered, jnp.arange(count + 1), entries)


def random_order(key: jax.Array, number: jax.Array, n: int) -> jax.Array:
    """The order of ``n`` items in the resample with this ``number``."""
    return jnp.argsort(jax.random.bits(jax.random.fold_in(key, number), (n,), jnp.uint32))


def _lowest_tie(values: AnyArray) -> AnyArray:
    """Ties must count, whichever way they were rounded."""
    return values - 64 * jnp.finfo(values.dtype).eps * abs(values)
