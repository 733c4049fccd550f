"""The nearest quantile function that keeps the bounds, and the atoms that all responses share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cwb.arrays import AnyArray
from cwb.faults import FOLDED_LIMIT, SLIGHT_FOLD
from cwb.result import Result, closed_form
from cwb.transport.line.atoms import median
from cwb.transport.line.isotonic import projection, share_of, sizeable_folds

# The share of the levels from which a tie at an end is an atom, whatever other ties there are.
_LARGE = 0.05


class Constrained(NamedTuple):
    """Quantile functions, with the fields of their `Result`."""

    values: Float[Array, "k m"]
    folded: Float[Array, " k"]
    edge: Float[Array, " k"]
    slight_fold: Bool[Array, " k"]

    def result(self, value: Any) -> Result:
        """The `Result` of a ``value`` that holds these functions."""
        return closed_form(
            value, self.folded.shape, **dict(zip(self._fields[1:], self[1:], strict=True))
        )


def between(atoms: Float[Array, "... m"]) -> Float[Array, "2 ... m"]:
    """At each level, the nearest of the ``atoms`` on either side or at it, or an infinity."""
    floor = jax.lax.cummax(jnp.where(jnp.isnan(atoms), -jnp.inf, atoms), atoms.ndim - 1)
    ceiling = jax.lax.cummin(jnp.where(jnp.isnan(atoms), jnp.inf, atoms), atoms.ndim - 1, True)
    return jnp.stack([floor, ceiling])


def shared_atoms(extremes: Float[Array, "2 ... m"]) -> Float[Array, "... m"]:
    """At each level the atom that all the responses have there, or NaN."""
    least, greatest = jax.lax.stop_gradient(extremes)
    is_end = (least == least[..., :1]) | (greatest == greatest[..., -1:])
    lengths = _runs(jnp.where(least == greatest, least, jnp.nan))[0]
    return jnp.where(_is_atom(lengths, is_end, least), least, jnp.nan)


def common_atoms(values: Float[Array, "n m"], weights: Float[Array, " n"]) -> Float[Array, "3"]:
    """The places of the atoms that most responses have, at whatever levels; else infinities.

    They are the least value, the greatest atom between the ends, and the greatest value. Both
    values of a binary variable are atoms, however rare one is.
    """
    fixed = jax.lax.stop_gradient(values)
    low, high, lengths = fixed.min(), fixed.max(), _runs(fixed)[0]
    is_end = (fixed == low) | (fixed == high)
    is_binary = is_end.all() & (low < high)
    is_atom = is_binary | (_is_atom(lengths, is_end, fixed) & (low < high))
    inner = lengths * (is_atom & ~is_end)
    own = jnp.take_along_axis(jnp.where(inner, fixed, jnp.inf), inner.argmax(1, keepdims=True), 1)
    # A value that most responses name is their median.
    places = jnp.hstack([low, median(own[:, 0], weights), high])
    is_on = is_atom & (fixed == places[:, None, None])
    masses = is_on * weights[:, None]
    change = (masses * (values - fixed)).sum(axis=(1, 2)) / (masses.sum(axis=(1, 2)) + 1e-30)
    is_common = is_binary | ((is_on.any(axis=2) * weights).sum(axis=1) > 0.501)
    return jnp.where(is_common, places + change, np.array([-np.inf, np.inf, np.inf]))


def _is_atom(lengths: Array, is_end: Array, values: Float[Array, "... m"]) -> Array:
    """Whether runs of these ``lengths`` are atoms, beside the ties among the ``values``.

    Rounding alone ties many values about equally often, so an atom must stand out from the fourth
    longest run, or else lie at an end and be large.
    """
    runs = jnp.pad(jnp.multiply(*_runs(values)), [(0, 0)] * (values.ndim - 1) + [(0, 3)])
    usual, is_large = jax.lax.top_k(runs, 4)[0][..., 3:], lengths > _LARGE * values.shape[-1]
    return (lengths > 1) & ((lengths > 3 * (usual - 1)) | (is_end & is_large))


def _runs(values: Float[Array, "... m"]) -> tuple[Array, Array]:
    """The length of the run of equal values that holds each one, and whether it starts there."""
    axis, places = values.ndim - 1, jnp.arange(values.shape[-1])
    is_first = (values != jnp.roll(values, 1, axis)) | (places == 0)
    starts = jax.lax.cummax(jnp.where(is_first, places, 0), axis)
    stops = jnp.where(jnp.roll(is_first, -1, axis), places + 1, len(places))
    return jax.lax.cummin(stops, axis, reverse=True) - starts, is_first


def constrained(
    functions: Float[Array, "k m"],
    origin: AnyArray,
    widths: AnyArray,
    bounds: AnyArray,
    extremes: Float[Array, "2 ... m"],
    *,
    is_noisy: bool = False,
) -> Constrained:
    """The nearest such functions to ``origin + functions``.

    ``extremes`` has the responses' least and greatest value at each level. Where one of them has an
    atom at a bound, an atom in the answer is no sign of extrapolation, and counts in neither share.
    If the functions are ``noisy``, only sizeable folds count.
    """
    widths, (low, high) = jnp.asarray(widths, functions.dtype), bounds
    pooled, is_folded = projection(functions, widths)
    if is_noisy:
        is_folded = sizeable_folds(functions, pooled, widths, FOLDED_LIMIT)
    values, (floor, ceiling) = origin + pooled, between(shared_atoms(extremes))
    fixed, raw, origin = jax.lax.stop_gradient((values, origin + functions, origin))
    slack = 8 * jnp.finfo(fixed.dtype).eps * (abs(origin) + abs(fixed - origin))
    on_low = (fixed <= low + slack) & (extremes[0] == low)
    on_high = (fixed >= high - slack) & (extremes[1] == high)
    is_beyond, counts = (fixed < low - slack) | (fixed > high + slack), ~on_low & ~on_high
    # Rounding alone would otherwise decide how much of an atom stays in its place.
    held = jnp.where(
        fixed <= floor + slack, floor, jnp.where(fixed >= ceiling - slack, ceiling, fixed)
    )
    held = jnp.where(on_low, low, jnp.where(on_high, high, held)).clip(low, high)
    # A shared atom moves with the responses, so it keeps the derivative of their sum.
    change = jnp.where(floor == ceiling, origin + functions - raw, values - fixed)
    is_on_bound = on_low | on_high | (fixed < low) | (fixed > high)
    values = jax.lax.stop_gradient(held) + jnp.where(is_on_bound, 0, change)

    moved = (widths * abs(held - raw.clip(low, high))).sum(axis=1)
    deviations = held - held[:, :1]
    spread = (widths * abs(deviations - (widths * deviations).sum(axis=1, keepdims=True))).sum(1)
    folded, edge = (share_of(flags & counts, widths) for flags in (is_folded, is_beyond))
    is_slight = moved <= SLIGHT_FOLD * spread + (widths * slack).sum(axis=1)
    return Constrained(values, folded, edge, (folded > 0) & is_slight)
