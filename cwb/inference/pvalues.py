"""P-values: a statistic's rank among its values in random orders, or in wild resamples.

The wild statistic is the squared distance between the fits with and without an effect, over the
value that the residuals expect of noise alone. A resample multiplies each residual of the null
model by a random number, so every response keeps its own variance.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, is_concrete, namespace
from cwb.backends import map_batched
from cwb.blocks import progress
from cwb.compiling import compiled


def rank_pvalue(values: AnyArray) -> AnyArray:
    """The share of ``values`` that are as large as the first, which is the observed statistic."""
    return (~(values < _lowest_tie(values[0]))).sum(axis=0) / len(values)


@compiled()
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


@compiled("n")
def wild_multipliers(key: jax.Array, numbers: jax.Array, n: int) -> Float[jax.Array, "numbers n"]:
    """Signed roots of a uniform variable, for the resamples with these ``numbers``.

    Signs alone cannot make a p-value small when an effect rests on few responses, and normal
    multipliers reject too often when the noise is unequal.
    """
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    uniform = jax.vmap(lambda each: jax.random.uniform(each, (n,), jnp.float32, -2, 2))(keys)
    return jnp.sign(uniform) * jnp.sqrt(jnp.abs(uniform))


def studentised(sums: Float[AnyArray, "... 2"]) -> Float[AnyArray, "..."]:
    """The statistic, from its explained and its expected sum of squares."""
    explained, expected = sums[..., 0], sums[..., 1]
    return explained / namespace(sums).maximum(expected, np.finfo(np.float32).eps * explained)


def rounding_squares(vectors: AnyArray) -> AnyArray:
    """The sum of squared residuals that rounding alone can leave."""
    return (32 * float(jnp.finfo(jnp.result_type(float)).eps)) ** 2 * (vectors**2).sum()


def map_with_progress(
    function: Callable[[AnyArray], AnyArray], items: AnyArray, task: str
) -> AnyArray:
    """``jax.lax.map``, or on concrete items a loop with a progress bar."""
    if not is_concrete(items):
        return jax.lax.map(function, items)
    return np.stack([function(item) for item in progress(items, task)])


def _lowest_tie(values: AnyArray) -> AnyArray:
    """The values lowered by a rounding error, so that a tie counts as at least as large."""
    return values - 64 * jnp.finfo(values.dtype).eps * abs(values)
