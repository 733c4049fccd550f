"""A quantile function as the shares on its two bounds and the rest, and moving its observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray
from cwb.transport.line.atoms import middle_ranks
from cwb.transport.line.cells import cell_averages


class Parts(NamedTuple):
    """The ``shares`` on the lower and upper bounds, and the quantile function of the ``rest``."""

    shares: Float[Array, "... 2"]
    rest: Float[Array, "... m"]

    @classmethod
    def of(cls, values: Float[Array, " m"], edges: np.ndarray, bounds: AnyArray) -> "Parts":
        """The parts of a function on the cells between these ``edges``. No rest gives NaN."""
        is_on = jnp.stack([values <= bounds[0], values >= bounds[1]])
        is_rest, widths = ~is_on.any(axis=0), np.diff(edges)
        # The atoms take the rest's end values at no mass, which keeps them out of its cells.
        inner = values.clip(*(values[end] for end in _first_and_last(is_rest)))
        rest = cell_averages(inner, jnp.where(is_rest | ~is_rest.any(), widths, 0), edges)
        rest = jnp.where(is_rest.all(), values, jnp.where(is_rest.any(), rest, jnp.nan))
        return cls((is_on * widths).sum(axis=1), rest)

    def filled(self, weights: Float[Array, " n"]) -> "Parts":
        """A batch in which an item with no rest takes the others', by their positive weights."""
        has_rest = ~jnp.isnan(self.rest[:, :1])
        rest, shares = (
            jnp.where(has_rest, self.rest, 0),
            has_rest * (weights[:, None].clip(0) + 1e-9),
        )
        usual = (shares * rest).sum(axis=0) / jnp.where(has_rest.any(), shares.sum(), 1)
        return self._replace(rest=jnp.where(has_rest, rest, usual))

    def joined(self, edges: np.ndarray, bounds: AnyArray) -> Float[Array, " m"]:
        """The whole function. The shares are first made valid, and the rest may be in any order."""
        shares = jnp.where(jnp.isfinite(jnp.asarray(bounds)), self.shares, 0).clip(0)
        shares /= jnp.maximum(shares.sum(), 1)
        ends = jnp.where(shares > 0, jnp.asarray(bounds), self.rest[0])
        masses = jnp.append(shares, (1 - shares.sum()).clip(0) * np.diff(edges))
        whole = cell_averages(jnp.append(ends, self.rest), masses, edges)
        return jnp.where(shares.any() | (jnp.diff(self.rest) < 0).any(), whole, self.rest)


def moved(own: Array, source: Array, steps: Array, bounds: AnyArray) -> Float[Array, " m"]:
    """The ascending ``own`` values, each moved by the ``source``'s step at its level.

    Tied values move as one. A value that is nearer to a bound than the source moves in proportion,
    so that the bound goes to itself and nothing else reaches it.
    """
    middles = middle_ranks(own)
    source, steps = source[middles], steps[middles]
    # The responses were summed to find both, so an atom that they share has moved by rounding.
    rounding = 16 * jnp.finfo(own.dtype).eps * (abs(own[len(own) // 2]) + abs(own))
    steps -= jax.lax.stop_gradient(jnp.where(abs(steps) <= rounding, steps, 0))
    return (own + damping(own, source, bounds) * steps).clip(*bounds)


def damping(own: Array, source: Array, bounds: AnyArray) -> Array:
    """The ratio of the ``own`` distance from a bound to the ``source``'s, where that is under 1."""
    factor = jnp.ones_like(own)
    for bound, sign in zip(bounds, (1, -1), strict=True):
        near, far = (
            sign * (each - jnp.where(jnp.isfinite(bound), bound, 0)) for each in (own, source)
        )
        is_nearer = jnp.isfinite(bound) & ((near < far) | (near <= 0))
        factor *= jnp.where(is_nearer, near.clip(0) / jnp.where(is_nearer & (far > 0), far, 1), 1)
    return factor


def _first_and_last(flags: Array) -> tuple[Array, Array]:
    return flags.argmax(), len(flags) - 1 - flags[::-1].argmax()
