"""The Gaussian kernel between two products of axes, as an ott-jax geometry."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from ott.geometry.geometry import Geometry

from cwb.arrays import AnyArray, along, einsum, matmul

# The logarithm of no mass. It is finite, so that differences and zero weights give no NaN.
EMPTY = -1e30
# Exact sums are scaled up by this many nats, which widens the blocks that are safe.
_HEADROOM = 16.0


class Tiling(NamedTuple):
    """How the exact sum cuts one axis of the kernel into blocks."""

    rows: int
    columns: int
    uniform: bool


def tiling(rows: np.ndarray, columns: np.ndarray, blur: float) -> Tiling:
    """The largest blocks that are safe for points no further apart, and a blur no smaller."""
    # Within a pair of blocks the exponent is at most span² / (4 blur²) either way.
    span = blur * (36 if jnp.result_type(float) == jnp.float64 else 13.2)
    gaps = [np.diff(points) for points in (rows, columns)]
    sizes = []
    for gap in gaps:
        blocks = math.ceil((len(gap) + 1) / min(int(span / gap.max()) + 1, 256))
        sizes.append(math.ceil((len(gap) + 1) / blocks))
    return Tiling(sizes[0], sizes[1], all(np.allclose(gap, gap[0], atol=0) for gap in gaps))


@jax.tree_util.register_pytree_node_class
class SeparableKernel(Geometry):
    """``K(z, y) = exp(-|z - y|² / ε)``, applied one axis at a time by matrix products.

    With ``tilings`` it is exact for any potentials. Without, it is several times faster, but terms
    over about 110 nats (1000 in float64) below the largest potential in their line are replaced by
    a floor; a plan that leans on the floor no longer has mass 1, which is how solvers notice.

    Args:
        rows: The coordinates of ``z`` along each axis, ascending.
        columns: The same for ``y``.
        epsilon: The regularisation.
        tilings: A `tiling` per axis, for the exact form.
    """

    def __init__(
        self,
        rows: Sequence[AnyArray],
        columns: Sequence[AnyArray],
        epsilon: AnyArray,
        tilings: tuple[Tiling, ...] | None = None,
    ) -> None:
        super().__init__(epsilon=epsilon)
        self.tilings = tilings
        self.rows = tuple(z / jnp.sqrt(epsilon) for z in rows)
        self.columns = tuple(y / jnp.sqrt(epsilon) for y in columns)
        self.matrices = () if tilings else tuple(map(_lifted_matrix, self.rows, self.columns))

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(z.size for z in self.rows), math.prod(y.size for y in self.columns)

    @property
    def epsilon(self) -> AnyArray:
        return self._epsilon_init

    @property
    def dtype(self) -> Any:
        return self.rows[0].dtype

    def log_apply(self, log_vector: jax.Array, axis: int) -> jax.Array:
        """``log(K exp(h))`` for ``axis`` 1 and ``log(Kᵀ exp(h))`` for 0, on unflattened arrays."""
        targets, sources = (self.rows, self.columns) if axis == 1 else (self.columns, self.rows)
        ndim = len(targets)
        if self.tilings:
            for k, (rows, columns, uniform) in enumerate(self.tilings):
                sizes = (rows, columns) if axis == 1 else (columns, rows)
                lines = jnp.moveaxis(log_vector, k, 0)
                summed = _exact_pass(lines, targets[k], sources[k], sizes, uniform)
                log_vector = jnp.moveaxis(summed, 0, k)
            return log_vector
        for k in range(ndim):
            log_vector -= along(_overhang(sources[k], targets[k]), k, ndim)
        for k, matrix in enumerate(self.matrices):
            log_vector = _shifted_pass(log_vector, matrix if axis == 1 else matrix.T, k)
        for k in range(ndim):
            log_vector -= along(_overhang(targets[k], sources[k]), k, ndim)
        return log_vector

    def apply_lse_kernel(
        self, f: jax.Array, g: jax.Array, eps: float, vec: jax.Array | None = None, axis: int = 0
    ) -> tuple[jax.Array, jax.Array]:
        """ott's log-domain product, at this geometry's own ε."""
        exponent = jnp.maximum((g if axis == 1 else f) / eps, EMPTY)
        if vec is None:
            return eps * self._log_apply_flat(exponent, axis), jnp.ones(())
        plus, minus = (self._log_apply_flat(exponent + safe_log(s * vec), axis) for s in (1, -1))
        signs = jnp.array([[1.0], [-1.0]])
        total, sign = jax.nn.logsumexp(jnp.stack([plus, minus]), 0, signs, return_sign=True)
        return eps * total, sign

    def apply_kernel(self, vec: jax.Array, eps: float | None = None, axis: int = 0) -> jax.Array:
        """ott's plain product, at this geometry's own ε."""
        zero = jnp.zeros_like(vec)
        total, sign = self.apply_lse_kernel(zero, zero, self.epsilon, vec, axis)
        return sign * jnp.exp(total / self.epsilon)

    def _log_apply_flat(self, log_vector: jax.Array, axis: int) -> jax.Array:
        shape = [points.size for points in (self.columns if axis == 1 else self.rows)]
        return self.log_apply(log_vector.reshape(shape), axis).ravel()

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (self.rows, self.columns, self.matrices, self._epsilon_init), self.tilings

    @classmethod
    def tree_unflatten(cls, aux_data: Any, children: tuple[Any, ...]) -> Self:
        kernel = object.__new__(cls)
        Geometry.__init__(kernel, epsilon=children[3])
        kernel.rows, kernel.columns, kernel.matrices = children[:3]
        kernel.tilings = aux_data
        return kernel


def safe_log(mass: AnyArray) -> jax.Array:
    """The logarithm, with `EMPTY` and no derivative where there is no mass."""
    present = mass >= jnp.finfo(jnp.result_type(float)).tiny
    return jnp.where(present, jnp.log(jnp.where(present, mass, 1)), EMPTY)


def log_apply(geometry: Geometry, log_vector: jax.Array, axis: int) -> jax.Array:
    """`SeparableKernel.log_apply` for any ott geometry, which is square over the same points."""
    if isinstance(geometry, SeparableKernel):
        return geometry.log_apply(log_vector, axis)
    flat, kind = log_vector.ravel(), type(geometry)
    # Graphs and explicit kernel matrices are defined by their product, and not by a cost.
    own_product = kind.apply_kernel is not Geometry.apply_kernel
    own_lse = kind.apply_lse_kernel is not Geometry.apply_lse_kernel
    with jax.default_matmul_precision("highest"):
        if (own_product and not own_lse) or geometry._kernel_matrix is not None:
            peak = jax.lax.stop_gradient(flat.max())
            product = geometry.apply_kernel(jnp.exp(flat - peak), axis=axis)
            flat = peak + jnp.log(jnp.maximum(product, jnp.finfo(flat.dtype).tiny))
        else:
            eps, zero = geometry.epsilon, jnp.zeros_like(flat)
            f, g = (zero, eps * flat) if axis == 1 else (eps * flat, zero)
            flat = geometry.apply_lse_kernel(f, g, eps, axis=axis)[0] / eps
    return flat.reshape(log_vector.shape)


def _overhang(points: jax.Array, others: jax.Array) -> jax.Array:
    """The squared distance of each point from the range of the others."""
    return (points - jnp.clip(points, others[0], others[-1])) ** 2


def _lift(dtype: Any) -> float:
    """The root of the factor that moves exponentials from (0, 1] up into the unused range."""
    return 2.0**245 if dtype == jnp.float64 else 2.0**29


def _lifted_exp(exponent: jax.Array) -> jax.Array:
    # Squaring, where adding to the exponent would round away its last digits.
    return (jnp.exp(0.5 * exponent) * _lift(exponent.dtype)) ** 2


def _lifted_matrix(rows: jax.Array, columns: jax.Array) -> jax.Array:
    """One axis of the kernel, with the decay of points that overhang the other side taken out."""
    decay = _overhang(rows, columns)[:, None] + _overhang(columns, rows)
    return _lifted_exp(jnp.minimum(decay - (rows[:, None] - columns) ** 2, 0))


def _shifted_pass(log_vector: jax.Array, matrix: jax.Array, axis: int) -> jax.Array:
    """Sum along one axis, with each line shifted by its maximum."""
    peak = jax.lax.stop_gradient(log_vector.max(axis=axis, keepdims=True))
    terms = _lifted_exp(log_vector - peak)
    if axis == log_vector.ndim - 1:
        total = matmul(terms, matrix.T)
    else:
        total = jnp.moveaxis(jnp.tensordot(matrix, terms, (1, axis), precision="highest"), 0, axis)
    info, lift = jnp.finfo(total.dtype), _lift(total.dtype)
    floor = float(info.tiny) / float(info.eps) * lift**2
    return peak + 2 * jnp.log(jnp.sqrt(total + floor) / lift**2)


def _blocks(points: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """The centres of blocks of ``size`` points, and each point's offset from its centre."""
    extra = points[-1] + (points[-1] - points[-2]) * jnp.arange(1, -len(points) % size + 1)
    blocks = jnp.concatenate([points, extra]).reshape(-1, size)
    centres = (blocks[:, 0] + blocks[:, -1]) / 2
    return centres, blocks - centres[:, None]


def _exact_pass(
    lines: jax.Array, targets: jax.Array, sources: jax.Array, sizes: tuple[int, int], uniform: bool
) -> jax.Array:
    """Sum along the first axis, with a shift for every pair of blocks.

    For centres a distance D apart, -(D + z - y)² = -(D + z)² + (2Dy - y²) + 2zy. Only the last
    term joins z and y, and it is small, so it alone goes through the matrix product.
    """
    target_centres, z = _blocks(targets, sizes[0])
    source_centres, y = _blocks(sources, sizes[1])
    gaps = (target_centres[:, None] - source_centres)[..., None]
    padding = ((0, y.size - len(sources)), (0, 0))
    padded = jnp.pad(lines.reshape(len(sources), -1), padding, constant_values=EMPTY)

    exponents = padded.reshape(*y.shape, -1) + ((2 * gaps - y) * y)[..., None]
    peaks = jax.lax.stop_gradient(exponents.max(axis=2, keepdims=True))
    terms = jnp.exp(exponents - peaks + _HEADROOM)
    if uniform:
        cross = jnp.exp(2 * z[0, :, None] * y[0] - 2 * _HEADROOM)
        sums = einsum("zy,ijyr->ijzr", cross, terms)
    else:
        cross = jnp.exp(2 * z[:, None, :, None] * y[:, None] - 2 * _HEADROOM)
        sums = einsum("ijzy,ijyr->ijzr", cross, terms)

    scales = peaks - ((gaps + z[:, None]) ** 2)[..., None]
    peak = jax.lax.stop_gradient(scales.max(axis=1))
    total = peak + jnp.log((sums * jnp.exp(scales - peak[:, None] + _HEADROOM)).sum(axis=1))
    return total.reshape(z.size, *lines.shape[1:])[: len(targets)]
