"""Inequality among ascending ``values`` ``(..., m)``, whose ``masses`` sum to 1."""

import numpy as np

from cwb.arrays import AnyArray, namespace
from cwb.compiling import numpy_if_concrete


@numpy_if_concrete
def gini(values: AnyArray, masses: AnyArray) -> AnyArray:
    """Half the mean absolute difference, over the mean."""
    middles = masses.cumsum(axis=-1) - masses / 2
    mean = (masses * values).sum(axis=-1)
    return of_mean((masses * (values - mean[..., None]) * (2 * middles - 1)).sum(axis=-1), mean)


@numpy_if_concrete
def share(values: AnyArray, masses: AnyArray, low: AnyArray, high: AnyArray) -> AnyArray:
    """The share of the total between two levels."""
    xp, ends = namespace(values, masses, low, high), masses.cumsum(axis=-1)
    inside = xp.clip(high - ends + masses, 0, masses) - xp.clip(low - ends + masses, 0, masses)
    return of_mean((inside * values).sum(axis=-1), (masses * values).sum(axis=-1))


def of_mean(amount: AnyArray, mean: AnyArray) -> AnyArray:
    """``amount / mean``; NaN unless the mean is positive, since there is then nothing to share."""
    xp = namespace(amount, mean)
    return xp.where(mean > 0, amount / xp.where(mean > 0, mean, 1), np.nan)
