"""Quantile functions that are linear between ``knots`` ``(..., m)``, at ``levels`` from 0 to 1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, namespace
from cwb.compiling import compiled, numpy_if_concrete

_SLICES, _WINDOW = 2000, 0.025


@numpy_if_concrete
def quantiles(knots: AnyArray, levels: AnyArray, wanted: AnyArray) -> AnyArray:
    """The values at the ``wanted`` levels."""
    xp = namespace(knots, levels, wanted)
    right = xp.searchsorted(levels, wanted, side="right").clip(1, len(levels) - 1)
    low, high, rise = knots[..., right - 1], knots[..., right], xp.diff(levels)[right - 1]
    values = low + (high - low) * (wanted - levels[right - 1]) / xp.where(rise > 0, rise, 1)
    return xp.where(values > high, high, values)


@numpy_if_concrete
def density(knots: AnyArray, levels: AnyArray, points: AnyArray) -> AnyArray:
    """The density, ``(..., *points.shape)``. Each knot but the last takes that on its right."""
    xp, flat = namespace(knots, levels, points), points.ravel()
    _, right, low, high = _segments(knots, flat, "right")
    inside = (flat >= low) & (flat <= high) & (high > low)
    slopes = xp.diff(levels)[right - 1] / xp.where(inside, high - low, 1)
    return xp.where(inside, slopes, 0 * low).reshape(knots.shape[:-1] + points.shape)


@numpy_if_concrete
def smooth_density(
    knots: AnyArray, levels: AnyArray, points: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The density at evenly spaced levels, and at ``points``.

    Neighbouring quantiles of a sample are too noisy, so each slope spans a window of levels, which
    narrows towards the ends.
    """
    xp, flat = namespace(knots, levels, points), points.ravel()
    middles = (np.arange(_SLICES) + 0.5) / _SLICES
    reach = np.minimum(_WINDOW, np.minimum(middles, 1 - middles) / 2)
    low, high = (xp.asarray(quantiles(knots, levels, middles + side)) for side in (-reach, reach))
    heights = 2 * reach / xp.maximum(high - low, 1e-30)
    below, above = (_cdf(knots, levels, flat, side) for side in ("left", "right"))
    slices = xp.nan_to_num((below + above) / 2 * _SLICES).astype(int).clip(0, _SLICES - 1)
    at_points = (above > 0) * (below < 1) * xp.take_along_axis(heights, slices, -1)
    return heights, (at_points + 0 * below).reshape(knots.shape[:-1] + points.shape)


@numpy_if_concrete
def probability(knots: AnyArray, levels: AnyArray, ends: AnyArray) -> AnyArray:
    """The probability of the closed interval between two ``ends``."""
    return (_cdf(knots, levels, ends[1:], "right") - _cdf(knots, levels, ends[:1], "left"))[..., 0]


@numpy_if_concrete
def cell_probabilities(knots: AnyArray, levels: AnyArray, edges: AnyArray) -> AnyArray:
    """The probability between each two ``edges``."""
    cdf = _cdf(knots, levels, edges, "right")
    return namespace(cdf).maximum(cdf[..., 1:] - cdf[..., :-1], 0)


@compiled("count")
def sample(knots: jax.Array, levels: jax.Array, key: jax.Array, count: int) -> jax.Array:
    """Independent draws, ``(..., count, 1)``."""
    uniform = jax.random.uniform(key, (*knots.shape[:-1], count))
    draw = jnp.vectorize(lambda u, row: jnp.interp(u, levels, row), signature="(c),(m)->(c)")
    return draw(uniform, knots)[..., None]


def _cdf(knots: AnyArray, levels: AnyArray, points: AnyArray, side: str) -> AnyArray:
    """The probability up to ``points``, which counts atoms there if ``side`` is right."""
    xp = namespace(knots, levels, points)
    rank, right, low, high = _segments(knots, points, side)
    inside = xp.where((rank > 0) & (rank < len(levels)), points, low)
    share = (inside - low) / xp.where(high > low, high - low, 1)
    between = levels[right - 1] + share * xp.diff(levels)[right - 1]
    return xp.where(rank == len(levels), 1, between) + 0 * low


def _segments(knots: AnyArray, points: AnyArray, side: str) -> tuple[AnyArray, ...]:
    """Each point's rank among the knots, the index that ends its segment, and both end knots."""
    xp, rows = namespace(knots, points), knots.reshape(-1, knots.shape[-1])
    search = functools.partial(xp.searchsorted, v=points, side=side)
    rank = np.array([*map(search, rows)], int) if xp is np else jax.vmap(search)(rows)
    rank = rank.reshape(knots.shape[:-1] + points.shape)
    right = rank.clip(1, knots.shape[-1] - 1)
    return rank, right, *(xp.take_along_axis(knots, end, axis=-1) for end in (right - 1, right))
