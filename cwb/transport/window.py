"""Where in open space to put the working grid of a barycenter."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, einsum
from cwb.transport.moments import marginals

# The blurred barycenter reaches this many blurs beyond the sharp one.
PADDING = 4.5
# A barycenter wider than the grid may stretch the window, and so its spacing, this much.
STRETCH = 1.3
_TAIL_LEVELS = np.array([1e-6, 1e-4, 1e-3, 1e-2, 0.1])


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
    tails: jax.Array, weights: jax.Array, blur: AnyArray, extent: np.ndarray, focus: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The lower corner and the sides of the window, about the barycenter's mean.

    The window holds all the mass that it can: its sides are ``extent`` plus padding, less where
    the mass is surely narrower, and more where it is probably wider. When even that is too
    little, it stays as near as it can to ``focus``, the middle of the region to be returned.
    """
    pad, outer = PADDING * blur, tails[..., 0]
    plus, minus = jnp.maximum(weights, 0), jnp.minimum(weights, 0)
    sure = einsum("n,nds->sd", plus, outer) + einsum("n,nds->sd", minus, outer[..., ::-1])
    sure_low, sure_high = sure[0] - pad, sure[1] + pad
    likely = einsum("n,ndsl->dsl", weights, tails)
    low, high = likely.min(axis=(1, 2)) - pad, likely.max(axis=(1, 2)) + pad

    usual = extent + 2 * pad
    sides = jnp.maximum(jnp.minimum(sure_high - sure_low, usual), high - low)
    sides = jnp.minimum(sides, STRETCH * usual)
    roomy = jnp.clip((low + high - sides) / 2, sure_low, sure_high - sides)
    return jnp.where(
        high - low > sides, jnp.clip(focus - sides / 2, low, high - sides), roomy
    ), sides
