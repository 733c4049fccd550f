"""Exact transport on the line, for masses spread evenly over cells."""

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray
from cwb.compiling import compiled


def cumulative(mass: jax.Array) -> jax.Array:
    """The distribution function at the cells' edges: sorted, from exactly 0 to exactly 1."""
    total = jnp.cumsum(mass)
    # A parallel sum can step back by a rounding unit, or forward across an empty cell.
    floor = jax.lax.cummax(jnp.where(mass > 0, jax.lax.stop_gradient(total), 0))
    total = floor + (total - jax.lax.stop_gradient(total))
    return jnp.concatenate([jnp.zeros(1), total / total[-1]])


def _invert(cdf: jax.Array, edges: AnyArray, cell: jax.Array, levels: jax.Array) -> jax.Array:
    """The quantiles at ``levels``, given the cell that holds each."""
    edges, cell = jnp.asarray(edges), cell.clip(0, len(edges) - 2)
    rise = cdf[cell + 1] - cdf[cell]
    share = (levels - cdf[cell]) / jnp.where(rise > 1e-18, rise, 1)
    return edges[cell] + share * (edges[cell + 1] - edges[cell])


@compiled()
def quantiles_of_cells(mass: jax.Array, edges: AnyArray, levels: AnyArray) -> jax.Array:
    """The quantiles at ``levels`` of ``mass`` in the cells between ``edges``."""
    cdf = cumulative(mass)
    after = jnp.searchsorted(cdf, levels, side="left")
    cell = jnp.where(levels > 0, after, jnp.searchsorted(cdf, 0.0, side="right")) - 1
    return _invert(cdf, edges, cell, levels)


def slice_means(mass: jax.Array, edges: jax.Array, count: int) -> jax.Array:
    """The mean of each of ``count`` equal slices of ``mass`` in the cells between ``edges``."""
    cdf, cuts = cumulative(mass), jnp.arange(count + 1) / count
    # Summed piece by piece, since differences of a running integral would lose their digits.
    levels = jnp.sort(jnp.concatenate([cdf, cuts]))
    cell, part = (jnp.searchsorted(each, levels[:-1], side="right") - 1 for each in (cdf, cuts))
    middles = _invert(cdf, edges, cell, (levels[1:] + levels[:-1]) / 2)
    return count * jax.ops.segment_sum(jnp.diff(levels) * middles, part, count)


def squared_distance_of_cells(
    mass_a: jax.Array, edges_a: AnyArray, mass_b: jax.Array, edges_b: AnyArray
) -> jax.Array:
    """The integral of the squared gap between two quantile functions, both piecewise linear."""
    cdf_a, cdf_b = cumulative(mass_a), cumulative(mass_b)
    levels = jnp.sort(jnp.concatenate([cdf_a, cdf_b]))
    ends = jnp.stack([levels[:-1], levels[1:]])
    cell_a, cell_b = (jnp.searchsorted(cdf, ends[0], side="right") - 1 for cdf in (cdf_a, cdf_b))
    first, last = _invert(cdf_a, edges_a, cell_a, ends) - _invert(cdf_b, edges_b, cell_b, ends)
    return (jnp.diff(levels) * (first**2 + first * last + last**2)).sum() / 3


def cell_averages(values: jax.Array, masses: AnyArray, edges: AnyArray) -> jax.Array:
    """The mean of some atoms' quantile function between each two of the levels ``edges``."""
    order = jnp.argsort(values)
    return ascending_averages(values[order], jnp.asarray(masses)[order], edges)


def ascending_averages(values: jax.Array, masses: jax.Array, edges: AnyArray) -> jax.Array:
    """The same for atoms that are in order."""
    masses = masses / masses.sum()
    cdf, middle = cumulative(masses), jax.lax.stop_gradient(values[len(values) // 2])
    integral = jnp.concatenate([jnp.zeros(1), jnp.cumsum(masses * (values - middle))])
    means = middle + jnp.diff(jnp.interp(edges, cdf, integral)) / jnp.diff(edges)
    # Holding each mean between its cell's end quantiles removes rounding from atoms.
    ends = values[jnp.searchsorted(cdf[1:-1], edges)]
    return jnp.clip(means, ends[:-1], ends[1:])
