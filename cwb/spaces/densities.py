"""Distributions held as masses on a grid."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import (
    AnyArray,
    along,
    apply_per_axis,
    as_host,
    as_jax,
    as_numbers,
    as_positive,
    einsum,
    is_concrete,
    namespace,
    to_device,
)
from cwb.batching import each_item
from cwb.compiling import compiled
from cwb.grid import Grid, OnGrid, centre, in_cells, overlaps, support
from cwb.modules import Fields, replaced
from cwb.phrases import distinct
from cwb.result import Result
from cwb.spaces.base import Distributions, checked_names, grid_for
from cwb.spaces.gaussians import Gaussians, matching_gaussians
from cwb.spaces.quantiles import DEFAULT_LEVELS, Levels, Quantiles
from cwb.transport.grid import distances, moving, tangent_space
from cwb.transport.grid.blur import Blur, check_spacing, default_blur, pair_blur
from cwb.transport.grid.domain import Domain
from cwb.transport.grid.moments import affine_directions, moments, normalise
from cwb.transport.line.cells import quantiles_of_cells
from cwb.transport.numerics.fixed_point import DEFAULT_MAX_ITERATIONS, DEFAULT_TOL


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

    mass: Float[Array, "... cells"]
    grid: Grid = eqx.field(static=True)

    saved_as = "densities"
    compiles_itself = True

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
        self.mass, self.grid, self.names = mass, grid, checked_names(names, grid.ndim)
        if is_concrete(mass):
            self.check()
        self.mass = to_device(normalise(mass, grid.ndim))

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
        return to_device(self.host_moments()[0])

    def covariance(self) -> jax.Array:
        """The covariance matrices, ``(..., d, d)``."""
        return to_device(self.host_moments()[1])

    def marginal(self, axis: Any) -> "Densities":
        """The distribution of one axis, or of a tuple of them, by number or name."""
        axes, names = self.select_axes(axis)
        grid, ndim = self.grid, self.dimension
        order = [k - ndim for k in axes] + [k - ndim for k in range(ndim) if k not in axes]

        def collapse(array: AnyArray) -> AnyArray:
            arranged = namespace(array).moveaxis(array, order, list(range(-ndim, 0)))
            return arranged.sum(axis=tuple(range(len(axes) - ndim, 0)))

        reduced = Grid(
            [grid.bounds[k] for k in axes],
            [grid.shape[k] for k in axes],
            mask=None if grid.mask is None else collapse(grid.mask) > 0,
            scale=[grid.scale[k] for k in axes],
            bounded=[grid.bounded[k] for k in axes],
        )
        return replaced(self, mass=as_jax(collapse(as_host(self.mass))), grid=reduced, names=names)

    def density(self, points: Any = None) -> jax.Array:
        """The density at the grid's points, or interpolated at ``points`` of shape ``(*s, d)``."""
        values = as_jax(as_host(self.mass) / math.prod(self.grid.spacing))
        if points is None:
            return values
        return _interpolated(values, in_cells(self.grid, self._points(points)))

    def probability(self, bounds: Any) -> jax.Array:
        """The probability of a box: a ``(low, high)`` per axis, where ``None`` is no bound."""
        box = self._box(bounds) - centre(self.grid)[:, None]
        return _in_box(self.mass, _cell_edges(self.grid), box)

    def enclosing_mass(self, points: Any) -> jax.Array:
        """The mass of the smallest density region that holds each point, ``(..., *s)``.

        Under 0.95 is inside the 95% region.
        """
        return self._enclosing(self.density(), self.mass, self.density(points))

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """``count`` independent draws from each item, ``(..., count, d)``."""
        box = centre(self.grid), support(self.grid).T
        return _draws(self.mass, _cell_edges(self.grid), *box, key, count)

    def to_densities(self, grid: Grid | None = None) -> "Densities":
        """The densities on another grid, renormalised to its domain."""
        if grid is None or grid == self.grid:
            return self
        return densities_on(grid, self)

    def to_quantiles(self, levels: Any = None) -> Quantiles:
        """The quantiles of one-dimensional items at ``levels``, by default 1000 midpoints."""
        self._check_one_dimensional()
        levels = Levels(DEFAULT_LEVELS if levels is None else levels).array
        bounds = self.support_of(0)
        values = _quantiles(self.mass, _cell_edges(self.grid)[0], levels, centre(self.grid), bounds)
        quantiles = Quantiles(values, levels, names=self.names)
        return quantiles.with_inferred_bounds(*bounds).sampled_like(self)

    def to_gaussians(self) -> Gaussians:
        """The Gaussians with the same means and covariances."""
        return matching_gaussians(self)

    def squared_distance_to(self, other: Self, blur: float | None = None) -> Result:
        return distances.squared_distance(*self._pair(other), blur)

    def transport_map_to(self, other: Self, blur: float | None = None) -> Result:
        return distances.transport_map(*self._pair(other), blur)

    def entropic_cost_to(self, other: Self, blur: float) -> Result:
        """The mean squared length of the entropic plan between two single items."""
        return distances.entropic_cost(*self._pair(other), blur)

    def comparison_options(self, other: Self, blur: float | None) -> dict[str, float | None]:
        if self.grid.scale != other.grid.scale:
            raise ValueError(f"the grids differ in scale: {self.grid.scale} and {other.grid.scale}")
        check_spacing(self.grid)
        if blur is None and self.dimension > 1 and is_concrete(self, other):
            blur = pair_blur(self.mass, self.grid, other.mass, other.grid)
        return {"blur": None if blur is None else as_positive(blur, "blur")}

    @property
    def comparison_size(self) -> int:
        return 4 * math.prod(self.grid.shape)

    def embed(
        self,
        blur: AnyArray = None,
        tol: float = DEFAULT_TOL,
        max_iterations: int = DEFAULT_MAX_ITERATIONS,
    ) -> tuple[Float[Array, "n size"], Result]:
        blur = Blur.on(self.grid, default_blur(self.mass, self.grid) if blur is None else blur)
        return tangent_space.embed(OnGrid(self.mass, self.grid), blur, tol, max_iterations)

    def vectors_of(self, reference: Any, new: Self) -> Result:
        return tangent_space.vectors_of(reference, self.grid, OnGrid(new.mass, new.grid))

    def restore(self, reference: Any, vectors: jax.Array, grid: Grid | None) -> Result:
        grid = grid or self.grid
        shared = reference, Domain.of(grid, self.grid)
        entries = 6**grid.ndim * reference.amplitude.size
        result = each_item(tangent_space.restore, shared, [vectors], entries=entries, at_once=1)
        return dataclasses.replace(result, value=replaced(self, mass=result.value, grid=grid))

    def moved(
        self, reference: Any, vectors: Array, sources: Array, targets: Array, grid: Grid | None
    ) -> Result:
        grid, home = grid or self.grid, self.grid
        bounds = (support(home).T - centre(home)) / home.scale
        counts = np.ceil(3 * np.maximum(np.divide(home.spacing, grid.spacing), 1) - 1.001)
        parts = tuple((np.arange(count) + 0.5) / count - 0.5 for count in counts)
        shared = reference, (Domain.of(home, home), Domain.of(grid, home)), bounds, parts
        entries = 2**grid.ndim * int(counts.prod()) * math.prod(home.shape)
        tables = [self.mass, vectors, sources, targets]
        result = each_item(moving.moved, shared, tables, entries=entries, at_once=1)
        return dataclasses.replace(result, value=replaced(self, mass=result.value, grid=grid))

    def affine_directions(self, reference: Any, size: int) -> tuple[AnyArray, AnyArray]:
        reference = as_host(reference)
        positions = reference.positions.reshape(self.dimension, -1)
        return affine_directions(reference.amplitude.ravel(), positions)

    def mixture(self, shares: Float[Array, " n"]) -> Self:
        return replaced(self.bare(), mass=einsum("n,n...->...", shares, self.mass))

    @classmethod
    def matched(cls, items: Sequence[Any]) -> list[Any]:
        """An end that is a bound for one item becomes one for all, since none has mass past it."""
        if not all(isinstance(item, Densities) for item in items):
            return list(items)
        grids = {item.grid for item in items}
        if len({dataclasses.replace(grid, bounded=False) for grid in grids}) > 1:
            return list(items)
        bounded = np.any([grid.bounded for grid in grids], axis=0)
        shared = dataclasses.replace(items[0].grid, bounded=bounded)
        return [replaced(item, grid=shared) for item in items]

    def presses_on_bound(self) -> np.ndarray:
        """Those that are near zero at every open end: under 1% of a uniform density."""
        flat = np.asarray(self.mass).reshape(-1, *self.grid.shape)
        is_bound = np.full(len(flat), np.any(self.grid.bounded) and self.grid.mask is None)
        for axis, end in np.argwhere(np.logical_not(self.grid.bounded)):
            is_bound &= _host_marginal(flat, (axis,))[:, -end] < 0.01 / self.grid.shape[axis]
        return is_bound.reshape(self.batch_shape)

    def own_grid(self) -> Grid:
        return self.grid

    def support_of(self, axis: int) -> tuple[float, float]:
        low, high = support(self.grid)[axis].tolist()
        return low, high

    def marginal_quantiles(self, axis: int, levels: np.ndarray) -> np.ndarray:
        edges = centre(self.grid)[axis] + _cell_edges(self.grid)[axis]
        totals = np.pad(_host_marginal(self.mass, (axis,)).cumsum(axis=1), [(0, 0), (1, 0)])
        return np.array([np.interp(levels, total, edges) + 0 * total[-1] for total in totals])

    def marginal_density(self, axis: int, points: np.ndarray) -> np.ndarray:
        from scipy.interpolate import pchip_interpolate

        heights = _host_marginal(self.mass, (axis,)) / self.grid.spacing[axis]
        # A coarse grid would show its corners; this interpolant never overshoots.
        with np.errstate(over="ignore"):
            smooth = pchip_interpolate(self.grid.axes[axis], np.nan_to_num(heights), points, axis=1)
        low, high = self.grid.bounds[axis]
        return np.where((points >= low) & (points <= high), smooth, 0) + 0 * heights[:, :1]

    def joint_density(self, axes: tuple[int, int], points: Sequence[np.ndarray]) -> np.ndarray:
        """At the grid's own points, which a plot asks for; NaN outside a mask."""
        values = _host_marginal(self.mass, axes) / math.prod(self.grid.spacing[k] for k in axes)
        if self.grid.mask is None:
            return values
        return np.where(_host_marginal(self.grid.mask[None], axes) > 0, values, np.nan)

    def moved_points(self, transport: AnyArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = np.stack(np.meshgrid(*self.grid.axes, indexing="ij"), axis=-1)
        mass = np.asarray(self.mass, np.float64)
        return points[mass > 0], np.asarray(transport, np.float64)[mass > 0], mass[mass > 0]

    def host_moments(self) -> tuple[AnyArray, AnyArray]:
        """Summed from the grid's centre, which keeps the digits of a grid far from zero."""
        middle = centre(self.grid)
        means, covariances = moments(
            self.mass, [x - c for x, c in zip(self.grid.axes, middle, strict=True)]
        )
        return middle + means, covariances

    def describe(self) -> tuple[str, str]:
        shape = " × ".join(map(str, self.grid.shape))
        return f"densities on {shape} points", f"{shape} grid"

    def exported_arrays(self) -> Fields:
        axes = {f"axis_{k}": axis for k, axis in enumerate(self.grid.axes)}
        return {"mass": np.asarray(self.mass), **axes}

    def labelled_arrays(self, columns: Sequence[str]) -> tuple[Fields, Fields]:
        axes = distinct(columns, ["mass", "density"])
        return dict(zip(axes, self.grid.axes, strict=True)), {
            "mass": (axes, np.asarray(self.mass)),
            "density": (axes, np.asarray(self.density())),
        }

    def to_fields(self) -> Fields:
        return {
            "mass": np.asarray(self.mass),
            "grid_bounds": np.array(self.grid.bounds),
            "grid_bounded": np.array(self.grid.bounded),
            "grid_scale": np.array(self.grid.scale),
            "grid_mask": np.zeros(0) if self.grid.mask is None else self.grid.mask,
        }

    @classmethod
    def from_fields(cls, fields: Fields, names: tuple[str, ...] | None) -> Self:
        mass, mask = fields["mass"], fields["grid_mask"] if fields["grid_mask"].size else None
        scale, bounded = fields["grid_scale"], fields["grid_bounded"]
        grid = Grid(fields["grid_bounds"], mass.shape[1:], mask=mask, scale=scale, bounded=bounded)
        y = cls(mass, grid, names=names)
        # Normalising twice moves the last digit, and predictions would not repeat exactly.
        as_saved = mass.dtype == y.mass.dtype and np.allclose(mass, y.mass, rtol=1e-5, atol=1e-30)
        return replaced(y, mass=to_device(mass)) if as_saved else y

    def _atoms(self) -> tuple[AnyArray, AnyArray]:
        return self.grid.axes[0], self.mass

    def _pair(self, other: Self) -> tuple[OnGrid, OnGrid]:
        chex.assert_shape([self.mass], self.grid.shape)
        chex.assert_shape([other.mass], other.grid.shape)
        return OnGrid(self.mass, self.grid), OnGrid(other.mass, other.grid)

    def __repr__(self) -> str:
        return self._repr(repr(self.grid))

    def cell_probabilities(self, grid: Grid) -> jax.Array:
        return _apply_per_axis(overlaps(self.grid, grid), self.mass)


def densities_on(grid: Grid, y: Distributions) -> Densities:
    """The probability under ``y`` of each cell, with the bounds of ``y`` that the grid ends at."""
    grid = grid_for(y, grid)
    return Densities(y.cell_probabilities(grid), grid, names=y.names).sampled_like(y)


_apply_per_axis = compiled()(apply_per_axis)


@compiled()
def _interpolated(values: jax.Array, cells: Float[Array, "*s d"]) -> jax.Array:
    batch, shape = values.shape[: -cells.shape[-1]], values.shape[-cells.shape[-1] :]
    last = np.array(shape) - 1
    inside = ((cells >= -1e-4) & (cells <= last + 1e-4)).all(axis=-1)
    coordinates = list(jnp.moveaxis(jnp.clip(cells, 0, last), -1, 0))
    read = jax.vmap(lambda item: jax.scipy.ndimage.map_coordinates(item, coordinates, 1))
    return jnp.where(inside, read(values.reshape(-1, *shape)), 0).reshape(batch + inside.shape)


@compiled()
def _in_box(mass: jax.Array, edges: list[jax.Array], box: Float[Array, "d 2"]) -> jax.Array:
    for k, ends in enumerate(edges):
        mass *= along(jnp.diff(jnp.clip(ends, *box[k])) / jnp.diff(ends), k, len(edges))
    return mass.sum(axis=tuple(range(-len(edges), 0)))


@compiled("count")
def _draws(
    mass: Array, edges: list[Array], middle: Array, bounds: Array, key: Array, count: int
) -> jax.Array:
    batch, shape = mass.shape[: -len(edges)], mass.shape[-len(edges) :]
    rows, (cell_key, jitter_key) = mass.reshape(-1, math.prod(shape)), jax.random.split(key)
    choose = jax.vmap(lambda key, row: jax.random.choice(key, len(row), (count,), p=row))
    chosen = choose(jax.random.split(cell_key, len(rows)), rows)
    jitter = jax.random.uniform(jitter_key, (len(edges), *chosen.shape))
    columns = [
        ends[cell] + share * jnp.diff(ends)[cell]
        for ends, cell, share in zip(edges, jnp.unravel_index(chosen, shape), jitter, strict=True)
    ]
    return jnp.clip(middle + jnp.stack(columns, axis=-1), *bounds).reshape(*batch, count, -1)


@compiled()
def _quantiles(mass: Array, edges: Array, levels: Array, middle: Array, bounds: tuple) -> jax.Array:
    values = jnp.vectorize(quantiles_of_cells, signature="(c),(e),(m)->(m)")(mass, edges, levels)
    return jnp.clip(middle + jax.lax.cummax(values, values.ndim - 1), *bounds)


def _cell_edges(grid: Grid) -> list[np.ndarray]:
    """Per axis, the ends of the cells from the grid's centre; the outer cells are half as wide."""
    return [
        np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]]) - middle
        for x, middle in zip(grid.axes, centre(grid), strict=True)
    ]


def _host_marginal(batch: AnyArray, axes: tuple[int, ...]) -> np.ndarray:
    """A flat batch summed over all but ``axes``, in float64."""
    arranged = np.moveaxis(np.asarray(batch), [k + 1 for k in axes], range(1, len(axes) + 1))
    return arranged.sum(axis=tuple(range(len(axes) + 1, batch.ndim)), dtype=np.float64)
