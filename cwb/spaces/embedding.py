"""Responses as vectors in a Hilbert space, found once and independent of any predictors.

Each response becomes its transport map from the equal-weight barycenter. Distances between the
vectors are Wasserstein distances: exactly for quantile functions, and otherwise when the maps
compose (the paper's condition AD). Weighted sums of vectors are the `Linear` predictions.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import matmul
from cwb.compiling import quick_jit
from cwb.grid import Grid
from cwb.result import Result, Status, closed_form, report, void
from cwb.solvers import Solver
from cwb.spaces import bures, isotonic
from cwb.spaces.base import invalid, with_leaves
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.quantiles import Quantiles, cell_widths
from cwb.transport.matrices import least_eigenvalue, root


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Embedding:
    """The responses' vectors, and what it takes to turn a vector back into a distribution.

    Attributes:
        vectors: ``(n, size)``, measured from the equal-weight barycenter, so they sum to zero.
        like: One distribution of the responses' type, grid or levels, and names.
        reference: The barycenter's solve. Its value is what `restore` needs of it.
    """

    vectors: jax.Array
    like: Any
    reference: Result

    def gram(self) -> jax.Array:
        """The ``(n, n)`` inner products."""
        return matmul(self.vectors, self.vectors.T)

    def restore(self, vectors: jax.Array, grid: Grid | None = None) -> Result:
        """The distributions that ``vectors`` of shape ``(k, size)`` stand for."""
        return _restore(self.like, self.reference, vectors, grid)


def embed(y: Any, solver: Solver | None) -> Embedding:
    """Embed ``n`` responses. Densities need a solver, whose blur and limits are used."""
    if isinstance(y, Quantiles):
        vectors, reference = _embed_quantiles(y)
    elif isinstance(y, Gaussians):
        vectors, reference = _embed_gaussians(y)
    else:
        from cwb.spaces.entropic import linear

        vectors, reference = linear.embed(y, solver)
    return Embedding(vectors, y[0], report(reference))


@jax.jit
def _embed_quantiles(y: Quantiles) -> tuple[jax.Array, Result]:
    deviations = y.values - y.values[0]
    mean = deviations.mean(axis=0)
    reference = void(closed_form(y.values[0] + mean), invalid(y).any(), Status.BAD_INPUT)
    return (deviations - mean) * np.sqrt(cell_widths(y.levels)), reference


@quick_jit()
def _embed_gaussians(y: Gaussians) -> tuple[jax.Array, Result]:
    middle = jax.tree.map(lambda a: a[0], bures.barycenters(y, jnp.full((1, len(y)), 1 / len(y))))
    covariance = middle.value.covariances
    maps = jax.vmap(lambda target: bures.linear_map(covariance, target))(y.covariances)
    spreads = matmul(maps, root(covariance)).reshape(len(y), -1)
    vectors = jnp.concatenate([y.means, spreads], axis=1)
    vectors -= vectors[0]
    return vectors - vectors.mean(axis=0), void(middle, invalid(y).any(), Status.BAD_INPUT)


@quick_jit("grid")
def _restore(like: Any, reference: Result, vectors: jax.Array, grid: Grid | None) -> Result:
    if isinstance(like, Quantiles):
        origin = reference.value[len(like.levels) // 2]
        rows = reference.value - origin + vectors / np.sqrt(cell_widths(like.levels))
        result = isotonic.project(like, rows, origin)
    elif isinstance(like, Gaussians):
        result = _restore_gaussians(reference.value, vectors)
    else:
        from cwb.spaces.entropic import linear

        result = linear.restore(like, reference.value, vectors, grid)
    # Every item is only as good as the solve that found the maps.
    status, iterations, error = (
        jnp.broadcast_to(field, len(vectors))
        for field in (reference.status, reference.iterations, reference.error)
    )
    return dataclasses.replace(result, status=status, iterations=iterations, error=error)


def _restore_gaussians(middle: Gaussians, vectors: jax.Array) -> Result:
    dimension, half = middle.dimension, root(middle.covariances)
    spreads = half + vectors[:, dimension:].reshape(-1, dimension, dimension)
    least = least_eigenvalue(matmul(half, spreads))
    folded = (least < -1e-5 * jnp.trace(middle.covariances)).astype(vectors.dtype)
    value = with_leaves(middle, middle.means + vectors[:, :dimension], matmul(spreads, spreads.mT))
    return closed_form(value, folded.shape, folded=folded)
