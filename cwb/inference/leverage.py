"""Corrections for what a fit takes from its residuals: leverage, and degrees of freedom."""

import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, namespace

# A residual with less than this share of its response's variance (1 - leverage) is ignored.
LEAST_SHARE = 1e-4
# One with less than this says more of the other responses than of its own.
_TELLING_SHARE = 0.25
_MOST_DEGREES = 200


def inflation(shares: Float[AnyArray, " n"]) -> Float[AnyArray, " n"]:
    """The HC2 factor 1 / (1 - leverage) for each squared residual; 0 for an exact fit."""
    return (shares > LEAST_SHARE) / namespace(shares).maximum(shares, LEAST_SHARE)


def cautious_inflation(shares: Float[AnyArray, " n"]) -> Float[AnyArray, " n"]:
    """`inflation`, which past a leverage of 0.75 grows as HC3's, in case that response is noisy."""
    return inflation(shares) * namespace(shares).maximum(_TELLING_SHARE * inflation(shares), 1)


@np.errstate(divide="ignore")
def satterthwaite(rows: AnyArray, shares: AnyArray, variances: AnyArray = 1.0) -> tuple:
    """How well the residuals tell each estimate's variance.

    Args:
        rows: ``(k, n)``, the estimates' weights.
        shares: ``(n,)`` or ``(k, n)``, the share of each response's variance that its residual has.
        variances: The responses' variances, up to a factor.

    Returns:
        A lower bound on Satterthwaite's degrees of freedom, and whether the variance is unknown
        because the estimate rests on responses that have no residual.
    """
    xp = namespace(rows, shares, variances)
    parts = xp.nan_to_num(rows) ** 2 * variances
    total = parts.sum(axis=1, keepdims=True)
    parts /= xp.where(total > 0, total, 1)
    df = xp.clip(1 / xp.sum(parts**2 * inflation(shares), axis=1), 1, shares.shape[-1])
    return df, xp.sum(parts * (inflation(shares) == 0), axis=1) > 0.01


def student_scales(df: AnyArray, count: int) -> AnyArray:
    """Evenly spaced quantiles of ``sqrt(df / χ²)``, by quadrature over its logarithm.

    Without these, intervals would treat the residuals' size as known, and be too short. They add
    less noise than random draws, and JAX's sampler of χ² takes seconds to compile.
    """
    xp, edges = namespace(df), np.linspace(-24, 4, 4097)
    middles = (edges[1:] + edges[:-1]) / 2
    below = xp.cumsum(xp.exp(xp.minimum(df, _MOST_DEGREES) / 2 * (1 + middles - np.exp(middles))))
    return xp.exp(-xp.interp((np.arange(count) + 0.5) / count, below / below[-1], edges[1:]) / 2)
