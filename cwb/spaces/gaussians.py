"""Gaussian distributions in any dimension."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from cwb.arrays import AnyArray, as_numbers, einsum, is_concrete, namespace, to_device
from cwb.grid import Grid, centre
from cwb.spaces.base import Distributions, checked_names
from cwb.spaces.quantiles import DEFAULT_LEVELS, Levels, Quantiles
from cwb.transport.matrices import cholesky, factor, least_eigenvalue, symmetric

if TYPE_CHECKING:
    from cwb.spaces.densities import Densities


@jax.tree_util.register_pytree_with_keys_class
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

    _leaves = ("means", "covariances")
    _static = ("names",)
    means: jax.Array
    covariances: jax.Array

    def __init__(self, means: Any, covariances: Any, *, names: Any = None) -> None:
        means, covariances = as_numbers(means, "means"), as_numbers(covariances, "covariances")
        if not means.ndim or not means.size or covariances.shape != (*means.shape, means.shape[-1]):
            raise ValueError(
                "means must have shape (..., d) and covariances (..., d, d), got "
                f"{means.shape} and {covariances.shape}"
            )
        vars(self).update(means=to_device(means), covariances=to_device(covariances))
        vars(self).update(names=checked_names(names, means.shape[-1]))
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
        axes, names = self._select_axes(axis)
        leaves = self.means[..., axes], self.covariances[..., axes, :][..., axes]
        return Gaussians.tree_unflatten((names,), leaves)

    def density(self, points: Any) -> jax.Array:
        """The density at ``points`` of shape ``(*s, d)``, as ``(..., *s)``; NaN if singular."""
        return jnp.exp(_log_density(self.means, self.covariances, self._points(points)))

    def probability(self, bounds: Any) -> jax.Array:
        """The probability of a box: a ``(low, high)`` per axis, where ``None`` is no bound.

        Exact in one dimension; beyond that, a fixed quadrature good to about 1e-4.
        """
        box = jnp.asarray(self._box(bounds))
        integrate = jnp.vectorize(_box_probability, signature="(d),(d,d),(d,e)->()")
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

        self._check_grid(grid)
        log_mass = self._log_cell_probabilities(grid)
        peak = log_mass.max(axis=tuple(range(-grid.ndim, 0)), keepdims=True)
        return Densities(jnp.exp(log_mass - peak), grid, names=self.names)

    def __repr__(self) -> str:
        dimension = getattr(self.means, "shape", ("?",))[-1]
        return self._describe(f"dimension {dimension}")

    def _cell_probabilities(self, grid: Grid) -> jax.Array:
        return jnp.exp(self._log_cell_probabilities(grid))

    def _log_cell_probabilities(self, grid: Grid) -> jax.Array:
        spacing = np.array(grid.spacing)
        cells = np.moveaxis(np.indices(grid.shape), 0, -1) - (np.array(grid.shape) - 1) / 2
        covariances = self.covariances / np.outer(spacing, spacing)
        # A grid cannot hold a direction much thinner than a cell, so such items are widened.
        thinnest = least_eigenvalue(covariances)[..., None, None]
        covariances += jnp.maximum(1 / 12 - thinnest, 0) * jnp.eye(grid.ndim)
        log_mass = _log_density((self.means - centre(grid)) / spacing, covariances, cells)
        return log_mass if grid.mask is None else jnp.where(grid.mask, log_mass, -jnp.inf)


def matching_gaussians(y: Any) -> Gaussians:
    """The Gaussians with the moments and names of ``y``."""
    return Gaussians.tree_unflatten((y.names,), (y.mean(), y.covariance()))


@jax.jit
def _log_density(means: jax.Array, covariances: jax.Array, points: jax.Array) -> jax.Array:
    dimension = means.shape[-1]
    lower, points_by_axis = cholesky(covariances)[..., None], points.reshape(-1, dimension).T
    white: list[jax.Array] = []
    log_density = jnp.zeros(())
    for k in range(dimension):
        expected = means[..., k, None] + sum(lower[..., k, j, :] * white[j] for j in range(k))
        white.append((points_by_axis[k] - expected) / lower[..., k, k, :])
        log_density -= white[k] ** 2 / 2 + jnp.log(np.sqrt(2 * np.pi) * lower[..., k, k, :])
    return log_density.reshape(means.shape[:-1] + points.shape[:-1])


@jax.jit
def _box_probability(mean: jax.Array, covariance: jax.Array, box: jax.Array) -> jax.Array:
    """Genz's method: each variable is integrated given those before it, over Sobol points."""
    from scipy.stats import qmc

    dimension, count = len(mean), 2**13
    uniform = qmc.Sobol(dimension, scramble=False).random(count) + 0.5 / count
    eps = jnp.finfo(covariance.dtype).eps
    ridge = 4 * eps * jnp.diag(covariance) + jnp.finfo(covariance.dtype).tiny ** 0.5
    lower = cholesky(symmetric(covariance) + jnp.diag(ridge))
    bounded = jnp.isfinite(box)
    box = jnp.where(bounded, box - mean[:, None], 0)
    probability, shift = jnp.ones(count), jnp.zeros((dimension, count))
    for k in range(dimension):
        ends = ndtr((box[k, :, None] - shift[k]) / lower[k, k])
        low, high = jnp.where(bounded[k, :, None], ends, jnp.array([[0.0], [1.0]]))
        probability *= high - low
        shift += lower[:, k, None] * ndtri((low + uniform[:, k] * (high - low)).clip(eps, 1 - eps))
    return probability.mean()
