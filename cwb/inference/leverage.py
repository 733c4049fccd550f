"""Corrections for what a fit takes from its residuals: leverage, and degrees of freedom."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, namespace
from cwb.compiling import compiled

# A residual with less than this share of its response's variance (1 - leverage) is ignored.
LEAST_SHARE = 1e-4
_MOST_DEGREES = 200


def inflation(shares: Float[AnyArray, " n"]) -> Float[AnyArray, " n"]:
    """The HC2 factor 1 / (1 - leverage) for each squared residual; 0 for an exact fit."""
    return (shares > LEAST_SHARE) / namespace(shares).maximum(shares, LEAST_SHARE)


@compiled()
def satterthwaite(
    rows: jax.Array, shares: jax.Array, variances: AnyArray = 1.0
) -> tuple[jax.Array, jax.Array]:
    """How well the residuals tell each estimate's variance.

    Args:
        rows: ``(k, n)``, the estimates' weights.
        shares: ``(n,)``, the share of each response's variance that its residual has.
        variances: The responses' variances, up to a factor.

    Returns:
        A lower bound on Satterthwaite's degrees of freedom, and whether the variance is unknown
        because the estimate rests on responses that have no residual.
    """
    parts = jnp.nan_to_num(rows) ** 2 * variances
    total = parts.sum(axis=1, keepdims=True)
    parts /= jnp.where(total > 0, total, 1)
    df = jnp.clip(1 / jnp.sum(parts**2 * inflation(shares), axis=1), 1, len(shares))
    return df, jnp.sum(parts * (inflation(shares) == 0), axis=1) > 0.01


@compiled("count")
def student_scales(df: jax.Array, count: int) -> jax.Array:
    """Evenly spaced quantiles of ``sqrt(df / χ²)``, by quadrature over its logarithm.

    Without these, intervals would treat the residuals' size as known, and be too short. They add
    less noise than random draws, and JAX's sampler of χ² takes seconds to compile.
    """
    df = jnp.minimum(df, _MOST_DEGREES)
    edges = np.linspace(-24, 4, 4097)
    middles = (edges[1:] + edges[:-1]) / 2
    below = jnp.cumsum(jax.nn.softmax(df / 2 * (middles - np.exp(middles))))
    return jnp.exp(-jnp.interp((np.arange(count) + 0.5) / count, below, edges[1:]) / 2)
