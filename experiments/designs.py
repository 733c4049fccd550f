"""The paper's two simulation designs: how to draw a data set, and what the truth is."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from pydantic import Field, NonNegativeFloat, PositiveFloat
from scipy import integrate, stats

import cwb
from experiments.base import Settings

# The columns are the principal axes of every covariance in the two-dimensional design.
_PRINCIPAL_AXES = np.array([[1.0, 1.0], [-1.0, 1.0]]) / math.sqrt(2)


def midpoints(count: int) -> np.ndarray:
    """The centres of `count` equal cells of [0, 1]."""
    return (np.arange(count) + 0.5) / count


class LineDesign(Settings):
    """Responses α + σW on the line, where W has density ∝ 0.05 − (w − 0.4)².

    Given a uniform predictor x, α ~ N(x, location_variance), and σ² is 5/6 of a draw from
    N(0.1 + 0.1x, scale_variance), or 0 where that is negative.
    """

    levels: int = Field(default=200, ge=2)
    location_variance: NonNegativeFloat = 0.01
    scale_variance: PositiveFloat = 0.01

    def base_quantiles(self) -> np.ndarray:
        """The quantile function of W, a shifted Epanechnikov variable."""
        standard = 2 * np.sin(np.arcsin(2 * midpoints(self.levels) - 1) / 3)
        return 0.4 + math.sqrt(0.05) * standard

    def sample(self, key: jax.Array, n: int) -> tuple[jax.Array, cwb.Quantiles]:
        """Draw n predictors and their responses."""
        x_key, location_key, scale_key = jax.random.split(key, 3)
        x = jax.random.uniform(x_key, (n,))
        location = x + math.sqrt(self.location_variance) * jax.random.normal(location_key, (n,))
        draw = 0.1 + 0.1 * x + math.sqrt(self.scale_variance) * jax.random.normal(scale_key, (n,))
        scale = jnp.sqrt(5 / 6 * jnp.maximum(draw, 0))
        return x, cwb.Quantiles(location[:, None] + scale[:, None] * self.base_quantiles())

    def truth(self, at: np.ndarray) -> cwb.Quantiles:
        """The population global model: α and σ each replaced by its least-squares line in x."""
        nodes, weights = np.polynomial.legendre.leggauss(8)
        x, weights = (nodes + 1) / 2, weights / 2
        expected = np.array([self._expected_scale(point) for point in x])
        slope = 12 * weights @ ((x - 0.5) * expected)
        scale = np.maximum(weights @ expected + slope * (at - 0.5), 0)
        return cwb.Quantiles(at[:, None] + scale[:, None] * self.base_quantiles())

    def _expected_scale(self, x: float) -> float:
        mean, spread = 0.1 + 0.1 * x, math.sqrt(self.scale_variance)

        def weighted_scale(z: float) -> float:
            return math.sqrt(5 / 6 * max(mean + spread * z, 0)) * stats.norm.pdf(z)

        return integrate.quad(weighted_scale, max(-mean / spread, -9), 9)[0]


class PlaneDesign(Settings):
    """Gaussian or t(2) responses, cut to the unit square.

    Given a uniform predictor x, both coordinates of the centre are 0.3 + 0.4x. The scale matrix
    has the diagonals as principal axes, and eigenvalues (1 + x/2, 1 − x/2) / 100, each with
    Gaussian noise of standard deviation 0.001.
    """

    family: Literal["gaussian", "t"] = "gaussian"
    grid_points: int = Field(default=101, ge=5)

    @property
    def grid(self) -> cwb.Grid:
        """The grid on the unit square."""
        return cwb.Grid([(0, 1), (0, 1)], (self.grid_points, self.grid_points))

    @property
    def cell(self) -> float:
        """The grid's spacing."""
        return 1 / (self.grid_points - 1)

    def sample(self, key: jax.Array, n: int) -> tuple[jax.Array, cwb.Densities]:
        """Draw n predictors and their responses."""
        x, centres, eigenvalues = draw_ellipses(key, n)
        return x, self._densities(centres, eigenvalues)

    def truth(self, at: np.ndarray) -> cwb.Densities:
        """The responses without their noise, for predictors between −2 and 2."""
        return self._densities(*mean_ellipses(at))

    def _densities(self, centres: jax.Array, eigenvalues: jax.Array) -> cwb.Densities:
        first, second = self.grid.axes
        across = first[:, None] - centres[:, 0, None, None]
        up = second[None, :] - centres[:, 1, None, None]
        squared_radius = sum(
            (axis[0] * across + axis[1] * up) ** 2 / eigenvalues[:, index, None, None]
            for index, axis in enumerate(_PRINCIPAL_AXES.T)
        )
        if self.family == "gaussian":
            return cwb.Densities(jnp.exp(-squared_radius / 2), self.grid)
        return cwb.Densities((1 + squared_radius / 2) ** -2, self.grid)


def mean_ellipses(x: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The plane design's centres (n, 2) and mean eigenvalues (n, 2) at predictors (n,)."""
    x = jnp.asarray(x)[:, None]
    return 0.3 + 0.4 * x * jnp.ones(2), (1 + x * jnp.array([0.5, -0.5])) / 100


def draw_ellipses(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Draw the plane design's predictors (n,), centres (n, 2) and eigenvalues (n, 2)."""
    x_key, noise_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (n,))
    centres, eigenvalues = mean_ellipses(x)
    # The floor is five standard deviations below the smallest mean.
    return x, centres, jnp.maximum(eigenvalues + jax.random.normal(noise_key, (n, 2)) / 1000, 1e-5)


def as_gaussians(centres: jax.Array, eigenvalues: jax.Array) -> cwb.Gaussians:
    """The uncut Gaussians with these centres, and these variances along the diagonals."""
    covariances = jnp.einsum(
        "ik,nk,jk->nij", _PRINCIPAL_AXES, eigenvalues, _PRINCIPAL_AXES, precision="highest"
    )
    return cwb.Gaussians(centres, covariances)
