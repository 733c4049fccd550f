"""One-dimensional distributions, held as quantile functions."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_host, as_numbers, is_concrete, matmul, namespace, to_device
from cwb.compiling import compiled, numpy_if_concrete
from cwb.grid import Grid
from cwb.modules import Fields, replaced
from cwb.result import Result, closed_form
from cwb.spaces import padding
from cwb.spaces.base import Distributions, checked_names
from cwb.spaces.units import warn_of_lost_digits
from cwb.transport.grid.moments import affine_directions
from cwb.transport.line import piecewise
from cwb.transport.line.cells import cell_averages
from cwb.transport.line.constraints import common_atoms, constrained
from cwb.transport.line.lattices import Lattice
from cwb.transport.line.parts import Parts, moved
from cwb.transport.points import clouds
from cwb.transport.points.projection import clipped

if TYPE_CHECKING:
    from cwb.spaces.densities import Densities
    from cwb.spaces.gaussians import Gaussians

DEFAULT_LEVELS = 1000
_ENDS = ("lower", "upper")


class Levels:
    """Probability levels, hashable by value so that they can be static."""

    def __init__(self, levels: Any) -> None:
        """Take the levels themselves, or a count of midpoints."""
        if not is_concrete(levels):
            raise TypeError("levels are static: build them with NumPy, or outside jit")
        if isinstance(levels, int | np.integer):
            levels = (np.arange(levels) + 0.5) / levels
        self.array = np.array(as_numbers(levels, "levels"))
        if self.array.ndim != 1 or not self.array.size:
            raise ValueError(f"levels must be a vector, got shape {self.array.shape}")
        if not (self.array[0] >= 0 and self.array[-1] <= 1 and (np.diff(self.array) > 0).all()):
            raise ValueError("levels must increase strictly and lie in [0, 1]")
        self.array.flags.writeable = False
        self._bytes = self.array.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Levels) and self._bytes == other._bytes

    def __hash__(self) -> int:
        return hash(self._bytes)


def cell_edges(levels: np.ndarray) -> np.ndarray:
    """The ends of the cells into which the levels divide [0, 1]."""
    return np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]])


def cell_widths(levels: np.ndarray) -> np.ndarray:
    """The probability that each level stands for."""
    return np.diff(cell_edges(levels))


class _Origin(NamedTuple):
    """The responses' mean quantile function, and their least and greatest value at each level.

    Attributes:
        places: If those are of the rest of some `Parts`, the places of the atoms.
        shares: The mean shares on those.
        unit: The length of a share in the vectors.
        lattice: The values to which moved observations are rounded.
    """

    mean: Float[Array, " m"]
    extremes: Float[Array, "2 m"]
    places: AnyArray = None
    shares: AnyArray = None
    unit: AnyArray = None
    lattice: Lattice | None = None


class Quantiles(Distributions):
    """Distributions on the line, as their quantiles at shared levels.

    Moments and distances give each value the width of its level's cell in [0, 1]. Densities,
    probabilities and samples join the values by straight lines.

    Args:
        values: ``(..., m)``, non-decreasing along the last axis.
        levels: ``(m,)``, by default the midpoints ``(j - 0.5) / m``.
        lower: The least value of the support. Barycenters are clipped to it.
        upper: The greatest value of the support.
        names: The variable's name.

    >>> Quantiles([[0, 1, 2], [2, 4, 6]]).mean().round(3).tolist()
    [[1.0], [4.0]]
    """

    values: Float[Array, "... m"]
    _levels: Levels = eqx.field(static=True)
    lower: float | None = eqx.field(static=True)
    upper: float | None = eqx.field(static=True)
    # Which of "lower" and "upper" the user did not give, but cwb set.
    inferred: tuple[str, ...] = eqx.field(static=True, default=(), init=False)

    saved_as = "quantiles"

    def __init__(
        self,
        values: Any,
        levels: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        *,
        names: Any = None,
    ) -> None:
        values = as_numbers(values, "values")
        if values.ndim == 0 or values.size == 0:
            raise ValueError(f"values must have shape (..., m) and not be empty: {values.shape}")
        levels = Levels(values.shape[-1] if levels is None else levels)
        if len(levels.array) != values.shape[-1]:
            raise ValueError(
                f"there are {len(levels.array)} levels, but values has shape {values.shape}"
            )
        self.lower = None if lower is None or float(lower) == -np.inf else float(lower)
        self.upper = None if upper is None or float(upper) == np.inf else float(upper)
        self._levels, self.names, self.inferred = levels, checked_names(names, 1), ()
        if not self.support[0] < self.support[1]:
            raise ValueError(f"lower must be less than upper, got {lower} and {upper}")
        self.values = to_device(values)
        if is_concrete(values):
            self.check()
            spread = (values - values[..., :1]).std(axis=-1).mean()
            warn_of_lost_digits(values.reshape(-1, 1), spread[None], self.names)

    @property
    def levels(self) -> np.ndarray:
        """The probability levels, ``(m,)``."""
        return self._levels.array

    @property
    def support(self) -> tuple[float, float]:
        """The bounds, with infinities where there are none."""
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    @property
    def dimension(self) -> int:
        return 1

    def faults(self) -> dict[str, AnyArray]:
        values, xp = self.values, namespace(self.values)
        # Interpolated quantiles of tied data can step back by a rounding unit.
        slack = 4 * np.finfo(values.dtype).eps * xp.abs(values[..., 1:])
        return {
            "has a quantile that is NaN or infinite": ~xp.isfinite(values).all(axis=-1),
            "has decreasing quantiles": (values[..., 1:] - values[..., :-1] < -slack).any(axis=-1),
        }

    @numpy_if_concrete
    def mean(self) -> jax.Array:
        """The means, ``(..., 1)``."""
        return self._centred()[0]

    @numpy_if_concrete
    def covariance(self) -> jax.Array:
        """The variances, ``(..., 1, 1)``."""
        return clouds.scatter(self._centred()[1], cell_widths(self.levels))

    def marginal(self, axis: Any = 0) -> "Quantiles":
        """The distribution itself, which has one axis."""
        self.select_axes(axis)
        return self

    def density(self, points: Any) -> jax.Array:
        """The density at ``points``, ``(..., *points.shape)``. Atoms do not show in it."""
        return piecewise.density(*self._knots(), self._points(points)[..., 0])

    def probability(self, bounds: Any) -> jax.Array:
        """The probability of the closed interval ``(low, high)``; ``None`` leaves an end open."""
        return piecewise.probability(*self._knots(), self._box(bounds)[0])

    def enclosing_mass(self, points: Any) -> jax.Array:
        """The mass of the smallest density region that holds each point, ``(..., *s)``.

        Under 0.95 is inside the 95% region. The density is smoothed over 5% of the mass.
        """
        heights, at_points = piecewise.smooth_density(*self._knots(), self._points(points)[..., 0])
        return self._enclosing(heights, np.ones(heights.shape), at_points)

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """``count`` independent draws from each item, ``(..., count, 1)``."""
        return piecewise.sample(*self._knots(), key, count)

    def to_quantiles(self, levels: Any = None) -> "Quantiles":
        """The quantiles at other ``levels``, or at that many midpoints."""
        if levels is None or (levels := Levels(levels)) == self._levels:
            return self
        values = piecewise.quantiles(*self._knots(), levels.array)
        return replaced(self, values=values, _levels=levels)

    def to_densities(self, grid: Grid) -> "Densities":
        """The probability of each cell of ``grid``, renormalised to the grid."""
        from cwb.spaces.densities import densities_on

        return densities_on(grid, self)

    def to_gaussians(self) -> "Gaussians":
        """The Gaussians with the same means and variances."""
        from cwb.spaces.gaussians import matching_gaussians

        return matching_gaussians(self)

    def squared_distance_to(self, other: Self) -> Result:
        """The squared L² distance of the quantile functions, on the cells common to both."""
        chex.assert_rank([self.values, other.values], 1)
        edges_a, edges_b = cell_edges(self.levels), cell_edges(other.levels)
        edges = np.union1d(edges_a, edges_b)
        in_a, in_b = (np.searchsorted(e, edges[:-1], side="right") - 1 for e in (edges_a, edges_b))
        gap = self.values[in_a] - other.values[in_b]
        # The second pass takes up the rounding of a long sum.
        rough = (gap**2 * np.diff(edges)).sum()
        return closed_form(rough + ((gap**2 - rough) * np.diff(edges)).sum())

    def transport_map_to(self, other: Self) -> Result:
        """Each value goes to the other's quantile at the same level."""
        return closed_form(other.to_quantiles(self.levels).values)

    def embed(self, in_parts: bool = False) -> tuple[Float[Array, "n size"], Result]:
        """``in_parts`` embeds the rest beside the atoms, and then the shares on them."""
        root_widths = np.sqrt(cell_widths(self.levels))
        if in_parts:
            values, weights = padding.at_capacity(self.values)
            padded = replaced(self, values=values, names=None)
            (shares, rest), places = as_host(padded.parts(weights, weights))
            vectors, origin = _embed(rest[: len(self)], root_widths)
            origin = origin._replace(places=places)
            vectors, origin = _with_shares(vectors, origin, shares[: len(self)])
        else:
            vectors, origin = _embed(self.values, root_widths)
        return vectors, closed_form(origin)

    def vectors_of(self, reference: _Origin, new: Self) -> Result:
        if reference.shares is not None:
            raise ValueError("new distributions cannot be scored in TwoPart's embedding")
        values, mean = as_host((new.to_quantiles(self.levels).values, reference.mean))
        return closed_form((values - mean) * np.sqrt(cell_widths(self.levels)))

    def restore(self, reference: _Origin, vectors: jax.Array, grid: Grid | None) -> Result:
        origin, parts = self._read(reference, vectors)
        result = self.project(parts.rest, origin, reference.extremes)
        if reference.places is None:
            return result
        return self.with_atoms(result, parts.shares, reference.places)

    def moved(
        self, reference: _Origin, vectors: Array, sources: Array, targets: Array, grid: Grid | None
    ) -> Result:
        """The embedding must be ``in_parts``."""
        (origin, source), (_, target) = (self._read(reference, v) for v in (sources, targets))
        edges, places = cell_edges(self.levels), reference.places

        def move(values: Array, source: Parts, target: Parts) -> Array:
            own, steps = Parts.of(values, edges, places), jax.tree.map(jnp.subtract, target, source)
            rest = jnp.where(jnp.isnan(own.rest), origin + source.rest, own.rest)
            rest = moved(rest, origin + source.rest, steps.rest, places[::2], reference.extremes)
            return Parts(own.shares + steps.shares, rest).joined(edges, places)

        values = jax.vmap(move)(self.values, source, target)
        if reference.lattice is not None:
            values = clipped(reference.lattice.rounded_cells(values), *self.support)
        return closed_form(replaced(self, values=values), (len(values),))

    def affine_directions(self, reference: _Origin, size: int) -> tuple[AnyArray, AnyArray]:
        both = affine_directions(np.sqrt(cell_widths(self.levels)), reference.mean[None])
        return padding.lengthened(both[0], size, 1), padding.lengthened(both[1], size, 1)

    @compiled()
    def mixture(self, shares: Float[Array, " n"]) -> Self:
        edges = cell_edges(self.levels)
        masses = (shares[:, None] * np.diff(edges)).ravel()
        return replaced(self.bare(), values=cell_averages(self.values.ravel(), masses, edges))

    def project(self, functions: Float[Array, "k m"], origin: Array, extremes: Array) -> Result:
        """The valid quantile functions nearest to ``origin + functions``: see `constrained`."""
        found = constrained(functions, origin, cell_widths(self.levels), self.support, extremes)
        return found.result(replaced(self, values=found.values))

    def weighted(self, functions: Float[Array, "n m"], weights: Float[Array, " n"]) -> Result:
        """The `project` of the weighted sum of quantile ``functions``, as a batch of one."""
        # Measured from one value, rounding in the weights' sum does not multiply a large offset.
        origin = jax.lax.stop_gradient(functions[0, len(self.levels) // 2])
        extremes = jnp.stack([functions.min(axis=0), functions.max(axis=0)])
        return self.project(matmul(weights, functions - origin)[None], origin, extremes)

    @compiled()
    def parts(self, equal: Float[Array, " n"], weights: Float[Array, " n"]) -> tuple[Parts, Array]:
        """Those of a batch, and their places: the bounds, or atoms that are common by ``equal``.

        A response with no rest takes the others', by their ``weights``.
        """
        edges, places = cell_edges(self.levels), common_atoms(self.values, equal)
        bounds = np.array([self.support[0], np.inf, self.support[1]])
        places = jnp.where(jnp.isfinite(places), places, bounds)
        parts = jax.vmap(lambda row: Parts.of(row, edges, places))(self.values)
        return parts.filled(weights), places

    def with_atoms(self, rest: Result, shares: Float[Array, "k 3"], places: Array) -> Result:
        """The ``rest`` with these shares on the places. What they lose to be valid is ``edge``."""
        edges, fixed = cell_edges(self.levels), jax.lax.stop_gradient(shares)
        parts = Parts(shares, rest.value.values.clip(*places[::2]))
        value = replaced(self, values=jax.vmap(lambda each: each.joined(edges, places))(parts))
        excess = jnp.maximum(-fixed.min(axis=1), fixed.sum(axis=1) - 1).clip(0, 1)
        left = (1 - fixed.clip(0).sum(axis=1)).clip(0)
        edge = jnp.maximum(left * rest.edge, excess)
        return dataclasses.replace(rest, value=value, folded=left * rest.folded, edge=edge)

    @classmethod
    def matched(cls, items: Sequence[Any]) -> list[Any]:
        """An inferred bound is dropped unless every item has that bound."""
        if not all(isinstance(item, Quantiles) for item in items):
            return list(items)
        differing = [end for end in _ENDS if len({getattr(y, end) for y in items}) > 1]
        inferred = tuple(end for end in _ENDS if all(end in y.inferred for y in items))
        return [
            replaced(y, inferred=inferred, **{end: None for end in differing if end in y.inferred})
            for y in items
        ]

    def with_inferred_bounds(self, lower: float, upper: float) -> Self:
        """The same quantiles, with these bounds at whichever ends are open."""
        ends = zip(_ENDS, (lower, upper), strict=True)
        added = {
            end: float(at) for end, at in ends if getattr(self, end) is None and np.isfinite(at)
        }
        return replaced(self, inferred=tuple(added), **added)

    @property
    def embeds_exactly(self) -> bool:
        return True

    def presses_on_bound(self) -> bool:
        return True  # With no bound, it is an atom at an end that holds the mass back.

    def own_levels(self) -> np.ndarray:
        return self.levels

    def support_of(self, axis: int) -> tuple[float, float]:
        return self.support

    def marginal_quantiles(self, axis: int, levels: np.ndarray) -> np.ndarray:
        return np.array([np.interp(levels, self.levels, row) for row in np.asarray(self.values)])

    def describe(self) -> tuple[str, str]:
        return f"quantiles at {len(self.levels)} levels", f"{len(self.levels)} levels"

    def exported_arrays(self) -> Fields:
        return {"values": np.asarray(self.values), "levels": self.levels}

    def labelled_arrays(self, columns: Sequence[str]) -> tuple[Fields, Fields]:
        return {"level": self.levels}, {"quantiles": (("level",), np.asarray(self.values))}

    def to_fields(self) -> Fields:
        is_inferred = np.array([end in self.inferred for end in _ENDS])
        return self.exported_arrays() | {"support": np.array(self.support), "inferred": is_inferred}

    @classmethod
    def from_fields(cls, fields: Fields, names: tuple[str, ...] | None) -> Self:
        lower, upper = np.where(fields["inferred"], [-np.inf, np.inf], fields["support"])
        y = cls(fields["values"], fields["levels"], lower, upper, names=names)
        return y.with_inferred_bounds(*fields["support"])

    def __repr__(self) -> str:
        return self._repr(f"{len(self.levels)} levels")

    def cell_probabilities(self, grid: Grid) -> jax.Array:
        edges = grid.bounds[0][0] + grid.spacing[0] * (np.arange(grid.shape[0] + 1) - 0.5)
        return piecewise.cell_probabilities(*self._knots(), edges)

    def _read(self, reference: _Origin, vectors: Float[Array, "k size"]) -> tuple[Array, Parts]:
        """A middle value, and the vectors' parts measured from it. The rest may be the whole."""
        count = len(self.levels)
        origin, widths = reference.mean[count // 2], cell_widths(self.levels)
        rest = reference.mean - origin + vectors[:, :count] / np.sqrt(widths)
        if reference.shares is None:
            return origin, Parts(jnp.zeros((len(vectors), 3), vectors.dtype), rest)
        return origin, Parts(reference.shares + vectors[:, count:] / reference.unit, rest)

    def _atoms(self) -> tuple[AnyArray, AnyArray]:
        return self.values, cell_widths(self.levels)

    def _centred(self) -> tuple[AnyArray, AnyArray]:
        xp = namespace(self.values)
        widths = xp.broadcast_to(cell_widths(self.levels), self.values.shape)
        return clouds.centred(self.values[..., None], widths)

    @numpy_if_concrete
    def _knots(self) -> tuple[AnyArray, AnyArray]:
        """The values and levels, continued in a straight line to the levels 0 and 1."""
        values, levels, xp = self.values, self.levels, namespace(self.values)
        first, last = values[..., :1], values[..., -1:]
        if len(levels) > 1:
            below = (values[..., 1:2] - first) * (levels[0] / (levels[1] - levels[0]))
            above = (last - values[..., -2:-1]) * ((1 - levels[-1]) / (levels[-1] - levels[-2]))
            first = xp.minimum(first, xp.maximum(first - below, self.support[0]))
            last = xp.maximum(last, xp.minimum(last + above, self.support[1]))
        used = slice(int(levels[0] == 0), len(levels) + 1 + int(levels[-1] < 1))
        return xp.concatenate([first, values, last], axis=-1)[..., used], np.r_[0, levels, 1][used]


@numpy_if_concrete
def _embed(values: AnyArray, root_widths: AnyArray) -> tuple[jax.Array, _Origin]:
    deviations = values - values[0]
    mean = deviations.mean(axis=0)
    extremes = namespace(values).stack([values.min(axis=0), values.max(axis=0)])
    return (deviations - mean) * root_widths, _Origin(values[0] + mean, extremes)


@numpy_if_concrete
def _with_shares(vectors: AnyArray, origin: _Origin, shares: AnyArray) -> tuple[Array, _Origin]:
    """A share counts as a move across the rest's mean deviation."""
    xp, mean = namespace(vectors, shares), shares.mean(axis=0)
    spread = abs(origin.mean - origin.mean[len(origin.mean) // 2]).mean()
    unit = xp.asarray(xp.where(spread > 0, spread, 1))
    return xp.hstack([vectors, (shares - mean) * unit]), origin._replace(shares=mean, unit=unit)
