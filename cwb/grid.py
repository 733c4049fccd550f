"""The equidistant grid on which densities live."""

import dataclasses
import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import as_numbers, as_positive, is_concrete
from cwb.limits import MAX_CELLS, check_count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Grid:
    """Equidistant points in a box, both ends included. Hashable by value, and never traced.

    Args:
        bounds: A ``(low, high)`` pair per axis, in the data's units.
        shape: The number of points per axis, each 2 or more.
        mask: Booleans of that shape, true inside a domain that is not a box.
        scale: A unit per axis. Transport measures lengths in the data's units divided by these,
            which makes columns in different units comparable.
        bounded: Which ends are bounds of the support, past which no prediction goes: a
            ``(low, high)`` pair of booleans per axis, one pair for all axes, or ``True``.

    >>> Grid([(0, 1), (0, 2)], (5, 5)).spacing
    (0.25, 0.5)
    """

    bounds: tuple[tuple[float, float], ...]
    shape: tuple[int, ...]
    mask: np.ndarray | None
    scale: tuple[float, ...]
    bounded: tuple[tuple[bool, bool], ...]

    def __init__(
        self, bounds: Any, shape: Any, *, mask: Any = None, scale: Any = None, bounded: Any = False
    ) -> None:
        if not is_concrete(bounds, shape, mask, scale, bounded):
            raise TypeError("a Grid is static: build it from concrete values, outside jit")
        bounds = _checked_bounds(bounds)
        shape = _checked_shape(shape, len(bounds))
        vars(self).update(
            bounds=bounds,
            shape=shape,
            mask=_checked_mask(mask, shape),
            scale=checked_scale(scale, len(bounds)),
            bounded=_checked_bounded(bounded, len(bounds)),
        )

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates along each axis, in float64."""
        return tuple(np.linspace(*b, n) for b, n in zip(self.bounds, self.shape, strict=True))

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbours along each axis, in the data's units."""
        pairs = zip(self.bounds, self.shape, strict=True)
        return tuple((high - low) / (n - 1) for (low, high), n in pairs)

    def geometry(self, blur: Any) -> Any:
        """An ott-jax geometry over all the grid's points in C order, with cwb's fast kernel.

        The cost is the squared distance in scaled units, whatever the mask, and ε = 2 blur².

        Args:
            blur: The kernel's standard deviation in scaled units. It may be traced, but the
                kernel is then no faster than ott's own.

        >>> from ott.solvers import linear
        >>> a, b = np.eye(5)[[0, 3]]
        >>> round(float(linear.solve(Grid([(0, 4)], 5).geometry(0.5), a, b).primal_cost), 3)
        9.0
        """
        from cwb.transport.grid.geometry import SeparableGeometry  # late, since it loads ott-jax

        if is_concrete(blur) or np.ndim(blur):
            blur = as_positive(blur, "blur")
        # A traced blur cannot be refused, so a bad one gives NaN.
        epsilon = 2 * blur**2 if is_concrete(blur) else jnp.where(blur > 0, 2 * blur**2, np.nan)
        return SeparableGeometry.on(scaled_axes(self), epsilon)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        mask = None if self.mask is None else np.packbits(self.mask).tobytes()
        return self.bounds, self.shape, self.scale, mask, self.bounded

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        text = "[" + ", ".join(f"({low:.8g}, {high:.8g})" for low, high in self.bounds) + "]"
        text += f", {self.shape}"
        if self.mask is not None:
            text += f", mask={self.mask.sum()} points"
        if set(self.scale) != {1.0}:
            text += f", scale=({', '.join(f'{unit:.4g}' for unit in self.scale)})"
        if np.any(self.bounded):
            text += f", bounded={list(self.bounded)}"
        return f"Grid({text})"


class OnGrid(NamedTuple):
    """Masses with the grid that they lie on, which is all that transport needs of densities."""

    mass: Float[Array, "... cells"]
    grid: Grid


def support(grid: Grid) -> Float[np.ndarray, "d 2"]:
    """Each axis's lower and upper bound, infinite at an end that is not a bound."""
    return np.where(grid.bounded, grid.bounds, [-np.inf, np.inf])


def with_support(grid: Grid, bounds: Float[np.ndarray, "d 2"] | list[tuple[float, float]]) -> Grid:
    """The same grid, on which any end that lies at one of these ``bounds`` is a bound too."""
    bounded = np.equal(grid.bounds, bounds) | grid.bounded
    return dataclasses.replace(grid, bounded=bounded.tolist())


def within_support(target: Grid, source: Grid) -> np.ndarray:
    """Which of the points of ``target`` lie within the bounds of ``source``."""
    slack = 1e-9 * np.array(target.spacing)[:, None] * [-1, 1]
    pairs = zip(np.ix_(*target.axes), support(source) + slack, strict=True)
    return functools.reduce(operator.and_, ((x >= low) & (x <= high) for x, (low, high) in pairs))


def overlaps(old: Grid, new: Grid) -> list[Float[np.ndarray, "new old"]]:
    """For each axis, the share of each old cell that falls in each new one.

    Finer cells would be blocky, so they are interpolated: each is taken as wide as an old cell.
    """
    matrices = []
    for x, z, step, new_step in zip(old.axes, new.axes, old.spacing, new.spacing, strict=True):
        width = max(step, new_step)
        overlap = ((step + width) / 2 - np.abs(z[:, None] - x)).clip(0, step)
        matrices.append(np.where(overlap > 1e-9 * step, overlap / step * new_step / width, 0))
    return matrices


def centre(grid: Grid) -> np.ndarray:
    """The middle of the box. Coordinates are taken from here, so that float32 keeps them."""
    return np.mean(grid.bounds, axis=1)


def in_cells(grid: Grid, points: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
    """How many cells each point lies from the grid's first point, along each axis."""
    return (points - np.array(grid.bounds)[:, 0]) / np.array(grid.spacing)


def scaled_spacing(grid: Grid) -> np.ndarray:
    """The spacing in the units that transport uses."""
    return np.divide(grid.spacing, grid.scale)


def scaled_axes(grid: Grid, frame: Grid | None = None) -> tuple[np.ndarray, ...]:
    """The axes in the scaled units of ``frame`` and from its centre; by default the grid's own."""
    frame = grid if frame is None else frame
    pairs = zip(grid.axes, centre(frame), frame.scale, strict=True)
    return tuple((x - middle) / unit for x, middle, unit in pairs)


def _checked_bounds(bounds: Any) -> tuple[tuple[float, float], ...]:
    pairs = np.atleast_2d(as_numbers(bounds, "bounds"))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"bounds must hold one (low, high) pair per axis, got {bounds!r}")
    if not (np.isfinite(pairs).all() and (pairs[:, 0] < pairs[:, 1]).all()):
        raise ValueError(f"bounds must be finite with low < high, got {pairs.tolist()}")
    return tuple((low, high) for low, high in pairs.tolist())


def _checked_shape(shape: Any, ndim: int) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if np.ndim(shape) else [shape] * ndim))
    except TypeError:
        raise ValueError(f"shape must hold whole numbers, got {shape!r}") from None
    if len(sizes) != ndim:
        raise ValueError(f"shape {sizes} has {len(sizes)} axes, but bounds has {ndim}")
    if min(sizes) < 2:
        raise ValueError(f"shape needs at least 2 points on every axis, got {sizes}")
    cells, remedy = math.prod(sizes), "Use fewer points per axis, or Samples or Gaussians"
    check_count(cells, MAX_CELLS, f"shape {sizes} has {cells:,} cells,", remedy)
    return sizes


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if mask is None:
        return None
    if np.shape(mask) != shape:
        raise ValueError(f"mask has shape {np.shape(mask)}, but the grid has shape {shape}")
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold booleans")
    inside = np.array(mask, dtype=bool)
    if not inside.any():
        raise ValueError("mask is false everywhere, which leaves an empty domain")
    inside.flags.writeable = False
    return inside


def _checked_bounded(bounded: Any, ndim: int) -> tuple[tuple[bool, bool], ...]:
    flags = np.asarray(bounded)
    if flags.dtype != bool or flags.shape not in ((), (2,), (ndim, 2)):
        raise ValueError(
            f"bounded must hold a (low, high) pair of booleans per axis, got {bounded!r}"
        )
    return tuple((low, high) for low, high in np.broadcast_to(flags, (ndim, 2)).tolist())


def checked_scale(scale: Any, ndim: int) -> tuple[float, ...]:
    """A positive unit for each axis."""
    units = as_numbers(1.0 if scale is None else scale, "scale")
    if units.shape not in ((), (ndim,)) or not (np.isfinite(units) & (units > 0)).all():
        raise ValueError(f"scale must be one positive number per axis, got {scale!r}")
    return tuple(np.broadcast_to(units, (ndim,)).tolist())
