"""The ends of an interval, or of a simultaneous band, from a statistic's bootstrap draws.

For a statistic that is linear in the embedding, such as a mean, the interval tends with the
number of resamples to Student's, with the leverage-corrected (HC2) standard error. If the
responses' parts in its error are clearly skewed, the end on the side of their tail moves out.
"""

import math
from collections.abc import Collection

import jax
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, epsilon, namespace


@np.errstate(all="ignore")
def interval_ends(
    draws: Float[AnyArray, "resamples+1 entries"],
    estimate: Float[AnyArray, " entries"],
    level: float,
    simultaneous: bool,
    supports: Collection[tuple[float, float]],
    parts: Float[AnyArray, "n entries"] | None,
    df: AnyArray,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The lower and upper ends around ``estimate``, and the number of draws that are not finite.

    The first draw is the fit itself. Deviations are taken from that, within the embedding, whose
    small offset from the fit's own solver then drops out. An interval stops at any end of the
    ``supports`` that no draw passes.
    """
    xp, deviations = namespace(draws, estimate), draws[1:] - draws[0]
    finite, outside = xp.isfinite(deviations), (1 - level) * len(draws) + 1e-9
    if simultaneous:
        sizes = xp.where(finite, abs(deviations), 0)
        # Floor each spread at rounding error, so that a constant entry cannot set the band's width.
        spread = xp.maximum(sizes.mean(axis=0), 4 * epsilon() * abs(draws[0]))
        ratios = xp.where(finite, sizes / xp.where(spread > 0, spread, 1), np.inf)
        below = above = xp.where(spread > 0, spread * _largest(ratios.max(axis=1), outside), 0)
    else:
        below, above = (
            _largest(xp.where(finite, side, np.inf).T, outside / 2)
            for side in (-deviations, deviations)
        )
    if parts is not None:
        below, above = _for_skewness(below, above, xp.nan_to_num(parts, posinf=0, neginf=0), df)
    low, high = estimate - below, estimate + above
    if supports:
        seen = xp.vstack([draws, estimate])
        least, greatest = seen.min(axis=0), seen.max(axis=0)
        for floor, ceiling in supports:
            low = xp.where(least >= floor, xp.maximum(low, floor), low)
            high = xp.where(greatest <= ceiling, xp.minimum(high, ceiling), high)
    return low, high, xp.sum(~finite.all(axis=1))


def _for_skewness(
    below: AnyArray, above: AnyArray, parts: AnyArray, df: AnyArray
) -> list[AnyArray]:
    """The two reaches, lengthened as far as Hall's cubic transformation of Student's t says.

    A sample that misses a long tail has both a low mean and a low variance. Skewness counts from
    one of its standard errors under normal noise, and in full from two.
    """
    xp = namespace(below, parts, df)
    peak = abs(parts).max(axis=0)
    parts = parts / xp.where(peak > 0, peak, 1)
    squares = (parts**2).sum(axis=0) + (peak == 0)
    skewness = (parts**3).sum(axis=0) / squares**1.5
    skewness *= xp.clip(abs(skewness) * df / 6**0.5 - 1, 0, 1)
    is_used = (peak > 0) & xp.isfinite(below + above) & (below + above > 0)
    critical = xp.where(is_used, below + above, 1) / 2 / xp.where(is_used, peak * squares**0.5, 1)

    def lengthened(reach: AnyArray, z: AnyArray) -> AnyArray:
        root = xp.cbrt(1 + skewness * (z - skewness / 6))
        factor = 3 * (z - skewness / 6) / (root**2 + root + 1) / z
        return reach + xp.where(is_used, reach, 0) * xp.maximum(factor - 1, 0)

    return [lengthened(below, critical), lengthened(above, -critical)]


def _largest(values: AnyArray, place: float) -> AnyArray:
    """The value at this ``place``, rounded down, from the largest along the last axis."""
    if namespace(values) is np:
        return np.sort(values)[..., -math.floor(place)]
    return jax.lax.top_k(values, math.floor(place))[0].min(axis=-1)
