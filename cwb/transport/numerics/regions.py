"""Regions of highest density."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cwb.compiling import compiled


@compiled()
def mass_above(
    heights: Float[Array, "*k m"], masses: Float[Array, "*k m"], levels: Float[Array, "*k s"]
) -> Float[Array, "*k s"]:
    """The mass of the pieces whose density is at least each of the ``levels``."""

    def of_one(heights: jax.Array, masses: jax.Array, levels: jax.Array) -> jax.Array:
        order = jnp.argsort(-heights)
        totals = jnp.pad(jnp.cumsum(masses[order]), (1, 0))
        # A level that differs from a flat stretch by rounding alone takes in all of it.
        count = jnp.searchsorted(-heights[order], -levels * (1 - 1e-4), side="right")
        return jnp.where(jnp.isnan(levels), jnp.nan, totals[count] / totals[-1])

    return jnp.vectorize(of_one, signature="(m),(m),(s)->(s)")(heights, masses, levels)
