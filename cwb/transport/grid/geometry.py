"""Between our kernel and ott-jax's geometries, in both directions. Importing this loads ott-jax."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
from ott.geometry.costs import SqEuclidean
from ott.geometry.geometry import Geometry
from ott.geometry.graph import Graph
from ott.geometry.pointcloud import PointCloud

from cwb.arrays import AnyArray, apply_per_axis, is_concrete
from cwb.limits import MAX_COUPLED_POINTS, check_count
from cwb.transport.grid.kernel import GaussianKernel, Tiling, tiling


@jax.tree_util.register_pytree_node_class
class SeparableGeometry(GaussianKernel, PointCloud):
    """`GaussianKernel` as ott's cloud of a grid's points, whose products go an axis at a time."""

    cost_fn, is_symmetric = SqEuclidean(), True
    # What ott's constructors would have set.
    _cost_matrix = _kernel_matrix = _relative_epsilon = _batch_size = None
    _scale_cost = 1.0

    @classmethod
    def on(cls, axes: Sequence[AnyArray], epsilon: AnyArray) -> Self:
        """From a grid to itself. Only blocks of one point are safe for an ε that is not known."""
        is_known = is_concrete(axes, epsilon)
        tilings = tuple(
            tiling(x, x, float(epsilon / 2) ** 0.5) if is_known else Tiling(1, 1, True)
            for x in axes
        )
        return cls(axes, axes, epsilon, tilings)

    @property
    def _epsilon_init(self) -> AnyArray:  # type: ignore[override]
        return self.epsilon

    @property
    def x(self) -> jax.Array:  # type: ignore[override]
        return _points(self.z_axes)

    @property
    def y(self) -> jax.Array:  # type: ignore[override]
        return _points(self.y_axes)

    @property
    def cost_matrix(self) -> jax.Array:
        """From differences: ott's ``x² + y² - 2xy`` loses the cost of neighbours in float32."""
        count, remedy = max(self.shape), "Use the plan's apply or marginal"
        check_count(count, MAX_COUPLED_POINTS, f"a dense matrix on {count:,} points is", remedy)
        return ((self.x[:, None] - self.y) ** 2).sum(axis=-1)

    def apply_lse_kernel(  # type: ignore[override]
        self, f: jax.Array, g: jax.Array, eps: float, vec: jax.Array | None = None, axis: int = 0
    ) -> tuple[jax.Array, jax.Array]:
        if vec is None:
            return super().apply_lse_kernel(f, g, eps, axis=axis)
        total, mean = self._mean_of(vec, f, g, eps, axis)
        return total + eps * jnp.log(abs(mean)), jnp.sign(mean)

    @functools.partial(jax.vmap, in_axes=(None, None, None, 0, None))
    def _apply_transport_from_potentials(
        self, f: jax.Array, g: jax.Array, vec: jax.Array, axis: int
    ) -> jax.Array:
        """Without ott's logarithm of the product, which has no derivative at zero."""
        total, mean = self._mean_of(vec, f, g, self.epsilon, axis)
        return mean * jnp.exp((total + (f if axis == 1 else g)) / self.epsilon)

    def _mean_of(
        self, vec: jax.Array, f: jax.Array, g: jax.Array, eps: float, axis: int
    ) -> tuple[jax.Array, jax.Array]:
        """The log-domain product, and the mean of ``vec`` under its terms: its derivative."""
        summed = jnp.asarray(g if axis == 1 else f)
        # A change of at most ε keeps the kernel's sums in range.
        unit = jax.lax.stop_gradient(jnp.where(vec.any(), abs(vec).max(), 1) / eps)
        change = (vec / unit).astype(summed.dtype)
        total, mean = jax.jvp(
            lambda h: self.apply_lse_kernel(h, h, eps, axis=axis)[0], (summed,), (change,)
        )
        return total, unit * mean

    def apply_kernel(self, vec: jax.Array, eps: float | None = None, axis: int = 0) -> jax.Array:
        """ott's plain product with one flat vector."""
        eps, sides = self.epsilon if eps is None else eps, (self.z_axes, self.y_axes)
        new, old = sides if axis == 1 else sides[::-1]
        kernels = [jnp.exp(-((z[:, None] - y) ** 2) / eps) for z, y in zip(new, old, strict=True)]
        return apply_per_axis(kernels, vec.reshape(*map(len, old))).ravel()

    def apply_square_cost(self, arr: jax.Array, axis: int = 0) -> jax.Array:
        return self._sqeucl_to_lr().apply_square_cost(arr, axis)

    def prepare_divergences(self, static_b: bool = False) -> tuple[Self, ...]:  # type: ignore[override]
        """For ``sinkhorn_divergence(geometry, a=a, b=b)``: all its problems are on one grid."""
        return (self,) * (2 if static_b else 3)

    def copy_epsilon(self, other: Geometry) -> Self:
        return self if other is self else self.on(self.z_axes, other.epsilon)

    def set_scale_cost(self, scale_cost: float | str) -> Self:
        if scale_cost != 1.0:
            raise ValueError("a grid's geometry takes no scale_cost; give the Grid a scale")
        return self

    def subset(self, row_ixs: AnyArray = None, col_ixs: AnyArray = None) -> PointCloud:
        return PointCloud(self.x, self.y, epsilon=self.epsilon).subset(row_ixs, col_ixs)


def _points(axes: Sequence[AnyArray]) -> jax.Array:
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BatchedGeometry:
    """A user's geometry, made to take ``n`` potentials at once as `GaussianKernel` does.

    The rows of a user's cost are the responses, as in ott and POT. Ours are the barycenter, so
    every product is transposed.
    """

    geometry: Geometry

    @classmethod
    def of(cls, geometry: Geometry) -> Self:
        """A graph's product is not its own transpose, as ott assumes; its kernel matrix is."""
        if isinstance(geometry, Graph):
            with jax.default_matmul_precision("highest"):
                geometry = Geometry(kernel_matrix=geometry.kernel_matrix, epsilon=1.0)
        return cls(geometry)

    @property
    def epsilon(self) -> float:
        """Potentials come in units of the geometry's own ε."""
        return 1.0

    def shifted(self, _: jax.Array) -> Self:
        """An unknown cost need not be invariant under shifts, so nothing is centred."""
        return self

    def apply_lse_kernel(
        self, f: jax.Array, g: jax.Array, eps: float, axis: int
    ) -> tuple[jax.Array, None]:
        """The log-domain product with each row of ``g``, or for ``axis`` 0 of ``f``."""
        geometry, kind = self.geometry, type(self.geometry)
        # Heat kernels and explicit kernel matrices are defined by their product, and not by a cost.
        own_product = kind.apply_kernel is not Geometry.apply_kernel
        (_, given_kernel, _), _ = Geometry.tree_flatten(geometry)
        own_lse = kind.apply_lse_kernel is not Geometry.apply_lse_kernel

        def apply(f: jax.Array, g: jax.Array) -> jax.Array:
            if (own_product and not own_lse) or given_kernel is not None:
                exponent = g if axis == 1 else f
                peak = jax.lax.stop_gradient(exponent.max())
                product = geometry.apply_kernel(jnp.exp(exponent - peak), axis=1 - axis)
                return peak + jnp.log(jnp.maximum(product, jnp.finfo(product.dtype).tiny))
            unit = geometry.epsilon
            return geometry.apply_lse_kernel(unit * g, unit * f, unit, axis=1 - axis)[0] / unit

        with jax.default_matmul_precision("highest"):
            return jax.vmap(apply)(f, g), None


def check_product(geometry: Geometry) -> None:
    """Refuse a geometry whose kernel ott-jax cannot apply, before a solve buries the cause."""
    potentials = jnp.zeros((1, geometry.shape[0]))
    try:
        jax.eval_shape(
            lambda f: BatchedGeometry(geometry).apply_lse_kernel(f, f, 1.0, 0), potentials
        )
    except (AttributeError, NotImplementedError) as cause:
        raise ValueError(
            f"ott-jax cannot apply this {type(geometry).__name__}'s kernel: {cause}. Its "
            "batch_size= fails on a JAX that is newer than it; leave that out"
        ) from cause
