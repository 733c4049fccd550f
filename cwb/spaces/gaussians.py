"""Gaussian distributions in any dimension."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, einsum, is_concrete, matmul, namespace, to_device
from cwb.compiling import quick_jit
from cwb.grid import Grid, centre
from cwb.modules import Fields, replaced, unchecked
from cwb.result import Result, closed_form
from cwb.spaces.base import Distributions, checked_names
from cwb.spaces.quantiles import DEFAULT_LEVELS, Levels, Quantiles
from cwb.transport import bures, normal
from cwb.transport.matrices import factor, least_eigenvalue, root

if TYPE_CHECKING:
    from cwb.spaces.densities import Densities


class AffineMap(NamedTuple):
    """The map ``x -> matrix @ x + offset`` between two Gaussians."""

    matrix: Float[Array, "... d d"]
    offset: Float[Array, "... d"]


class Gaussians(Distributions):
    """Gaussian distributions, whose barycenters and distances need no grid.

    Args:
        means: ``(..., d)``.
        covariances: ``(..., d, d)``, symmetric and positive semidefinite.
        names: The variables' names.

    >>> y = Gaussians([0, 0], [[1, 0.5], [0.5, 1]])
    >>> round(float(y.probability([(0, None), (0, None)])), 3)
    0.333
    """

    means: Float[Array, "... d"]
    covariances: Float[Array, "... d d"]

    saved_as = "gaussians"

    def __init__(self, means: Any, covariances: Any, *, names: Any = None) -> None:
        means, covariances = as_numbers(means, "means"), as_numbers(covariances, "covariances")
        if not means.ndim or not means.size or covariances.shape != (*means.shape, means.shape[-1]):
            raise ValueError(
                "means must have shape (..., d) and covariances (..., d, d), got "
                f"{means.shape} and {covariances.shape}"
            )
        self.means, self.covariances = to_device(means), to_device(covariances)
        self.names = checked_names(names, means.shape[-1])
        if is_concrete(self):
            self.check()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.means.shape[:-1]

    @property
    def dimension(self) -> int:
        return self.means.shape[-1]

    def faults(self) -> dict[str, AnyArray]:
        xp = namespace(self)
        matrices = self.covariances if xp is np else jax.lax.stop_gradient(self.covariances)
        finite = xp.isfinite(self.means).all(axis=-1) & xp.isfinite(matrices).all(axis=(-2, -1))
        variances = xp.abs(xp.diagonal(matrices, axis1=-2, axis2=-1))
        sd = xp.sqrt(xp.where(variances > 0, variances, 1))
        correlations = xp.nan_to_num(matrices / sd[..., None] / sd[..., None, :])
        asymmetry = xp.abs(correlations - xp.swapaxes(correlations, -1, -2)).max(axis=(-2, -1))
        least = (
            np.linalg.eigvalsh(correlations)[..., 0] if xp is np else least_eigenvalue(correlations)
        )
        return {
            "has a mean or covariance that is NaN or infinite": ~finite,
            "has a covariance that is not symmetric": asymmetry > 1e-3,
            "has a covariance that is not positive semidefinite": least < -1e-5 * self.dimension,
        }

    def mean(self) -> jax.Array:
        """The means, ``(..., d)``."""
        return self.means

    def covariance(self) -> jax.Array:
        """The covariance matrices, ``(..., d, d)``."""
        return self.covariances

    def marginal(self, axis: Any) -> "Gaussians":
        """The distribution of one axis, or of a tuple of them, by number or name."""
        axes, names = self.select_axes(axis)
        covariances = self.covariances[..., axes, :][..., axes]
        return replaced(self, means=self.means[..., axes], covariances=covariances, names=names)

    def density(self, points: Any) -> jax.Array:
        """The density at ``points`` of shape ``(*s, d)``, as ``(..., *s)``; NaN if singular."""
        return jnp.exp(normal.log_density(self.means, self.covariances, self._points(points)))

    def probability(self, bounds: Any) -> jax.Array:
        """The probability of a box: a ``(low, high)`` per axis, where ``None`` is no bound.

        Exact in one dimension; beyond that, a fixed quadrature good to about 1e-4.
        """
        box = jnp.asarray(self._box(bounds))
        integrate = jnp.vectorize(normal.box_probability, signature="(d),(d,d),(d,e)->()")
        return integrate(self.means, self.covariances, box)

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """``count`` independent draws from each item, ``(..., count, d)``."""
        noise = jax.random.normal(key, (*self.batch_shape, count, self.dimension))
        spread = einsum("...ij,...cj->...ci", factor(self.covariances), noise)
        return self.means[..., None, :] + spread

    def to_gaussians(self) -> "Gaussians":
        """The distributions themselves."""
        return self

    def to_quantiles(self, levels: Any = None) -> Quantiles:
        """The quantiles of one-dimensional items at ``levels``, by default 1000 midpoints."""
        from scipy.special import ndtri as normal_quantile

        self._check_one_dimensional()
        levels = Levels(DEFAULT_LEVELS if levels is None else levels).array
        values = self.means + jnp.sqrt(self.covariances[..., 0]) * normal_quantile(levels)
        return Quantiles(values, levels, names=self.names)

    def to_densities(self, grid: Grid) -> "Densities":
        """The density at the points of ``grid``, renormalised to its domain."""
        from cwb.spaces.densities import Densities

        self.check_grid(grid)
        log_mass = self._log_cell_probabilities(grid)
        peak = log_mass.max(axis=tuple(range(-grid.ndim, 0)), keepdims=True)
        return Densities(jnp.exp(log_mass - peak), grid, names=self.names)

    def squared_distance_to(self, other: Self) -> Result:
        chex.assert_rank([self.means, other.means], 1)
        of_shapes = bures.squared_distance(self.covariances, other.covariances)
        return closed_form(jnp.sum((self.means - other.means) ** 2) + of_shapes)

    def transport_map_to(self, other: Self) -> Result:
        chex.assert_rank([self.means, other.means], 1)
        matrix = bures.linear_map(self.covariances, other.covariances)
        return closed_form(AffineMap(matrix, other.means - matmul(matrix, self.means)))

    def barycenter(self, weights: Float[Array, " n"]) -> Result:
        """The Gaussian barycenter, which is also the origin of the embedding."""
        origin = jax.lax.stop_gradient(self.means[0])
        result = bures.barycenter(self.covariances, weights)
        means = origin + matmul(weights, self.means - origin)
        value = replaced(self, means=means, covariances=result.value)
        return dataclasses.replace(result, value=value)

    def embed(self) -> tuple[Float[Array, "n size"], Result]:
        return _embed(self)

    def restore(self, reference: "Gaussians", vectors: jax.Array, grid: Grid | None) -> Result:
        dimension, half = self.dimension, root(reference.covariances)
        spreads = half + vectors[:, dimension:].reshape(-1, dimension, dimension)
        least = least_eigenvalue(matmul(half, spreads))
        folded = (least < -1e-5 * jnp.trace(reference.covariances)).astype(vectors.dtype)
        means = reference.means + vectors[:, :dimension]
        value = replaced(self, means=means, covariances=matmul(spreads, spreads.mT))
        return closed_form(value, folded.shape, folded=folded)

    @property
    def embeds_exactly(self) -> bool:
        return self.dimension == 1

    def marginal_quantiles(self, axis: int, levels: np.ndarray) -> np.ndarray:
        from scipy.stats import norm

        means, covariances = self.host_moments()
        return means[:, axis, None] + np.sqrt(covariances[:, axis, axis, None]) * norm.ppf(levels)

    def marginal_density(self, axis: int, points: np.ndarray) -> np.ndarray:
        from scipy.stats import norm

        means, covariances = self.host_moments()
        deviations = np.maximum(np.sqrt(covariances[:, axis, axis, None]), points[1] - points[0])
        return norm.pdf(points, means[:, axis, None], deviations)

    def joint_density(self, axes: tuple[int, int], points: Sequence[np.ndarray]) -> np.ndarray:
        from scipy.stats import multivariate_normal

        (means, covariances), steps = self.host_moments(), np.array([x[1] - x[0] for x in points])
        cells = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1) / steps
        values = np.full((len(self), *cells.shape[:2]), np.nan)
        for k in np.flatnonzero(np.isfinite(means).all(axis=1)):
            covariance = covariances[k][np.ix_(axes, axes)] / np.outer(steps, steps)
            # A singular Gaussian is drawn about a cell wide.
            covariance += max(0.5 - np.linalg.eigvalsh(covariance)[0], 0) * np.eye(2)
            values[k] = multivariate_normal(means[k, list(axes)] / steps, covariance).pdf(cells)
        return values / steps.prod()

    def to_fields(self) -> Fields:
        return {"means": np.asarray(self.means), "covariances": np.asarray(self.covariances)}

    @classmethod
    def from_fields(cls, fields: Fields, names: tuple[str, ...] | None) -> Self:
        return cls(fields["means"], fields["covariances"], names=names)

    def __repr__(self) -> str:
        dimension = getattr(self.means, "shape", ("?",))[-1]
        return self._repr(f"dimension {dimension}")

    def cell_probabilities(self, grid: Grid) -> jax.Array:
        return jnp.exp(self._log_cell_probabilities(grid))

    def _log_cell_probabilities(self, grid: Grid) -> jax.Array:
        spacing = np.array(grid.spacing)
        cells = np.moveaxis(np.indices(grid.shape), 0, -1) - (np.array(grid.shape) - 1) / 2
        covariances = self.covariances / np.outer(spacing, spacing)
        # A grid cannot hold a direction much thinner than a cell, so such items are widened.
        thinnest = least_eigenvalue(covariances)[..., None, None]
        covariances += jnp.maximum(1 / 12 - thinnest, 0) * jnp.eye(grid.ndim)
        log_mass = normal.log_density((self.means - centre(grid)) / spacing, covariances, cells)
        return log_mass if grid.mask is None else jnp.where(grid.mask, log_mass, -jnp.inf)


def matching_gaussians(y: Distributions) -> Gaussians:
    """The Gaussians with the moments and names of ``y``."""
    return unchecked(Gaussians, means=y.mean(), covariances=y.covariance(), names=y.names)


@quick_jit()
def _embed(y: Gaussians) -> tuple[jax.Array, Result]:
    middle = y.barycenter(jnp.full(len(y), 1 / len(y)))
    covariance = middle.value.covariances
    maps = jax.vmap(lambda target: bures.linear_map(covariance, target))(y.covariances)
    spreads = matmul(maps, root(covariance)).reshape(len(y), -1)
    vectors = jnp.concatenate([y.means, spreads], axis=1)
    vectors -= vectors[0]
    return vectors - vectors.mean(axis=0), middle
