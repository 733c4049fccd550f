"""The Gaussian kernel between two products of axes, as an ott-jax geometry.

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
from ott.geometry.geometry import Geometry

from cwb.arrays import AnyArray, einsum, in_memory

# The logarithm of no mass. It is finite, so that differences and zero weights give no NaN.
EMPTY = -1e30
# Exponentials are scaled up by this many nats, which widens the blocks that are safe.
_HEADROOM = 24.0
_LARGEST_BLOCK = 256
# Up to this many terms, blocks would cost more to compile than they save.
_FEW_TERMS = 2**17


class Tiling(NamedTuple):
    """The number of points in a block, on each side of one axis of the kernel."""

    rows: int
    columns: int
    uniform: bool


def tiling(rows: np.ndarray, columns: np.ndarray, blur: float) -> Tiling:
    """The largest blocks that are safe for points no further apart, and a blur no smaller."""
    # Within a pair of blocks the exponent is at most span² / (4 blur²) either way. Twice that,
    # and the digits to be kept, must fit between the headroom and underflow.
    span = blur * (36 if jnp.result_type(float) == jnp.float64 else 13.9)
    gaps = [np.diff(points) for points in (rows, columns)]
    sizes = []
    for gap in gaps:
        blocks = math.ceil((len(gap) + 1) / min(int(span / gap.max()) + 1, _LARGEST_BLOCK))
        sizes.append(math.ceil((len(gap) + 1) / blocks))
    return Tiling(sizes[0], sizes[1], all(np.allclose(gap, gap[0], atol=0) for gap in gaps))


@jax.tree_util.register_pytree_node_class
class SeparableKernel(Geometry):
    """``K_i(z, y) = exp(-|z - (y - shift_i)|² / ε)``, applied one axis at a time.

    Args:
        rows: The coordinates of ``z`` along each axis, ascending.
        columns: The same for ``y``.
        epsilon: The regularisation.
        tilings: A `tiling` per axis.
        shifts: ``(n, d)``, which centre each of a batch of responses. By default there is one
            response, with no shift.
    """

    def __init__(
        self,
        rows: Sequence[AnyArray],
        columns: Sequence[AnyArray],
        epsilon: AnyArray,
        tilings: tuple[Tiling, ...],
        shifts: AnyArray = None,
    ) -> None:
        super().__init__(epsilon=epsilon)
        self.rows, self.columns, self.tilings = tuple(rows), tuple(columns), tilings
        self.shifts = shifts

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(z.size for z in self.rows), math.prod(y.size for y in self.columns)

    @property
    def epsilon(self) -> AnyArray:
        return self._epsilon_init

    @property
    def dtype(self) -> Any:
        return jnp.result_type(float)

    def log_apply(self, log_vectors: jax.Array, axis: int) -> jax.Array:
        """``log(K exp(h))`` for ``axis`` 1 and ``log(Kᵀ exp(h))`` for 0, on ``(n, *points)``."""
        unit, ndim = self.epsilon**-0.5, len(self.rows)
        shifts = jnp.zeros((1, ndim)) if self.shifts is None else self.shifts
        # Opposite orders let the last transpose of one product cancel the first of the next.
        for k in reversed(range(ndim)) if axis == 1 else range(ndim):
            rows, columns, uniform = self.tilings[k]
            z, y, shift = unit * self.rows[k], unit * self.columns[k], unit * shifts[:, k]
            if axis == 0:
                z, y, shift, rows, columns = y, z, -shift, columns, rows
            lines = jnp.moveaxis(log_vectors, k + 1, 0)
            if lines.size * len(z) <= _FEW_TERMS:
                summed = _sum_plainly(lines, z, y, shift)
            else:
                summed = _sum_in_blocks(
                    lines, _blocks(z, rows), _blocks(y, columns), shift, uniform
                )
            log_vectors = jnp.moveaxis(summed, 0, k + 1)
        return log_vectors

    def apply_lse_kernel(
        self, f: jax.Array, g: jax.Array, eps: float, vec: jax.Array | None = None, axis: int = 0
    ) -> tuple[jax.Array, jax.Array]:
        """ott's log-domain product with one flat vector."""
        kernel = SeparableKernel(self.rows, self.columns, eps, self.tilings, self.shifts)
        shape = [points.size for points in (self.columns if axis == 1 else self.rows)]
        exponent = jnp.maximum((g if axis == 1 else f) / eps, EMPTY)
        if vec is None:
            return eps * kernel.log_apply(exponent.reshape(1, *shape), axis).ravel(), jnp.ones(())
        signs = jnp.array([[1.0], [-1.0]])
        parts = kernel.log_apply((exponent + safe_log(signs * vec)).reshape(2, *shape), axis)
        total, sign = jax.nn.logsumexp(parts.reshape(2, -1), 0, signs, return_sign=True)
        return eps * total, sign

    def apply_kernel(self, vec: jax.Array, eps: float | None = None, axis: int = 0) -> jax.Array:
        """ott's plain product with one flat vector."""
        zero, eps = jnp.zeros_like(vec), self.epsilon if eps is None else eps
        total, sign = self.apply_lse_kernel(zero, zero, eps, vec, axis)
        return sign * jnp.exp(total / eps)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (self.rows, self.columns, self._epsilon_init, self.shifts), self.tilings

    @classmethod
    def tree_unflatten(cls, aux_data: Any, children: tuple[Any, ...]) -> Self:
        rows, columns, epsilon, shifts = children
        return cls(rows, columns, epsilon, aux_data, shifts)


def safe_log(mass: AnyArray) -> jax.Array:
    """The logarithm, with `EMPTY` and no derivative where there is no mass."""
    present = mass >= jnp.finfo(jnp.result_type(float)).tiny
    return jnp.where(present, jnp.log(jnp.where(present, mass, 1)), EMPTY)


def log_apply(geometry: Geometry, log_vectors: jax.Array, axis: int) -> jax.Array:
    """`SeparableKernel.log_apply` for any ott geometry over the same points on both sides."""
    if isinstance(geometry, SeparableKernel):
        return geometry.log_apply(log_vectors, axis)
    # Graphs and explicit kernel matrices are defined by their product, and not by a cost.
    own_product = type(geometry).apply_kernel is not Geometry.apply_kernel
    own_lse = type(geometry).apply_lse_kernel is not Geometry.apply_lse_kernel

    def apply(flat: jax.Array) -> jax.Array:
        if (own_product and not own_lse) or geometry._kernel_matrix is not None:
            peak = jax.lax.stop_gradient(flat.max())
            product = geometry.apply_kernel(jnp.exp(flat - peak), axis=axis)
            return peak + jnp.log(jnp.maximum(product, jnp.finfo(flat.dtype).tiny))
        eps, zero = geometry.epsilon, jnp.zeros_like(flat)
        f, g = (zero, eps * flat) if axis == 1 else (eps * flat, zero)
        return geometry.apply_lse_kernel(f, g, eps, axis=axis)[0] / eps

    with jax.default_matmul_precision("highest"):
        applied = jax.vmap(apply)(log_vectors.reshape(len(log_vectors), -1))
    return applied.reshape(log_vectors.shape)


def _sum_plainly(lines: jax.Array, z: jax.Array, y: jax.Array, shift: jax.Array) -> jax.Array:
    """``log Σ_y exp(h(y) - (z - y + shift)²)`` over the first axis of ``(points, n, ...)``."""
    costs = ((z - y[:, None])[..., None] + shift) ** 2
    exponents = lines[:, None] - costs.reshape(*costs.shape, *(1,) * (lines.ndim - 2))
    peaks = jax.lax.stop_gradient(exponents.max(axis=0))
    return peaks + jnp.log(jnp.exp(exponents - peaks).sum(axis=0))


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
    """`_sum_plainly`, with an exponential for each point and block rather than each pair.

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

    exponents = in_memory(arrange, lines) + ((2 * gaps - y) * y)[..., None]
    peaks = jax.lax.reduce(jax.lax.stop_gradient(exponents), -np.inf, _larger, (2,))
    terms = jnp.exp(exponents - peaks[:, :, None] + _HEADROOM)
    if uniform and z.size * y.size > 2**19:  # one matrix serves all pairs of blocks
        sums = einsum("zy,ijyr->ijzr", jnp.exp(2 * z[0, :, None] * y[0] - 1.5 * _HEADROOM), terms)
    else:
        cross = jnp.exp(2 * z[:, None, :, None] * y[:, None] - 1.5 * _HEADROOM)
        sums = einsum("ijzy,ijyr->ijzr", cross, terms)

    levels = peaks.reshape(-1, *others) - (per_point(gaps) + shift) ** 2
    tilts = ((2 * gaps + z[:, None]) * z[:, None])[..., None]
    total = in_memory(_combine_blocks, sums, levels.reshape(*peaks.shape[:2], 1, -1), tilts)
    return (total.reshape(z.size, *others) - 2 * per_point(z) * shift)[: targets.length]


def _larger(a: jax.Array, b: jax.Array) -> jax.Array:
    """A maximum that XLA reduces together with the sum before it, where `max` would store that."""
    return jnp.where(a > b, a, b)


def _combine_blocks(sums: jax.Array, levels: jax.Array, tilts: jax.Array) -> jax.Array:
    """``log Σ_j sums_j exp(levels_j - tilts_j)`` over the second axis."""
    count = sums.shape[1]
    # Written out, a few terms make one pass over memory; many would be slow to compile.
    parts = [slice(j, j + 1) for j in range(count)] if count <= 12 else [slice(None)]
    scales = [levels[:, part] - tilts[:, part] for part in parts]
    peak = functools.reduce(jnp.maximum, [s.max(axis=1, keepdims=True) for s in scales])
    peak = jax.lax.stop_gradient(peak)
    terms = [sums[:, p] * jnp.exp(s - peak + _HEADROOM) for p, s in zip(parts, scales, strict=True)]
    return peak[:, 0] + jnp.log(sum(term.sum(axis=1) for term in terms)) - 0.5 * _HEADROOM
