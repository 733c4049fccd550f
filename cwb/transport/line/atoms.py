"""Exact transport on the line, for points with masses. Masses of ``None`` are all equal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, matmul
from cwb.compiling import compiled
from cwb.transport.line.cells import cell_averages, cumulative
from cwb.transport.numerics.derivatives import with_derivative


def sort(values: jax.Array) -> jax.Array:
    """Sort the last axis by integer keys, which XLA does four times as fast on a CPU."""

    def flip_negatives(bits: jax.Array) -> jax.Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    bits = jax.lax.stop_gradient(values).view(f"int{8 * values.dtype.itemsize}")
    ascending = flip_negatives(jax.lax.sort(flip_negatives(bits), is_stable=False))
    return with_derivative(_sorted_change, ascending.view(values.dtype), values)


def _sorted_change(_: jax.Array, inputs: tuple, changes: tuple) -> jax.Array:
    return jnp.take_along_axis(changes[0], jnp.argsort(inputs[0]), axis=-1)


def ranks(values: jax.Array) -> jax.Array:
    """Each value's place in ascending order along the last axis. Ties keep their order."""
    places = jnp.broadcast_to(jnp.arange(values.shape[-1]), values.shape)
    return jnp.put_along_axis(places, jnp.argsort(values), places, axis=-1, inplace=False)


def middle_ranks(values: Float[Array, " k"], among: Float[Array, " m"]) -> jax.Array:
    """Each value's place among others. Tied values all take the middle of their places."""
    low, high = (jnp.searchsorted(sort(among), values, side) for side in ("left", "right"))
    return ((low + high - 1) // 2).clip(0)


def averages(
    rows: Float[Array, "k m"], masses: Float[Array, " m"] | None, edges: np.ndarray
) -> Float[Array, "k cells"]:
    """The mean of each row's quantile function between each two of the levels ``edges``."""
    if masses is not None:
        return jax.vmap(cell_averages, (0, None, None))(rows, masses, edges)
    return sorted_averages(sort(rows), edges)


def sorted_averages(rows: Float[Array, "k m"], edges: np.ndarray) -> Float[Array, "k cells"]:
    """The same for ascending rows of equal masses."""
    own = np.linspace(0, 1, rows.shape[-1] + 1)
    overlap = np.diff(np.clip(own[:, None], edges[:-1], edges[1:]), axis=0)
    return matmul(rows, overlap / np.diff(edges))


@compiled()
@functools.partial(jnp.vectorize, signature="(m),(m),(k)->(k)")
def quantiles(values: jax.Array, masses: jax.Array, levels: AnyArray) -> jax.Array:
    """The least value whose distribution function reaches each level."""
    ascending, cdf = staircase(values, masses)
    # A level that falls on a step belongs to it, whichever way the sum was rounded.
    eps = jnp.finfo(values.dtype).eps
    levels = jnp.maximum(levels * (1 - 8 * eps), jnp.finfo(values.dtype).tiny)
    return ascending[jnp.searchsorted(cdf[1:-1], levels)]


def median(values: Float[Array, "... m"], masses: Float[Array, " m"]) -> Float[Array, "..."]:
    """Taken just under a half, where rounding would choose between two points."""
    return quantiles(values, masses, np.array([0.4999]))[..., 0]


def squared_distance(
    a: jax.Array, masses_a: jax.Array, b: jax.Array, masses_b: jax.Array
) -> jax.Array:
    """The integral of the squared gap between two quantile functions, both staircases."""
    (a, cdf_a), (b, cdf_b) = staircase(a, masses_a), staircase(b, masses_b)
    levels = sort(jnp.concatenate([cdf_a, cdf_b]))
    widths = jnp.diff(levels)
    in_a, in_b = (jnp.searchsorted(cdf[1:-1], levels[:-1], side="right") for cdf in (cdf_a, cdf_b))
    return (widths * (a[in_a] - b[in_b]) ** 2).sum()


def images(a: jax.Array, masses_a: jax.Array, b: jax.Array, masses_b: jax.Array) -> jax.Array:
    """The mean of ``b`` over the levels that each point of ``a`` spans, with those tied to it."""
    low, high = level_spans(a, masses_a)
    b, cdf = staircase(b, masses_b)
    middle = jax.lax.stop_gradient(b[len(b) // 2])
    integral = jnp.pad(jnp.cumsum(jnp.diff(cdf) * (b - middle)), (1, 0))
    rise = jnp.interp(high, cdf, integral) - jnp.interp(low, cdf, integral)
    means = middle + rise / jnp.where(high > low, high - low, 1)
    first, last = (b[jnp.searchsorted(cdf[1:-1], *end)] for end in ((low, "right"), (high, "left")))
    return jnp.where(first < last, jnp.clip(means, first, last), first)


def level_spans(values: jax.Array, masses: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mass below each value, and the mass up to and including it."""
    ascending, cdf = staircase(values, masses)
    low, high = (cdf[jnp.searchsorted(ascending, values, side)] for side in ("left", "right"))
    return low, high


def staircase(values: jax.Array, masses: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Some atoms in ascending order, and their `cumulative` masses."""
    order = jnp.argsort(values)
    return values[order], cumulative(masses[order])
