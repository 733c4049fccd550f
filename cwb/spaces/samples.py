"""Distributions held as points with masses, in any dimension."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_host, as_positive, is_concrete, namespace, to_device
from cwb.backends import map_batched
from cwb.compiling import numpy_if_concrete
from cwb.data.notes import DataWarning
from cwb.grid import Grid, centre
from cwb.limits import check_embedding_size, check_pair_size, check_variables
from cwb.modules import Fields, replaced
from cwb.result import Result, closed_form
from cwb.spaces import charts, matches, padding, units
from cwb.spaces.base import checked_names
from cwb.spaces.charts import Chart
from cwb.spaces.dependence import Batch, Dependence
from cwb.spaces.gaussians import Gaussians, matching_gaussians
from cwb.spaces.matches import Matches
from cwb.spaces.quantiles import DEFAULT_LEVELS, Levels, Quantiles
from cwb.transport.grid.moments import normalise
from cwb.transport.line import atoms
from cwb.transport.points import clouds
from cwb.warnings import warn_caller

if TYPE_CHECKING:
    from cwb.spaces.densities import Densities

# An answer needs this many equal masses to follow unequal ones, and this many for each variable
# to hold any covariance.
_FEWEST_POINTS, _FEWEST_PER_VARIABLE = 256, 4
# A mixture of more points than this is thinned.
_MOST_MIXED = 2**14


class Samples(units.Scaled):
    """Empirical distributions, for any number of variables and with no grid.

    Moments, probabilities and quantiles are those of the points themselves. Only `density` smooths.

    Args:
        points: ``(..., m, d)``, or a list of ``(rows, d)`` arrays, which is padded with zero mass.
            Data frames are matched by their columns' names. A list of equally long vectors is the
            rows of one sample, with a warning unless ``mass`` or ``names`` confirms it, so give
            samples of one variable as ``(..., m, 1)``.
        mass: ``(..., m)``: counts, weights or masses alike, since each item is normalised. By
            default all are equal. A point with no mass is padding, and may be NaN.
        scale: A unit for each variable, in order or by name, as in `Gaussians`.
        lower: The least value of the support: a number, or a number or ``None`` for each variable,
            in order or by name. Barycenters stay within the bounds.
        upper: The greatest value of the support.
        names: The variables' names.

    >>> y = Samples([[[0, 0], [2, 4]], [[1, 1]]])
    >>> y.mean().tolist(), y.mass.tolist()
    ([[1.0, 2.0], [1.0, 1.0]], [[0.5, 0.5], [1.0, 0.0]])
    """

    points: Float[Array, "... m d"]
    mass: Float[Array, "... m"]
    lower: tuple[float, ...] | None = eqx.field(static=True, default=None, kw_only=True)
    upper: tuple[float, ...] | None = eqx.field(static=True, default=None, kw_only=True)
    # No masses were given. Shapes follow from this, so it cannot be read off the values.
    is_even: bool = eqx.field(static=True, default=True, init=False)

    saved_as = "samples"

    def __init__(
        self,
        points: Any,
        mass: Any = None,
        *,
        scale: Any = None,
        lower: Any = None,
        upper: Any = None,
        names: Any = None,
    ) -> None:
        frame_names = None
        if hasattr(points, "columns"):
            frame_names = padding.aligned_by_name([points])[1]
        elif isinstance(points, list | tuple) and all(hasattr(p, "columns") for p in points):
            points, frame_names = padding.aligned_by_name(list(points))
        is_list = isinstance(points, list | tuple)
        points, mass = padding.checked_points(points, mass)
        if is_list and points.ndim == 2 and points.shape[1] > 1 and mass is None and names is None:
            warn_caller(
                f"Took the {len(points):,} equally long vectors as the rows of one sample in "
                f"{points.shape[1]:,} variables. For a sample in each vector, pass "
                "np.array(points)[..., None]; for one sample, np.array(points) says so.",
                DataWarning,
            )
        dimension, self.is_even = points.shape[-1], mass is None
        check_variables(dimension)
        self.names = checked_names(frame_names if names is None else names, dimension)
        self.scale = units.checked_units(scale, self.names, dimension)
        bounds = units.checked_bounds(lower, upper, self.names, dimension)
        self.lower, self.upper = map(_static_bound, units.opened(bounds))
        mass = np.ones(points.shape[:-1]) if mass is None else mass
        self.points, self.mass = points, mass
        if is_concrete(self):
            self.check()
            self._warn_of_lost_digits()
        self.points, self.mass = to_device(points), to_device(normalise(self.mass, 1))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.points.shape[:-2]

    @property
    def dimension(self) -> int:
        return self.points.shape[-1]

    @property
    def support(self) -> Float[np.ndarray, "2 d"]:
        """The lower and upper bounds, with infinities where there are none."""
        open_end = np.full(self.dimension, np.inf)
        return np.array([self.lower or -open_end, self.upper or open_end])

    @property
    def answer_size(self) -> int:
        """How many points a barycenter has: ``m``, or if that is too few a multiple of it."""
        size, dimension = self.points.shape[-2:]
        fewest = _FEWEST_PER_VARIABLE * dimension if dimension > 1 else 1
        return size * math.ceil(max(fewest, 1 if self.is_even else _FEWEST_POINTS) / size)

    def faults(self) -> dict[str, AnyArray]:
        xp, (low, high) = namespace(self), self.support.astype(self.points.dtype)
        outside = ((self.points < low) | (self.points > high)).any(axis=-1) & (self.mass > 0)
        return {
            "has mass that is NaN or infinite": ~xp.isfinite(self.mass).all(axis=-1),
            "has negative mass": (self.mass < 0).any(axis=-1),
            "is empty: it has no point with any mass": ~(self.mass > 0).any(axis=-1),
            "has a point that is NaN or infinite": ~xp.isfinite(self.points).all(axis=(-2, -1)),
            "has a point outside the bounds lower= and upper=": outside.any(axis=-1),
        }

    @numpy_if_concrete
    def mean(self) -> jax.Array:
        """The means, ``(..., d)``."""
        return clouds.centred(self.points, self.mass)[0]

    @numpy_if_concrete
    def covariance(self) -> jax.Array:
        """The covariance matrices of the points themselves, so with divisor m, ``(..., d, d)``."""
        return clouds.scatter(clouds.centred(self.points, self.mass)[1], self.mass)

    @numpy_if_concrete
    def marginal(self, axis: Any) -> "Samples":
        """The distribution of one axis, or of a tuple of them, by number or name."""
        axes, names = self.select_axes(axis)
        scale = self.scale and tuple(self.scale[k] for k in axes)
        lower, upper = map(_static_bound, self.support[:, axes])
        points = self.points[..., np.array(axes)]
        return replaced(self, points=points, scale=scale, lower=lower, upper=upper, names=names)

    def density(self, points: Any) -> jax.Array:
        """A Gaussian kernel estimate at ``points`` of shape ``(*s, d)``, as ``(..., *s)``.

        The kernel follows Scott's rule, and ignores the bounds. A singular covariance gives NaN.
        """
        return clouds.kernel_density(self.points, self.mass, self._points(points))

    def probability(self, bounds: Any) -> jax.Array:
        """The mass in a closed box: a ``(low, high)`` per axis, where ``None`` is no bound."""
        return clouds.box_probability(self.points, self.mass, self._box(bounds))

    def enclosing_mass(self, points: Any) -> jax.Array:
        """The mass of the smallest density region that holds each point, ``(..., *s)``.

        Under 0.95 is inside the 95% region. The regions are those of `density`.
        """
        heights = clouds.held_out_density(self.points, self.mass)
        return self._enclosing(heights, self.mass, self.density(points))

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """``count`` of each item's points, drawn independently by mass, ``(..., count, d)``."""
        return clouds.sample(self.points, self.mass, key, count)

    def to_gaussians(self) -> Gaussians:
        """The Gaussians with the same means, covariances and scale."""
        return replaced(matching_gaussians(self), scale=self.scale)

    def to_quantiles(self, levels: Any = None) -> Quantiles:
        """The quantiles of one-dimensional items at ``levels``, by default 1000 midpoints."""
        self._check_one_dimensional()
        levels = Levels(DEFAULT_LEVELS if levels is None else levels).array
        values = atoms.quantiles(as_host(self.points)[..., 0], self.mass, levels)
        return Quantiles(values, levels, *self.support_of(0), names=self.names).sampled_like(self)

    def to_densities(self, grid: Grid) -> "Densities":
        """The histograms on ``grid``, renormalised to its domain."""
        from cwb.spaces.densities import densities_on

        return densities_on(grid, self)

    def cell_probabilities(self, grid: Grid) -> jax.Array:
        cells = centre(grid), np.array(grid.spacing), grid.shape
        return clouds.histogram(self.points, self.mass, *cells)

    # The module that transports points is imported late, since it loads ott-jax.

    def squared_distance_to(self, other: Self, blur: float | None = None) -> Result:
        if self.dimension == 1:
            return closed_form(
                atoms.squared_distance(*self._sample(), *other._sample())
                / self.scale_or_ones[0] ** 2
            )
        from cwb.transport.points import distances, divergences

        pair = self._sample(), other._sample(), self.scale_or_ones
        if blur is None:
            return distances.squared_distance(*pair, self.is_even and other.is_even)
        return divergences.squared_distance(*pair, blur)

    def transport_map_to(self, other: Self, blur: float | None = None) -> Result:
        if self.dimension == 1:
            return closed_form(atoms.images(*self._sample(), *other._sample())[:, None])
        from cwb.transport.points import distances, divergences

        pair = self._sample(), other._sample(), self.scale_or_ones
        if blur is None:
            return distances.transport_map(*pair, self.is_even and other.is_even)
        result = divergences.transport_map(*pair, blur)
        return dataclasses.replace(result, value=jnp.clip(result.value, *other.support))

    def comparison_options(self, other: Self, blur: float | None) -> dict[str, float | None]:
        super().comparison_options(other, None)
        if self.dimension > 1:
            check_pair_size(max(self.points.shape[-2], other.points.shape[-2]))
        return {"blur": None if blur is None else as_positive(blur, "blur")}

    @property
    def comparison_size(self) -> int:
        return self.points.shape[-2] ** 2 if self.dimension > 1 else 0

    def embed(
        self, kind: type[Dependence] | None = None, **settings: int
    ) -> tuple[Float[Array, "n size"], Result]:
        """By their `Matches`, or given a ``kind`` of dependence or one variable, in a `Chart`."""
        directions = settings.get("directions", 0)
        check_embedding_size(len(self), self.answer_size, self.dimension, directions)
        if kind is None and self.dimension > 1:
            return matches.embed(self)
        vectors, chart = charts.embed(Batch.of(self), self.support, kind, tuple(settings.items()))
        return padding.cropped(vectors, len(self)), chart

    def vectors_of(self, reference: Chart | Matches, new: Self) -> Result:
        count = reference.size // self.dimension
        is_even = new.is_even and count % new.points.shape[-2] == 0
        batch = replaced(Batch.of(new), scale=reference.scale, is_even=is_even, answer_size=count)
        return closed_form(as_host(reference.vectors_of(batch, len(new)))[: len(new)])

    def restore(self, reference: Chart | Matches, vectors: jax.Array, grid: Grid | None) -> Result:
        points_at = functools.partial(reference.points_at, weights=reference.equal_weights)
        result = map_batched(points_at, vectors, 64 * reference.size)
        return dataclasses.replace(result, value=self.with_points(result.value))

    def as_embedded(self, reference: Any) -> Self:
        return self.with_points(as_host(reference.points)[: len(self)])

    def moved(
        self, reference: Any, vectors: Array, sources: Array, targets: Array, grid: Grid | None
    ) -> Result:
        items = self.points, vectors, sources, targets
        result = map_batched(lambda item: reference.moved(*item), items, 64 * reference.size)
        return dataclasses.replace(result, value=self.with_points(result.value))

    def affine_directions(self, reference: Chart | Matches, size: int) -> tuple[AnyArray, AnyArray]:
        return reference.affine_directions(size)

    def with_points(self, points: Float[Array, "... count d"]) -> Self:
        """Equal masses on other ``points``, with the same scale, bounds and names."""
        mass = to_device(np.full(points.shape[:-1], 1 / points.shape[-2]))
        return replaced(self.bare(), points=points, mass=mass, is_even=True)

    @numpy_if_concrete
    def mixture(self, shares: Float[Array, " n"]) -> Self:
        """All the points, or of very many every second, third or so, starting in turn."""
        n, size = self.mass.shape
        stride = min(math.ceil(n * size / _MOST_MIXED), size) if self.is_even else 1
        item = np.arange(n)[:, None]
        rows = (item % stride + stride * np.arange(math.ceil(size / stride))) % size
        mass = normalise((shares[:, None] * self.mass[item, rows]).ravel(), 1)
        points = self.points[item, rows].reshape(-1, self.dimension)
        return replaced(self.bare(), points=points, mass=mass, is_even=False)

    @classmethod
    def matched(cls, items: Sequence[Any]) -> list[Any]:
        """Padded to one size. A bound at zero, which may be inferred, goes unless all have it."""
        if not all(isinstance(y, Samples) and y.dimension == items[0].dimension for y in items):
            return list(items)
        supports = np.array([item.support for item in items])
        is_dropped = (supports == 0) & (supports != 0).any(axis=0)
        bounds = [
            map(_static_bound, units.opened(b)) for b in np.where(is_dropped, np.nan, supports)
        ]
        size = max(item.points.shape[-2] for item in items)
        is_even = all(item.is_even and item.points.shape[-2] == size for item in items)
        return [
            replaced(
                item,
                points=to_device(padding.lengthened(item.points, size, -2, "edge")),
                mass=to_device(padding.lengthened(item.mass, size, -1)),
                is_even=is_even,
                lower=lower,
                upper=upper,
            )
            for item, (lower, upper) in zip(items, bounds, strict=True)
        ]

    def why_unresolved(self, mismatch: float) -> str:
        return (
            f"has lost variance: up to {mismatch:.0%} of some variable's. Its equal masses may be "
            "too few to follow a far point of little mass; padding the samples with points of no "
            "mass gives it more. Particles(keep_covariance=False) also draws points inwards, by "
            "averaging transport that is partly chance."
        )

    def own_points(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.points, np.float64), np.asarray(self.mass, np.float64)

    def support_of(self, axis: int) -> tuple[float, float]:
        low, high = self.support[:, axis].tolist()
        return low, high

    def marginal_quantiles(self, axis: int, levels: np.ndarray) -> np.ndarray:
        quantiles = np.full((len(self), len(levels)), np.nan)
        for row, points, mass in zip(quantiles, *self.own_points(), strict=True):
            if (used := mass > 0).any():
                values = points[used, axis]
                row[:] = np.quantile(values, levels, weights=mass[used], method="inverted_cdf")
        return quantiles

    def moved_points(self, transport: AnyArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points, mass = self.own_points()
        return points[mass > 0], np.asarray(transport, np.float64)[mass > 0], mass[mass > 0]

    def describe(self) -> tuple[str, str]:
        size = f"{'' if self.is_even else 'up to '}{self.points.shape[-2]:,} points"
        return f"samples of {size}", f"{size}, d = {self.dimension}"

    def exported_arrays(self) -> Fields:
        return {"points": np.asarray(self.points), "mass": np.asarray(self.mass)}

    def labelled_arrays(self, columns: Sequence[str]) -> tuple[Fields, Fields]:
        arrays = self.exported_arrays()
        dimensions = {"points": ("point", "column"), "mass": ("point",)}
        return {}, {name: (dimensions[name], arrays[name]) for name in arrays}

    def to_fields(self) -> Fields:
        settings = {"sample_scale": np.array(self.scale or ()), "support": self.support}
        return self.exported_arrays() | settings | {"is_even": self.is_even}

    @classmethod
    def from_fields(cls, fields: Fields, names: tuple[str, ...] | None) -> Self:
        mass, scale, (lower, upper) = fields["mass"], fields["sample_scale"], fields["support"]
        points = np.asarray(fields["points"], np.float64)
        # Bounds are saved in float64, so a point that was rounded onto one may lie just past it.
        rounded = np.array([lower, upper], fields["points"].dtype)
        points = np.where(
            points == rounded[0], lower, np.where(points == rounded[1], upper, points)
        )
        y = cls(
            points,
            None if fields["is_even"] else mass,
            scale=scale if scale.size else None,
            lower=lower,
            upper=upper,
            names=names,
        )
        if mass.shape != y.mass.shape or not np.allclose(mass, y.mass, rtol=1e-5, atol=1e-30):
            raise ValueError("the masses do not match the points, or do not sum to 1")
        # Normalising twice moves the last digit, and predictions would not repeat exactly.
        return replaced(y, mass=to_device(mass)) if mass.dtype == y.mass.dtype else y

    def __repr__(self) -> str:
        size, dimension = ("?", "?", *getattr(self.points, "shape", ()))[-2:]
        return self._repr(f"{size} points, dimension {dimension}")

    def _sample(self) -> tuple[jax.Array, jax.Array]:
        return self.points[:, 0] if self.dimension == 1 else self.points, normalise(self.mass, 1)

    @numpy_if_concrete
    def _atoms(self) -> tuple[AnyArray, AnyArray]:
        xp, values = namespace(self), self.points[..., 0]
        order = xp.argsort(values, axis=-1)
        return xp.take_along_axis(values, order, -1), xp.take_along_axis(self.mass, order, -1)

    def _warn_of_lost_digits(self) -> None:
        points, mass = self.own_points()
        values = points[mass > 0]
        spreads = (points - clouds.heaviest(points, mass))[mass > 0].std(axis=0)
        spreads = np.where(spreads > 0, spreads, (values - values[0]).std(axis=0))
        units.warn_of_lost_digits(values, spreads, self.names)


def _static_bound(ends: Float[np.ndarray, " d"]) -> tuple[float, ...] | None:
    """The variables' lower or upper ends as a field, which is ``None`` if all are open."""
    return None if np.isinf(ends).all() else tuple(ends.tolist())
