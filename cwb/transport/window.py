"""Where in open space to put the working grid of a barycenter."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, einsum
from cwb.transport.moments import marginals

# The blurred barycenter reaches this many blurs beyond the sharp one.
PADDING = 4.0
# A barycenter that is wider still may stretch the window, and so its spacing, this much.
STRETCH = 1.25
_TAIL_LEVELS = np.array([1e-5, 1e-4, 1e-3, 1e-2, 0.1])


def tail_points(mass: jax.Array, axes: Sequence[np.ndarray], means: jax.Array) -> jax.Array:
    """Each response's marginal quantiles about its mean: ``(n, d, 2, levels)``, outermost first."""

    def from_left(margin: jax.Array, axis: np.ndarray) -> jax.Array:
        passed = jnp.cumsum(margin, axis=1)[:, None] < _TAIL_LEVELS[:, None]
        return axis[0] + (axis[1] - axis[0]) * passed.sum(axis=2)

    tails = [
        jnp.stack([from_left(margin, axis), from_left(margin[:, ::-1], axis[::-1])], axis=1)
        for margin, axis in zip(marginals(mass, len(axes)), axes, strict=True)
    ]
    return jnp.stack(tails, axis=1) - means[..., None, None]


def place_window(
    tails: jax.Array, weights: jax.Array, blur: AnyArray, sides: np.ndarray, focus: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The window's lower corner about the barycenter's mean, and the stretch of its ``sides``.

    The weighted marginal quantiles tell where the mass will be. If it cannot all be held, the
    window stays as near as it can to ``focus``, the middle of the region to be returned.
    """
    likely, pad = einsum("n,ndsl->dsl", weights, tails), PADDING * blur
    low, high = likely.min(axis=(1, 2)) - pad, likely.max(axis=(1, 2)) + pad
    stretch = jnp.clip((high - low) / sides, 1, STRETCH)
    spare = stretch * sides - (high - low)
    corner = jnp.clip(focus - stretch * sides / 2, low, low - spare)
    return jnp.where(spare < 0, corner, low - spare / 2), stretch
