"""The Gaussian kernel between two products of axes.

Bare matrix products underflow at useful blurs, even with each line shifted by its maximum, and a
plain log-sum-exp takes an exponential for every pair of points. This kernel cuts each axis into
blocks about 14 blurs wide and shifts each pair of blocks on its own. That is exact in the log
domain for any potentials, and leaves the sums over points to matrix products.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, einsum
from cwb.backends import materialised

# The logarithm of no mass. It is finite, so that differences and zero weights give no NaN.
EMPTY = -1e30
# Exponentials are scaled up by this many nats, which widens the blocks that are safe.
_HEADROOM = 26.0
# The kernel's entries are scaled down by so many, which is as far as underflow allows.
_LOWERED = 37.0
_LARGEST_BLOCK = 256
# Written out, so many terms make one pass over memory; more would be slow to compile.
_WRITTEN_OUT = 12


class Tiling(NamedTuple):
    """The number of points in a block, on each side of one axis of the kernel."""

    z_block: int
    y_block: int
    uniform: bool


def tiling(z: np.ndarray, y: np.ndarray, blur: float) -> Tiling:
    """The largest blocks that are safe for points no further apart, and a blur no smaller."""
    # Within a pair of blocks the exponent is at most span² / (4 blur²) either way. Twice that,
    # and the digits to be kept, must fit between the headroom and underflow.
    span = blur * (36 if jnp.result_type(float) == jnp.float64 else 14.05)
    gaps = [np.diff(points) for points in (z, y)]
    sizes = []
    for gap in gaps:
        blocks = math.ceil((len(gap) + 1) / min(int(span / gap.max()) + 1, _LARGEST_BLOCK))
        sizes.append(math.ceil((len(gap) + 1) / blocks))
    return Tiling(sizes[0], sizes[1], all(np.allclose(gap, gap[0], atol=0) for gap in gaps))


@jax.tree_util.register_pytree_node_class
class GaussianKernel:
    """``K_i(z, y) = exp(-|z - (y - shift_i)|² / ε)``, applied one axis at a time.

    It has the log-domain product of an ott geometry, without the cost of importing ott.

    Args:
        z_axes: The coordinates of ``z`` along each axis, ascending.
        y_axes: The same for ``y``.
        epsilon: The regularisation.
        tilings: A `tiling` per axis.
        shifts: ``(n, d)``, which centre each of a batch of responses. By default there is none.
    """

    def __init__(
        self,
        z_axes: Sequence[AnyArray],
        y_axes: Sequence[AnyArray],
        epsilon: AnyArray,
        tilings: tuple[Tiling, ...],
        shifts: AnyArray = None,
    ) -> None:
        self.z_axes, self.y_axes, self.tilings = tuple(z_axes), tuple(y_axes), tilings
        self._epsilon, self.shifts = epsilon, shifts

    @property
    def epsilon(self) -> AnyArray:
        return self._epsilon

    def shifted(self, shifts: AnyArray) -> Self:
        """The kernel for responses with these means."""
        return type(self)(self.z_axes, self.y_axes, self.epsilon, self.tilings, shifts)

    def apply_lse_kernel(
        self, f: jax.Array, g: jax.Array, eps: float, axis: int = 0
    ) -> tuple[jax.Array, jax.Array]:
        """ott's log-domain product, which here also takes ``n`` flat potentials at once."""
        exponents = (g if axis == 1 else f) / eps
        unit, ndim = eps**-0.5, len(self.z_axes)
        shifts = jnp.zeros((1, ndim)) if self.shifts is None else self.shifts
        shape = [points.size for points in (self.y_axes if axis == 1 else self.z_axes)]
        values = jnp.maximum(exponents, EMPTY).reshape(-1, *shape)
        # Opposite orders let the last transpose of one product cancel the first of the next.
        for k in reversed(range(ndim)) if axis == 1 else range(ndim):
            z_block, y_block, uniform = self.tilings[k]
            z, y, shift = unit * self.z_axes[k], unit * self.y_axes[k], unit * shifts[:, k]
            if axis == 0:
                z, y, shift, z_block, y_block = y, z, -shift, y_block, z_block
            lines = jnp.moveaxis(values, k + 1, 0)
            summed = _sum_in_blocks(lines, _blocks(z, z_block), _blocks(y, y_block), shift, uniform)
            values = jnp.moveaxis(summed, 0, k + 1)
        return eps * values.reshape(*exponents.shape[:-1], -1), jnp.ones(())

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (self.z_axes, self.y_axes, self.epsilon, self.shifts), self.tilings

    @classmethod
    def tree_unflatten(cls, aux_data: Any, children: tuple[Any, ...]) -> Self:
        z_axes, y_axes, epsilon, shifts = children
        return cls(z_axes, y_axes, epsilon, aux_data, shifts)


def safe_log(mass: AnyArray) -> jax.Array:
    """The logarithm, with `EMPTY` and no derivative where there is no mass."""
    present = mass >= jnp.finfo(jnp.result_type(float)).tiny
    return jnp.where(present, jnp.log(jnp.where(present, mass, 1)), EMPTY)


class _Blocks(NamedTuple):
    centres: jax.Array  # (blocks,)
    offsets: jax.Array  # (blocks, size), from the block's centre
    length: int  # the number of points, before the last block was filled up


def _blocks(points: AnyArray, size: int) -> _Blocks:
    extra = points[-1] + (points[-1] - points[-2]) * jnp.arange(1, -len(points) % size + 1)
    blocks = jnp.concatenate([points, extra]).reshape(-1, size)
    centres = (blocks[:, 0] + blocks[:, -1]) / 2
    return _Blocks(centres, blocks - centres[:, None], len(points))


def _sum_in_blocks(
    lines: jax.Array, targets: _Blocks, sources: _Blocks, shift: jax.Array, uniform: bool
) -> jax.Array:
    """``log Σ_y exp(h(y) - (z - y + shift)²)`` over the first axis of ``(points, n, ...)``.

    For offsets z and y in blocks whose shifted centres are D apart, the exponent is
    ``-D² - (2D + z) z + (2D - y) y + 2zy``. Only the last term joins z and y, and it is small, so
    it alone goes through the matrix product.
    """
    z, y, others = targets.offsets, sources.offsets, lines.shape[1:]
    gaps = (targets.centres[:, None] - sources.centres)[..., None]
    shift = shift.reshape(-1, *(1,) * (len(others) - 1))

    def per_point(values: jax.Array) -> jax.Array:
        return values.reshape(-1, *(1,) * len(others))

    def arrange(lines: jax.Array) -> jax.Array:
        padding = [(0, y.size - len(lines))] + [(0, 0)] * len(others)
        tilted = jnp.pad(lines, padding, constant_values=EMPTY) + 2 * per_point(y) * shift
        return tilted.reshape(*y.shape, -1)

    exponents = materialised(arrange, lines) + ((2 * gaps - y) * y)[..., None]
    peaks = largest(exponents, 2)
    terms = jnp.exp(exponents - peaks[:, :, None] + _HEADROOM)
    if uniform and z.size * y.size > 2**19:  # one matrix serves all pairs of blocks
        sums = einsum("zy,ijyr->ijzr", jnp.exp(2 * z[0, :, None] * y[0] - _LOWERED), terms)
    else:
        cross = jnp.exp(2 * z[:, None, :, None] * y[:, None] - _LOWERED)
        sums = einsum("ijzy,ijyr->ijzr", cross, terms)

    log_scales = peaks.reshape(-1, *others) - (per_point(gaps) + shift) ** 2
    tilts = ((2 * gaps + z[:, None]) * z[:, None])[..., None]
    total = materialised(_combine_blocks, sums, log_scales.reshape(*peaks.shape[:2], 1, -1), tilts)
    return (total.reshape(z.size, *others) - 2 * per_point(z) * shift)[: targets.length]


def largest(values: jax.Array, axis: int) -> jax.Array:
    """A maximum with no derivative. XLA fuses it with what comes before, which `max` stores."""
    fixed = jax.lax.stop_gradient(values)
    return jax.lax.reduce(fixed, -np.inf, lambda a, b: jnp.where(a > b, a, b), (axis,))


def _combine_blocks(sums: jax.Array, log_scales: jax.Array, tilts: jax.Array) -> jax.Array:
    """``log Σ_j sums_j exp(log_scales_j - tilts_j)`` over the second axis."""
    count = sums.shape[1]
    if count > _WRITTEN_OUT:
        peak = largest(log_scales - tilts, 1)
        # Fused with their sum, the exponentials would not be vectorised.
        total = materialised(_scaled, sums, log_scales, tilts, peak[:, None]).sum(axis=1)
    else:
        blocks = [(sums[:, j], log_scales[:, j], tilts[:, j]) for j in range(count)]
        scales = [jax.lax.stop_gradient(scale - tilt) for _, scale, tilt in blocks]
        peak = functools.reduce(jnp.maximum, scales)
        total = functools.reduce(jnp.add, [_scaled(*block, peak) for block in blocks])
    return peak + jnp.log(total) - (2 * _HEADROOM - _LOWERED)


def _scaled(sums: jax.Array, log_scales: jax.Array, tilts: jax.Array, peak: jax.Array) -> jax.Array:
    return sums * jnp.exp(log_scales - tilts - peak + _HEADROOM)
