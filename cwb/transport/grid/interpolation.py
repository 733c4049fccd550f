"""Reading a lattice between its points."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, namespace
from cwb.backends import materialised
from cwb.transport.grid.domain import strides


class Stencil(NamedTuple):
    """A point at x draws on the lattice from ``floor(x - lead)``, with ``weights`` of the rest."""

    lead: float
    weights: Callable[[jax.Array], list[jax.Array]]


def _keys(t: jax.Array) -> list[jax.Array]:
    s = 1 - t
    return [-t * s**2 / 2, *(1 + u**2 * (1.5 * u - 2.5) for u in (t, s)), -s * t**2 / 2]


LINEAR = Stencil(0.0, lambda t: [1 - t, t])
# The quadratic B-spline, which smooths by a variance of 1/4 wherever it is placed.
QUADRATIC = Stencil(0.5, lambda t: [(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2])
# Keys's cubic convolution, which passes through the values and keeps their variance.
CUBIC = Stencil(1.0, _keys)
# The zeros around a lattice: as many as the widest stencil.
MARGIN = 4


def cubic_spline(x: AnyArray) -> AnyArray:
    """The cubic B-spline centred on 0, with knots one apart."""
    outer, inner = (namespace(x).maximum(reach - abs(x), 0) ** 3 for reach in (2, 1))
    return (outer - 4 * inner) / 6


def bordered(values: AnyArray, ndim: int) -> AnyArray:
    """``values`` with zeros around its last ``ndim`` axes, as `interpolate` needs them."""
    margins = [(0, 0)] * (values.ndim - ndim) + [(MARGIN, MARGIN)] * ndim
    return namespace(values).pad(values, margins)


def interpolate(
    values: jax.Array, positions: Sequence[AnyArray], stencil: Stencil, lattice: AnyArray = None
) -> jax.Array:
    """`bordered` ``values`` ``(*batch, *lattice)`` at fractional indices ``(*batch, *points)``.

    The positions may have length 1 on a batch axis. Far from the lattice the result is zero. If
    the ``lattice``'s shape is given, it may be traced, and the values are flat and may be padded.
    """
    ndim = len(positions)
    batch = values.shape[: -ndim if lattice is None else -1]
    lattice = values.shape[-ndim:] if lattice is None else lattice
    spans = strides(lattice)
    shape = batch + np.broadcast_shapes(*(x.shape for x in positions))[len(batch) :]
    origins = math.prod(values.shape[len(batch) :]) * jnp.arange(math.prod(batch), dtype=jnp.int32)

    def locate(*positions: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        corner, rests = origins.reshape(batch + (1,) * (len(shape) - len(batch))), []
        for k, x in enumerate(positions):
            x = jnp.clip(x + (MARGIN - stencil.lead), 0, lattice[k] - MARGIN)
            corner += spans[k] * jnp.floor(x).astype(jnp.int32)
            rests.append(jnp.broadcast_to(x - jnp.floor(x), shape))
        return corner, rests

    def read(flat: jax.Array, corner: jax.Array, rests: list[jax.Array]) -> jax.Array:
        weights = [stencil.weights(rest) for rest in rests]

        def total(index: jax.Array, k: int) -> jax.Array:
            if k == ndim:
                return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            if k >= ndim - 2:
                terms = (w * total(index + j * spans[k], k + 1) for j, w in enumerate(weights[k]))
                return sum(terms, jnp.zeros(()))

            # Written out, further axes would take long to compile.
            def add(j: jax.Array, partial: jax.Array) -> jax.Array:
                share = sum(jnp.where(j == i, w, 0) for i, w in enumerate(weights[k]))
                return partial + share * total(index + (j * spans[k]).astype(jnp.int32), k + 1)

            return jax.lax.fori_loop(0, len(weights[k]), add, jnp.zeros(index.shape))

        return total(corner, 0)

    # Fused with its neighbours, a gather would keep them from being vectorised.
    located = jax.tree.map(jnp.ravel, materialised(locate, *positions))
    return materialised(read, values.ravel(), *located).reshape(shape)


def deposit(mass: jax.Array, positions: jax.Array, shape: Sequence[int]) -> jax.Array:
    """Share each mass among the lattice points around it, by `QUADRATIC`. Some may fall outside."""
    firsts = jnp.floor(positions - QUADRATIC.lead)
    weights = jnp.stack(QUADRATIC.weights(positions - QUADRATIC.lead - firsts), axis=1)
    offsets = np.indices((3,) * len(shape)).reshape(len(shape), -1)
    indices = firsts.astype(jnp.int32)[:, None] + offsets[..., None]
    shares = mass * math.prod(w[offset] for w, offset in zip(weights, offsets, strict=True))
    return jnp.zeros(shape).at[tuple(indices)].add(shares, mode="drop", wrap_negative_indices=False)
