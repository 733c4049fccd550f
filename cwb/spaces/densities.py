"""Distributions held as masses on a grid."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import (
    AnyArray,
    along,
    apply_per_axis,
    as_numbers,
    is_concrete,
    namespace,
    to_device,
)
from cwb.grid import Grid, centre
from cwb.spaces.base import Distributions, checked_names
from cwb.spaces.gaussians import Gaussians, matching_gaussians
from cwb.spaces.quantiles import DEFAULT_LEVELS, Levels, Quantiles
from cwb.transport.line import quantiles_of_cells
from cwb.transport.moments import moments, normalise


@jax.tree_util.register_pytree_with_keys_class
class Densities(Distributions):
    """Distributions on a grid with any number of axes.

    Moments put each mass at its grid point. Probabilities, quantiles and samples spread it evenly
    over that point's cell, within the grid's bounds.

    Args:
        mass: ``(..., *grid.shape)``: counts, masses or density values alike, since each item is
            normalised. Entries outside the grid's mask are not used.
        grid: The `Grid`.
        names: The variables' names.

    >>> from cwb import Grid
    >>> Densities([1, 1, 2], Grid([(0, 2)], (3,))).mean().tolist()
    [1.25]
    """

    _leaves = ("mass",)
    _static = ("grid", "names")
    mass: jax.Array
    grid: Grid

    def __init__(self, mass: Any, grid: Grid, *, names: Any = None) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a cwb.Grid, got {type(grid).__name__}")
        # Float32 is left as it is: a float64 copy of a large batch would triple its memory.
        if not (isinstance(mass, np.ndarray | jax.Array) and mass.dtype == jnp.result_type(float)):
            mass = as_numbers(mass, "mass")
        if mass.shape[-grid.ndim :] != grid.shape or mass.size == 0:
            raise ValueError(
                f"mass has shape {mass.shape}, which must end in the grid's shape {grid.shape} "
                "and hold at least one item"
            )
        xp = namespace(mass)
        mass = xp.asarray(mass) if grid.mask is None else xp.where(grid.mask, mass, 0)
        vars(self).update(mass=mass, grid=grid, names=checked_names(names, grid.ndim))
        if is_concrete(mass):
            self.check()
        vars(self).update(mass=to_device(normalise(mass, grid.ndim)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.mass.shape[: self.mass.ndim - self.grid.ndim]

    @property
    def dimension(self) -> int:
        return self.grid.ndim

    def faults(self) -> dict[str, AnyArray]:
        cells, xp = tuple(range(-self.dimension, 0)), namespace(self.mass)
        return {
            "has mass that is NaN or infinite": ~xp.isfinite(self.mass).all(axis=cells),
            "has negative mass": (self.mass < 0).any(axis=cells),
            "is empty: it has no mass on the grid": ~(self.mass > 0).any(axis=cells),
        }

    def mean(self) -> jax.Array:
        """The means, ``(..., d)``."""
        return centre(self.grid) + self._centred_moments()[0]

    def covariance(self) -> jax.Array:
        """The covariance matrices, ``(..., d, d)``."""
        return self._centred_moments()[1]

    def marginal(self, axis: Any) -> "Densities":
        """The distribution of one axis, or of a tuple of them, by number or name."""
        axes, names = self._select_axes(axis)
        grid, ndim = self.grid, self.dimension
        order = [k - ndim for k in axes] + [k - ndim for k in range(ndim) if k not in axes]

        def collapse(array: AnyArray) -> AnyArray:
            arranged = namespace(array).moveaxis(array, order, list(range(-ndim, 0)))
            return arranged.sum(axis=tuple(range(len(axes) - ndim, 0)))

        kept = Grid(
            [grid.bounds[k] for k in axes],
            [grid.shape[k] for k in axes],
            mask=None if grid.mask is None else collapse(grid.mask) > 0,
            scale=[grid.scale[k] for k in axes],
        )
        return Densities.tree_unflatten((kept, names), (jnp.asarray(collapse(self.mass)),))

    def density(self, points: Any = None) -> jax.Array:
        """The density at the grid's points, or interpolated at ``points`` of shape ``(*s, d)``."""
        values = self.mass / math.prod(self.grid.spacing)
        if points is None:
            return values
        cells = (self._points(points) - np.array(self.grid.bounds)[:, 0]) / self.grid.spacing
        last = np.array(self.grid.shape) - 1
        inside = ((cells >= -1e-4) & (cells <= last + 1e-4)).all(axis=-1)
        coordinates = list(jnp.moveaxis(jnp.clip(cells, 0, last), -1, 0))
        found = jax.vmap(lambda item: jax.scipy.ndimage.map_coordinates(item, coordinates, 1))(
            values.reshape(-1, *self.grid.shape)
        )
        return jnp.where(inside, found, 0).reshape(self.batch_shape + inside.shape)

    def probability(self, bounds: Any) -> jax.Array:
        """The probability of a box: a ``(low, high)`` per axis, where ``None`` is no bound."""
        box, inside = self._box(bounds) - centre(self.grid)[:, None], self.mass
        for k, edges in enumerate(_cell_edges(self.grid)):
            covered = jnp.diff(jnp.clip(edges, box[k, 0], box[k, 1])) / jnp.diff(edges)
            inside = inside * along(covered, k, self.dimension)
        return inside.sum(axis=tuple(range(-self.dimension, 0)))

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """``count`` independent draws from each item, ``(..., count, d)``."""
        rows = self.mass.reshape(-1, math.prod(self.grid.shape))
        cell_key, jitter_key = jax.random.split(key)
        chosen = jax.vmap(lambda key, row: jax.random.choice(key, len(row), (count,), p=row))(
            jax.random.split(cell_key, len(rows)), rows
        )
        cells = jnp.unravel_index(chosen, self.grid.shape)
        jitter = jax.random.uniform(jitter_key, (self.dimension, *chosen.shape))
        columns = [
            jnp.asarray(edges)[cell] + share * jnp.diff(edges)[cell]
            for edges, cell, share in zip(_cell_edges(self.grid), cells, jitter, strict=True)
        ]
        draws = centre(self.grid) + jnp.stack(columns, axis=-1)
        return draws.reshape(*self.batch_shape, count, self.dimension)

    def to_densities(self, grid: Grid | None = None) -> "Densities":
        """The densities on another grid, renormalised to its domain."""
        if grid is None or grid == self.grid:
            return self
        self._check_grid(grid)
        return Densities(self._cell_probabilities(grid), grid, names=self.names)

    def to_quantiles(self, levels: Any = None) -> Quantiles:
        """The quantiles of one-dimensional items at ``levels``, by default 1000 midpoints."""
        self._check_one_dimensional()
        levels = Levels(DEFAULT_LEVELS if levels is None else levels).array
        invert = jnp.vectorize(quantiles_of_cells, signature="(c),(e),(m)->(m)")
        values = invert(self.mass, _cell_edges(self.grid)[0], levels)
        values = centre(self.grid) + jax.lax.cummax(values, values.ndim - 1)
        return Quantiles(values, levels, names=self.names)

    def to_gaussians(self) -> Gaussians:
        """The Gaussians with the same means and covariances."""
        return matching_gaussians(self)

    def __repr__(self) -> str:
        return self._describe(repr(self.grid))

    def _centred_moments(self) -> tuple[jax.Array, jax.Array]:
        axes = tuple(x - c for x, c in zip(self.grid.axes, centre(self.grid), strict=True))
        return moments(self.mass, axes)

    def _cell_probabilities(self, grid: Grid) -> jax.Array:
        matrices = []
        for old, new, step, new_step in zip(
            self.grid.axes, grid.axes, self.grid.spacing, grid.spacing, strict=True
        ):
            # The overlap of an old cell with a new one. For finer cells it would be blocky, so
            # those are interpolated: the overlap with a cell of the old width.
            width = max(step, new_step)
            overlap = ((step + width) / 2 - np.abs(new[:, None] - old)).clip(0, step)
            matrices.append(np.where(overlap > 1e-9 * step, overlap / step * new_step / width, 0))
        return apply_per_axis(matrices, self.mass)


def _cell_edges(grid: Grid) -> list[np.ndarray]:
    """Per axis, the ends of the cells from the grid's centre; the outer cells are half as wide."""
    return [
        np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]]) - middle
        for x, middle in zip(grid.axes, centre(grid), strict=True)
    ]
