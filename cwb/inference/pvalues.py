"""P-values: a statistic's rank among its values in random orders, or in wild resamples.

The wild statistic is the squared distance between the fits with and without an effect, over the
value that the residuals expect of noise alone. A resample multiplies each residual of the null
model by a random number, so every response keeps its own variance.
"""

import functools

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from cwb.arrays import AnyArray, as_jax, epsilon, is_eager, namespace
from cwb.backends import equal_batches
from cwb.blocks import in_batches
from cwb.compiling import compiled, on_host
from cwb.inference.draws import random_orders

# Over this many array entries in all, NumPy would take longer than compiling does.
_MOST_ON_HOST = 2**27


def rank_pvalue(values: AnyArray) -> AnyArray:
    """The share of ``values`` that are as large as the first, which is the observed statistic."""
    return (~(values < _lowest_tie(values[0]))).sum(axis=0) / len(values)


def combined_pvalue(values: AnyArray) -> AnyArray:
    """One p-value for several columns of statistics: Fisher's product, ranked among the rows."""
    xp = namespace(values)
    smaller = xp.stack([xp.searchsorted(xp.sort(each), _lowest_tie(each)) for each in values.T])
    return rank_pvalue(-xp.log1p(-smaller / len(values)).sum(axis=0))


def best_pvalue(values: Float[AnyArray, "resamples+1 alternatives"]) -> AnyArray:
    """`rank_pvalue` of the alternative that stands out most, in the data and in each resample."""
    # Standardised logarithms put the alternatives' long-tailed statistics on one scale.
    logs = namespace(values).log(values + np.finfo(np.float32).tiny)
    return rank_pvalue(((logs - logs[1:].mean(axis=0)) / (logs[1:].std(axis=0) + 1e-3)).max(axis=1))


def resampled(statistic: Partial, count: int, entries: int) -> AnyArray:
    """``statistic`` of the numbers of ``count`` resamples, a batch at a time, with no derivative.

    ``entries`` is the size of the arrays that one resample needs.
    """
    apply = _on_host
    if count * entries > _MOST_ON_HOST and is_eager(statistic):
        apply, statistic = _compiled, as_jax(statistic)
    size = equal_batches(count, entries)[1]
    return in_batches(functools.partial(apply, statistic), np.arange(count), size, "resamples")


def in_random_orders(
    statistic: Partial, key: jax.Array, n: int, count: int, entries: int
) -> AnyArray:
    """A statistic of orders of ``n`` items: the observed one, and then ``count`` random ones."""
    return resampled(Partial(_reordered, statistic, key, np.arange(n)), count + 1, entries)


def studentised(sums: Float[AnyArray, "... 2"]) -> Float[AnyArray, "..."]:
    """The statistic, from its explained and its expected sum of squares."""
    explained, expected = sums[..., 0], sums[..., 1]
    return explained / namespace(sums).maximum(expected, np.finfo(np.float32).eps * explained)


def rounding_squares(vectors: AnyArray) -> AnyArray:
    """The sum of squared residuals that rounding alone can leave."""
    return (32 * epsilon()) ** 2 * (vectors**2).sum()


def _reordered(statistic: Partial, key: jax.Array, given: AnyArray, numbers: AnyArray) -> AnyArray:
    orders = random_orders(key, numbers, len(given))
    return statistic(namespace(orders).where(numbers[:, None] == 0, given, orders))


@jax.default_matmul_precision("highest")
def _resample(statistic: Partial, numbers: AnyArray) -> AnyArray:
    return statistic(numbers)


_on_host, _compiled = on_host()(_resample), compiled()(_resample)


def _lowest_tie(values: AnyArray) -> AnyArray:
    """The values lowered by a rounding error, so that a tie counts as at least as large."""
    return values - 64 * epsilon() * abs(values)
