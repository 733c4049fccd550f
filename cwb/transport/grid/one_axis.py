"""`Sharp`'s rough answer on one axis, where transport only matches quantiles.

That needs no iteration. An entropic solve would, and across an empty gap it seldom finds the one
level at which every map must jump.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.transport.grid.interpolation import CUBIC, bordered, deposit, interpolate
from cwb.transport.grid.start import Start
from cwb.transport.line.cells import slice_means
from cwb.transport.line.isotonic import isotonic

_SLICES = 2048
# A cell is cut into this many parts, since a stretch would magnify its steps into stripes.
_PARTS = 8
_WINDOW = 256


def centred_slices(mass: Float[Array, " cells"], axis: np.ndarray, mean: jax.Array) -> jax.Array:
    """The means of equal slices of one response, less its mean."""
    edges = np.arange(_PARTS * len(axis) + 1) / _PARTS - 0.5
    middles = jnp.asarray((edges[1:] + edges[:-1]) / 2)
    fine = jnp.maximum(interpolate(bordered(mass, 1), [middles], CUBIC), 0)
    slices = slice_means(fine, axis[0] + edges * (axis[1] - axis[0]) - mean, _SLICES)
    return slices - slices.mean()


def matched(
    slices: Float[Array, "n slices"], weights: Float[Array, " n"], cell: float
) -> tuple[Start, Float[Array, " slices"], Float[Array, ""]]:
    """The barycenter of `centred_slices`: on a window, as slices, and its folded share."""
    (pooled,), (folded,) = isotonic(matmul(weights, slices)[None], jnp.full(_SLICES, 1 / _SLICES))
    low, high = pooled[0] - cell, pooled[-1] + cell
    step = (high - low) / (_WINDOW - 5)
    window = low + step * (np.arange(_WINDOW) - 2)
    mass = deposit(jnp.ones(_SLICES), (pooled[None] - window[0]) / step, (_WINDOW,))
    return Start([window], jnp.zeros(()), jnp.log(mass + 1e-9)), pooled, folded
