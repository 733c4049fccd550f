"""Exact transport on the line, for points with masses. Masses of ``None`` are all equal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, matmul
from cwb.transport.line.cells import cell_averages, cumulative
from cwb.transport.numerics import sorting


def averages(
    rows: Float[Array, "k m"], masses: Float[Array, " m"] | None, edges: np.ndarray
) -> Float[Array, "k cells"]:
    """The mean of each row's quantile function between each two of the levels ``edges``."""
    if masses is not None:
        return jax.vmap(cell_averages, (0, None, None))(rows, masses, edges)
    return sorted_averages(sorting.sort(rows), edges)


def sorted_averages(rows: Float[Array, "k m"], edges: np.ndarray) -> Float[Array, "k cells"]:
    """The same for ascending rows of equal masses."""
    own = np.linspace(0, 1, rows.shape[-1] + 1)
    overlap = np.diff(np.clip(own[:, None], edges[:-1], edges[1:]), axis=0)
    return matmul(rows, overlap / np.diff(edges))


def equal_atoms(
    rows: Float[Array, "k m"], masses: Float[Array, " m"] | None, count: int
) -> Float[Array, "k count"]:
    """The ``count`` ascending points of equal mass that are nearest to each row.

    Without masses, ``count`` is a multiple of ``m``.
    """
    if masses is None:
        return jnp.repeat(sorting.sort(rows), count // rows.shape[-1], axis=-1)
    return averages(rows, masses, np.linspace(0, 1, count + 1))


def quantiles(values: jax.Array, masses: jax.Array, levels: AnyArray) -> jax.Array:
    """The least value whose distribution function reaches each level."""
    order = sorting.order(values)
    # A level that falls on a step belongs to it, whichever way the sum was rounded.
    eps = jnp.finfo(values.dtype).eps
    levels = jnp.maximum(levels * (1 - 8 * eps), jnp.finfo(values.dtype).tiny)
    return values[order[jnp.searchsorted(cumulative(masses[order])[1:-1], levels)]]


def squared_distance(
    a: jax.Array, masses_a: jax.Array, b: jax.Array, masses_b: jax.Array
) -> jax.Array:
    """The integral of the squared gap between two quantile functions, both staircases."""
    (a, cdf_a), (b, cdf_b) = _staircase(a, masses_a), _staircase(b, masses_b)
    levels = sorting.sort(jnp.concatenate([cdf_a, cdf_b]))
    widths = jnp.diff(levels)
    in_a, in_b = (jnp.searchsorted(cdf[1:-1], levels[:-1], side="right") for cdf in (cdf_a, cdf_b))
    return (widths * (a[in_a] - b[in_b]) ** 2).sum()


def images(a: jax.Array, masses_a: jax.Array, b: jax.Array, masses_b: jax.Array) -> jax.Array:
    """The mean of ``b`` over the levels that each point of ``a`` spans, with those tied to it."""
    low, high = level_spans(a, masses_a)
    b, cdf = _staircase(b, masses_b)
    middle = jax.lax.stop_gradient(b[len(b) // 2])
    integral = jnp.pad(jnp.cumsum(jnp.diff(cdf) * (b - middle)), (1, 0))
    rise = jnp.interp(high, cdf, integral) - jnp.interp(low, cdf, integral)
    means = middle + rise / jnp.where(high > low, high - low, 1)
    first, last = (b[jnp.searchsorted(cdf[1:-1], *end)] for end in ((low, "right"), (high, "left")))
    return jnp.where(first < last, jnp.clip(means, first, last), first)


def level_spans(values: jax.Array, masses: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mass below each value, and the mass up to and including it."""
    ascending, cdf = _staircase(values, masses)
    low, high = (cdf[jnp.searchsorted(ascending, values, side)] for side in ("left", "right"))
    return low, high


def _staircase(values: jax.Array, masses: jax.Array) -> tuple[jax.Array, jax.Array]:
    order = sorting.order(values)
    return values[order], cumulative(masses[order])
