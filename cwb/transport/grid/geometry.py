"""The solver's kernels as ott-jax geometries. Importing this loads ott-jax."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from ott.geometry.geometry import Geometry
from ott.geometry.graph import Graph

from cwb.transport.grid.kernel import GaussianKernel


@jax.tree_util.register_pytree_node_class
class SeparableGeometry(GaussianKernel, Geometry):
    """`GaussianKernel` as a geometry: ott's ``Grid``, between two different sets of points."""

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(z.size for z in self.z_axes), math.prod(y.size for y in self.y_axes)

    @property
    def dtype(self) -> Any:
        return jnp.result_type(float)

    def apply_kernel(self, vec: jax.Array, eps: float | None = None, axis: int = 0) -> jax.Array:
        """ott's plain product with one flat vector."""
        zero, eps = jnp.zeros_like(vec), self.epsilon if eps is None else eps
        total, sign = self.apply_lse_kernel(zero, zero, eps, vec, axis)
        return sign * jnp.exp(total / eps)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BatchedGeometry:
    """A user's geometry, made to take ``n`` potentials at once as `GaussianKernel` does."""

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
                product = geometry.apply_kernel(jnp.exp(exponent - peak), axis=axis)
                return peak + jnp.log(jnp.maximum(product, jnp.finfo(product.dtype).tiny))
            unit = geometry.epsilon
            return geometry.apply_lse_kernel(unit * f, unit * g, unit, axis=axis)[0] / unit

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
