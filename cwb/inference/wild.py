"""What the wild tests of least squares and of smoothers share.

The statistic is the squared distance between the fits with and without an effect, over the value
that the residuals expect of noise alone. A resample multiplies each residual of the null model by
a random number, so every response keeps its own variance.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, is_concrete, namespace
from cwb.blocks import progress
from cwb.compiling import quick_jit


@quick_jit("n")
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


def map_with_progress(
    function: Callable[[AnyArray], AnyArray], items: AnyArray, task: str
) -> AnyArray:
    """``jax.lax.map``, or on concrete items a loop with a progress bar."""
    if not is_concrete(items):
        return jax.lax.map(function, items)
    return np.stack([function(item) for item in progress(items, task)])


def rounding_squares(vectors: AnyArray) -> AnyArray:
    """The sum of squared residuals that rounding alone can leave."""
    return (32 * float(jnp.finfo(jnp.result_type(float)).eps)) ** 2 * (vectors**2).sum()
