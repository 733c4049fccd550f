"""Gaussian distributions in any dimension."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import (
    AnyArray,
    as_host,
    as_numbers,
    indicator,
    is_concrete,
    matmul,
    namespace,
    to_device,
)
from cwb.batching import each_item
from cwb.compiling import compiled, numpy_if_concrete
from cwb.grid import Grid, centre
from cwb.modules import Fields, replaced, unchecked
from cwb.result import Result, closed_form
from cwb.spaces import padding, units
from cwb.spaces.base import Distributions, checked_names
from cwb.spaces.quantiles import DEFAULT_LEVELS, Levels, Quantiles
from cwb.transport.gaussian import bures, probabilities
from cwb.transport.gaussian.factors import pivoted
from cwb.transport.line import lorenz
from cwb.transport.numerics.matrices import least_eigenvalue
from cwb.transport.points import clouds

if TYPE_CHECKING:
    from cwb.spaces.densities import Densities


class AffineMap(NamedTuple):
    """The map ``x -> matrix @ x + offset`` between two Gaussians."""

    matrix: Float[Array, "... d d"]
    offset: Float[Array, "... d"]


class Gaussians(units.Scaled):
    """Gaussian distributions, whose barycenters and distances need no grid.

    Args:
        means: ``(..., d)``.
        covariances: ``(..., d, d)``, symmetric and positive semidefinite.
        scale: A unit for each variable, in order or by name. Distances, maps and barycenters
            measure lengths in it; all that is returned but distances stays in the data's units.
        names: The variables' names.

    >>> y = Gaussians([0, 0], [[1, 0.5], [0.5, 1]])
    >>> round(float(y.probability([(0, None), (0, None)])), 3)
    0.333
    """

    means: Float[Array, "... d"]
    covariances: Float[Array, "... d d"]

    saved_as = "gaussians"

    def __init__(
        self, means: Any, covariances: Any, *, scale: Any = None, names: Any = None
    ) -> None:
        means, covariances = as_numbers(means, "means"), as_numbers(covariances, "covariances")
        if not means.ndim or not means.size or covariances.shape != (*means.shape, means.shape[-1]):
            raise ValueError(
                "means must have shape (..., d) and covariances (..., d, d), got "
                f"{means.shape} and {covariances.shape}"
            )
        self.means, self.covariances = to_device(means), to_device(covariances)
        self.names = checked_names(names, means.shape[-1])
        self.scale = units.checked_units(scale, self.names, means.shape[-1])
        if is_concrete(self):
            self.check()
            centres = means.reshape(-1, self.dimension)
            spreads = units.typical_deviations(self.covariances)
            spreads = np.where(spreads > 0, spreads, (centres - centres[0]).std(axis=0))
            units.warn_of_lost_digits(centres, spreads, self.names)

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

    @numpy_if_concrete
    def marginal(self, axis: Any) -> "Gaussians":
        """The distribution of one axis, or of a tuple of them, by number or name."""
        axes, names = self.select_axes(axis)
        covariances = self.covariances[..., axes, :][..., axes]
        means, scale = self.means[..., axes], self.scale and tuple(self.scale[k] for k in axes)
        return replaced(self, means=means, covariances=covariances, scale=scale, names=names)

    def density(self, points: Any) -> jax.Array:
        """The density at ``points`` of shape ``(*s, d)``, as ``(..., *s)``; NaN if singular."""
        return probabilities.density(self.means, self.covariances, self._points(points))

    def probability(self, bounds: Any) -> jax.Array:
        """The probability of a box: a ``(low, high)`` per axis, where ``None`` is no bound.

        Exact in one dimension; beyond that, a fixed quadrature good to about 1e-4.
        """
        return probabilities.box_probability(self.means, self.covariances, self._box(bounds))

    def enclosing_mass(self, points: Any) -> jax.Array:
        """The mass of the smallest density region that holds each point, ``(..., *s)``.

        Under 0.95 is inside the 95% region. It is NaN if the covariance is singular.
        """
        return probabilities.enclosing_mass(self.means, self.covariances, self._points(points))

    @numpy_if_concrete
    def gini(self) -> jax.Array:
        self._check_one_dimensional("gini needs")
        return lorenz.of_mean((self.covariances[..., 0, 0] / np.pi) ** 0.5, self.means[..., 0])

    def share(self, low: Any, high: Any) -> jax.Array:
        levels = self._two_levels(low, high)
        return probabilities.share(self.means, self.covariances, levels)

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """``count`` independent draws from each item, ``(..., count, d)``."""
        return probabilities.sample(self.means, self.covariances, key, count)

    def to_gaussians(self) -> "Gaussians":
        """The distributions themselves."""
        return self

    def to_quantiles(self, levels: Any = None) -> Quantiles:
        """The quantiles of one-dimensional items at ``levels``, by default 1000 midpoints."""
        from scipy.special import ndtri as normal_quantile

        self._check_one_dimensional()
        levels = Levels(DEFAULT_LEVELS if levels is None else levels).array
        means, variances = as_host((self.means, self.covariances))
        values = means + namespace(variances).sqrt(variances[..., 0]) * normal_quantile(levels)
        return Quantiles(values, levels, names=self.names).sampled_like(self)

    def to_densities(self, grid: Grid) -> "Densities":
        """The density at the points of ``grid``, renormalised to its domain."""
        from cwb.spaces.densities import Densities

        self.check_grid(grid)
        return Densities(self._on_grid(grid)[1], grid, names=self.names).sampled_like(self)

    def squared_distance_to(self, other: Self) -> Result:
        chex.assert_rank([self.means, other.means], 1)
        of_means = jnp.sum(((self.means - other.means) / self.scale_or_ones) ** 2)
        return closed_form(of_means + bures.squared_distance(self._shapes, other._shapes))

    def transport_map_to(self, other: Self) -> Result:
        chex.assert_rank([self.means, other.means], 1)
        result = bures.linear_map(self._shapes, other._shapes)
        matrix = result.value * (self.scale_or_ones[:, None] / self.scale_or_ones)
        value = AffineMap(matrix, other.means - matmul(matrix, self.means))
        return dataclasses.replace(result, value=value)

    def barycenter(self, weights: Float[Array, " n"]) -> Result:
        """The Gaussian barycenter, which is also the origin of the embedding."""
        origin = jax.lax.stop_gradient(self.means[0])
        result = bures.barycenter(self._shapes, weights)
        value = self._unscaled(origin + matmul(weights, self.means - origin), result.value)
        return dataclasses.replace(result, value=value)

    def embed(self) -> tuple[Float[Array, "n size"], Result]:
        batch = padding.at_capacity(self.means, self.covariances)
        vectors, middle = _embed(*batch, self.scale_or_ones)
        return padding.cropped(vectors, len(self)), middle

    def vectors_of(self, reference: "Gaussians", new: Self) -> Result:
        shared, tables = (reference, self.scale_or_ones), [new.means, new.covariances]
        return closed_form(each_item(_vector, shared, tables, entries=self.dimension**2))

    def restore(self, reference: "Gaussians", vectors: jax.Array, grid: Grid | None) -> Result:
        dimension, source = self.dimension, pivoted(reference.covariances)
        spreads = source.matrix + vectors[:, dimension:].reshape(-1, dimension, dimension)
        folded = bures.is_reversed(source, spreads).astype(vectors.dtype)
        means = reference.means + vectors[:, :dimension] * self.scale_or_ones
        value = self._unscaled(means, matmul(spreads, spreads.mT))
        return closed_form(value, folded.shape, folded=folded)

    def affine_directions(self, reference: "Gaussians", size: int) -> tuple[AnyArray, AnyArray]:
        return np.eye(size)[: self.dimension], np.eye(size)[self.dimension :]

    @numpy_if_concrete
    def mixture(self, shares: Float[Array, " n"]) -> Self:
        """The Gaussian with the mixture's mean and covariance."""
        mean, gaps = clouds.centred(self.means, shares)
        within = (shares[:, None, None] * self.covariances).sum(axis=0)
        return replaced(self.bare(), means=mean, covariances=within + clouds.scatter(gaps, shares))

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

    def moved_points(self, transport: AffineMap) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, covariance = self.host_moments()
        # The same draws every time, so that a figure repeats.
        points = np.random.default_rng(0).multivariate_normal(
            mean, covariance, 2**16, check_valid="ignore"
        )
        images = points @ np.asarray(transport.matrix).T + np.asarray(transport.offset)
        return points, images, np.full(len(points), 1 / len(points))

    def to_fields(self) -> Fields:
        fields = {"means": np.asarray(self.means), "covariances": np.asarray(self.covariances)}
        return fields | ({"gaussian_scale": np.array(self.scale)} if self.scale else {})

    @classmethod
    def from_fields(cls, fields: Fields, names: tuple[str, ...] | None) -> Self:
        return cls(
            fields["means"], fields["covariances"], scale=fields.get("gaussian_scale"), names=names
        )

    def __repr__(self) -> str:
        dimension = getattr(self.means, "shape", ("?",))[-1]
        return self._repr(f"dimension {dimension}")

    def cell_probabilities(self, grid: Grid) -> jax.Array:
        return self._on_grid(grid)[0]

    @property
    def _shapes(self) -> jax.Array:
        """The covariances in the units of `scale`."""
        return self.covariances / np.outer(self.scale_or_ones, self.scale_or_ones)

    def _unscaled(self, means: jax.Array, shapes: jax.Array) -> Self:
        scale = self.scale_or_ones
        return replaced(self, means=means, covariances=shapes * np.outer(scale, scale))

    def _on_grid(self, grid: Grid) -> tuple[jax.Array, jax.Array]:
        cells = centre(grid), np.array(grid.spacing), indicator(grid.mask, grid.shape)
        return probabilities.cell_probabilities(self.means, self.covariances, *cells)


def matching_gaussians(y: Distributions) -> Gaussians:
    """The Gaussians with the moments and names of ``y``."""
    moments = unchecked(Gaussians, means=y.mean(), covariances=y.covariance(), names=y.names)
    return moments.sampled_like(y)


def _vector(reference: Gaussians, scale: Array, mean: Array, covariance: Array) -> Array:
    source = pivoted(reference.covariances)
    spread = bures.aligned(source, covariance / scale / scale[:, None]) - source.matrix
    return jnp.append((mean - reference.means) / scale, spread)


@compiled()
def _embed(
    means: jax.Array, covariances: jax.Array, weights: jax.Array, scale: jax.Array
) -> tuple[jax.Array, Result]:
    """The origin's covariance is in the units of ``scale``."""
    shapes = covariances / scale / scale[:, None]
    middle = unchecked(Gaussians, means=means, covariances=shapes).barycenter(weights)
    spreads = jax.vmap(bures.aligned, (None, 0))(pivoted(middle.value.covariances), shapes)
    vectors = jnp.hstack([(means - means[0]) / scale, spreads.reshape(len(means), -1)])
    return clouds.centred(vectors, weights)[1], middle
