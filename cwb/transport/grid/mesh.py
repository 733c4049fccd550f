"""Where `Sharp` works: splines and tables in standardised coordinates, which no grid affects."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, along, apply_per_axis
from cwb.compiling import for_each_precision
from cwb.transport.grid.interpolation import CUBIC, QUADRATIC, bordered, interpolate
from cwb.transport.grid.splines import Splines, b_splines

# By the number of axes: the splines on each, and the points of a response's table.
_SIZES = {1: (192, 2048), 2: (30, 128), 3: (18, 56), 4: (6, 20), 5: (4, 10), 6: (4, 8)}
_SIZES_BEYOND = (3, 6)
# In standard deviations: how far the knots stay nearly even, how far mass has a say in the maps,
# and where the knots end. Outliers are too sparse for equations, and follow the maps of the rest.
_CORE, _OUTLYING, _REACH = 2.3, 4.4, 6.0


def _stretch(unit: np.ndarray) -> np.ndarray:
    """From (-1, 1) onto the line, so that even points crowd where the mass is."""
    return _CORE * unit / np.sqrt(1 - unit**2)


class Mesh(NamedTuple):
    """The splines, and the Gauss points at which the equations are summed."""

    line: np.ndarray
    points: np.ndarray  # (d, *shape)
    volumes: np.ndarray
    splines: Splines
    penalty_weights: np.ndarray  # on an axis: across the curvature, and along it


@for_each_precision
def mesh(ndim: int) -> Mesh:
    """The mesh for so many axes."""
    count = _SIZES.get(ndim, _SIZES_BEYOND)[0]
    degree, end = min(3, count - 1), _REACH / np.hypot(_CORE, _REACH)
    knots = _stretch(np.linspace(-end, end, count - degree + 1))
    # Few knots need more than one rule between them.
    edges = _stretch(np.linspace(-end, end, (count - degree) * -(-4 // (count - degree)) + 1))
    widths = np.diff(edges)
    line = (edges[:-1, None] + widths[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    knots = np.pad(knots, degree, "edge")
    basis = np.stack([b_splines(knots, degree, line, order) for order in range(4)])
    volumes = np.repeat(widths / 2, 2)
    # The penalty acts at the scale of the knots, so it grows with their spacing.
    across = volumes**2 / volumes.min() / np.sqrt(2 * np.pi)
    penalty_weights = np.stack([across, across * (4 * volumes * volumes.min()) ** 2])
    return Mesh(
        line,
        np.stack(np.meshgrid(*[line] * ndim, indexing="ij")),
        functools.reduce(np.multiply.outer, [volumes] * ndim),
        Splines((basis,) * ndim),
        penalty_weights,
    )


def working_size(ndim: int) -> int:
    """About the numbers that each array of a solve holds for one response."""
    return max(mesh(ndim).volumes.size, _SIZES.get(ndim, _SIZES_BEYOND)[1] ** ndim // 8)


def tabulate(
    mass: jax.Array, lattice: AnyArray, mean: jax.Array, factor: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A response's density at standardised points, less the detail that the mesh would alias.

    ``mass`` is flat, on a `bordered` ``lattice``. ``mean`` and ``factor``, the root of its
    covariance, are in cells. Returns the table, and its masses at the mesh's points.
    """
    ndim = len(mean)
    size = _SIZES.get(ndim, _SIZES_BEYOND)[1]
    line = _stretch((np.arange(size) + 0.5) / size * 2 - 1)
    cells = [
        mean[j] + sum(factor[j, k] * along(line, k, ndim) for k in range(ndim)) for j in range(ndim)
    ]
    lags = np.arange(size)[:, None] - np.arange(size)
    bell = np.exp(-((lags * len(mesh(ndim).line) / (0.9 * size)) ** 2) / 2)
    bell /= bell.sum(axis=1, keepdims=True)
    # Sharpened, so that it changes no variance together with the quadratic that reads the table.
    variance = (bell * lags**2)[size // 2].sum()
    sharpened = bell - (1 + 0.25 / variance) * (bell @ bell - bell)
    table = apply_per_axis([sharpened] * ndim, interpolate(mass, cells, CUBIC, lattice))
    squares = sum(along(jnp.asarray(line / _OUTLYING), k, ndim) ** 2 for k in range(ndim))
    table = bordered(jnp.maximum(table, 0) * jnp.exp(-(squares**6)), ndim)
    # A total of 1 by the mesh's own rule, which is rough when there are many axes.
    masses = read_tables(table, list(jnp.asarray(mesh(ndim).points))) * mesh(ndim).volumes
    total = jax.lax.stop_gradient(masses.sum()) + 1e-30
    return table / total, masses / total


def read_tables(tables: jax.Array, points: list[AnyArray]) -> jax.Array:
    """The densities that `tabulate` stored, at standardised ``points``."""
    size = _SIZES.get(len(points), _SIZES_BEYOND)[1]
    cells = [(y * jax.lax.rsqrt(_CORE**2 + y**2) + 1) * size / 2 - 0.5 for y in points]
    return interpolate(tables, cells, QUADRATIC)
