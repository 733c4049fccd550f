"""The barycenter on one axis by matching quantiles, which needs no smooth map.

An entropic solve seldom finds the one level at which every map must jump across an empty gap.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.compiling import compiled
from cwb.result import Result, closed_form
from cwb.transport.grid.domain import Domain
from cwb.transport.grid.interpolation import CUBIC, bordered, interpolate
from cwb.transport.grid.pushforward import confine
from cwb.transport.line.cells import slice_means
from cwb.transport.line.isotonic import isotonic

_SLICES = 2048
# A cell is cut into this many parts, since a stretch would magnify its steps into stripes.
_PARTS = 8


@compiled()
def barycenter(
    mass: Float[Array, "n cells"], weights: Float[Array, " n"], source: Domain, target: Domain
) -> Result:
    """The masses of the cells of ``target``, from the means of equal slices of each response."""
    places = np.arange(_PARTS * mass.shape[1] + 1) / _PARTS - 0.5
    middles = jnp.asarray((places[1:] + places[:-1]) / 2)[None]
    parts = jnp.maximum(interpolate(bordered(mass, 1), [middles], CUBIC), 0)
    parts = parts.reshape(*mass.shape, _PARTS)
    parts *= mass[..., None] / (parts.sum(axis=2, keepdims=True) + 1e-15)
    edges = source.first + source.steps * places
    slices = jax.vmap(lambda each: slice_means(each.ravel(), edges, _SLICES))(parts)
    (pooled,), (folded,) = isotonic(matmul(weights, slices)[None], jnp.full(_SLICES, 1 / _SLICES))

    # Each slice becomes a triangle, so that the cells' masses move smoothly. It reaches past the
    # nearer neighbour. An atom's reaches one cell, which keeps its mean wherever it lies.
    gaps = jnp.pad(jnp.diff(pooled), 1, "edge")
    nearer = jnp.minimum(gaps[:-1], gaps[1:])
    reach = jnp.where(nearer > 0, jnp.hypot(2 * nearer, target.steps / 4), target.steps)
    ends = target.first + target.steps * (np.arange(target.indicator.size + 1) - 0.5)
    offsets = jnp.clip((ends[:, None] - pooled) / reach, -1, 1)
    below = 0.5 + offsets - offsets * abs(offsets) / 2
    answer, kept = confine(jnp.maximum(jnp.diff(below.mean(axis=1)), 0), target)
    return closed_form(answer, folded=folded, edge=jnp.clip(1 - kept, 0, 1))
