"""The base class of spaces of distributions."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cwb.arrays import (
    AnyArray,
    as_host,
    as_jax,
    as_numbers,
    is_concrete,
    namespace,
    refuse,
    to_device,
)
from cwb.grid import Grid, with_support
from cwb.modules import Fields, replaced
from cwb.result import Result
from cwb.transport.line import lorenz
from cwb.transport.numerics import regions

SPACES = "Quantiles, Gaussians, Densities or Samples"


class Distributions(eqx.Module):
    """An immutable batch of distributions. Every leaf starts with the batch's axes.

    The abstract methods are enough for fits and statistics. The others have neutral defaults, or
    say that the space lacks them. docs/extending.md has an example.

    Attributes:
        names: The variables' names, or ``None``.
        sizes: The size of the sample behind each item, or ``None``.
        units: For each item, the number of the subject, school or other unit that it was observed
            on, or ``None``. Items of one unit share a number. They are whole numbers held as
            floats, so that ``grad`` accepts the batch.
    """

    names: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)
    sizes: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)
    units: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)

    # Its name in a saved fit. A class that does not set its own cannot be saved.
    saved_as: ClassVar[str]
    # Whether comparisons and `restore` compile their own parts, so that a concrete call need not.
    compiles_itself: ClassVar[bool] = False

    # Equinox would compare and hash the arrays.
    __eq__ = object.__eq__  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __check_init__(self) -> None:
        # Equinox gives an unset field another tree structure than one that is set to None.
        vars(self).update(names=self.names, sizes=self.sizes, units=self.units)

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which index the items."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of variables that one distribution describes."""

    @abc.abstractmethod
    def mean(self) -> Float[Array, "... d"]:
        """The means, ``(..., d)``."""

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "... d d"]:
        """The covariance matrices, ``(..., d, d)``."""

    def gini(self) -> Float[Array, "..."]:
        """The Gini coefficient of one variable, ``(...)``; NaN unless the mean is positive."""
        self._check_one_dimensional("gini needs")
        return lorenz.gini(*self._atoms())

    def share(self, low: Any, high: Any) -> Float[Array, "..."]:
        """The share of one variable's total that lies between two levels, ``(...)``.

        So ``share(0.9, 1)`` is that of the top tenth. It is NaN unless the mean is positive.
        """
        levels = self._two_levels(low, high)
        return lorenz.share(*self._atoms(), *levels)

    # Geometry

    @abc.abstractmethod
    def squared_distance_to(self, other: Self) -> Result:
        """W₂² between two single items."""

    def transport_map_to(self, other: Self) -> Result:
        """The optimal map between two single items."""
        raise self._lacks("transport_map_to", "transport_map")

    def comparison_options(self, other: Self, blur: float | None) -> dict[str, float | None]:
        """Check that two batches can be compared, and choose the keywords for each pair."""
        if blur is not None:
            raise ValueError(
                f"blur applies to Densities and Samples; {type(self).__name__} are exact"
            )
        return {}

    @property
    def comparison_size(self) -> int:
        """About the numbers in each array of a comparison that iterates; 0 for a closed form."""
        return 0

    @abc.abstractmethod
    def embed(self) -> tuple[Float[Array, "n size"], Result]:
        """Vectors that sum to zero and whose distances are close to W₂, and their origin.

        This is the logarithmic map at the equal-weight barycenter, and `restore` the exponential.
        The origin is a `Result`, whose value `restore` gets back as its ``reference``.
        """

    @abc.abstractmethod
    def restore(self, reference: Any, vectors: Float[Array, "k size"], grid: Grid | None) -> Result:
        """The distributions that ``vectors`` stand for. A space may ignore the ``grid`` wanted."""

    def vectors_of(self, reference: Any, new: Self) -> Result:
        """The vectors that `embed` would give a batch of ``new`` items, at that ``reference``."""
        raise self._lacks("vectors_of", "a score of new distributions")

    def restore_roughly(self, reference: Any, vectors: Array, grid: Grid | None) -> Result:
        """The same for the many vectors of a resampling, where a space has a quicker way."""
        return self.restore(reference, vectors, grid)

    def as_embedded(self, reference: Any) -> Self:
        """The responses as `moved` takes them."""
        return self

    def moved(
        self,
        reference: Any,
        vectors: Float[Array, "k size"],
        sources: Float[Array, "k size"],
        targets: Float[Array, "k size"],
        grid: Grid | None,
    ) -> Result:
        """These responses, which have these ``vectors``, moved as ``sources`` move to ``targets``.

        A space that holds observations moves those, so that their shapes, bounds and atoms survive.
        """
        return self[0].restore_roughly(reference, vectors + targets - sources, grid)

    def affine_directions(
        self, reference: Any, size: int
    ) -> tuple[Float[AnyArray, "d size"], Float[AnyArray, "q size"]]:
        """Orthonormal vectors of the embedding that shift its origin, and those that stretch it.

        Small samples bias these least, so tests keep their power for means and spreads.
        """
        return np.zeros((1, size)), np.zeros((1, size))

    def mixture(self, shares: Float[Array, " n"]) -> Self:
        """The one distribution that draws from each of ``n`` items with these probabilities."""
        raise self._lacks("mixture", "predictive")

    @property
    def embeds_exactly(self) -> bool:
        """Whether the vectors' distances equal W₂."""
        return False

    def unit_note(self) -> str | None:
        """For concrete responses, a sentence if a choice of units decides their distances."""
        return None

    def presses_on_bound(self) -> Bool[np.ndarray, "..."] | bool:
        """Which concrete items, having lost mass at an edge, lost it at a bound of the support."""
        return bool(np.isfinite([self.support_of(axis) for axis in range(self.dimension)]).any())

    def why_unresolved(self, mismatch: float) -> str:
        """The rest of a warning about an item whose `Result` has so large a mismatch."""
        return (
            f"is not resolved: its mismatch suggests an error of up to {mismatch:.2f} in L1. The "
            "responses have detail that the grid or the solver cannot follow, such as sampling "
            "noise, sharp edges or narrow gaps. Smooth them, use a finer grid, or extrapolate less "
            "far."
        )

    def cell_probabilities(self, grid: Grid) -> Float[Array, "... cells"]:
        """The probability of each cell of ``grid``, not renormalised."""
        raise self._lacks("cell_probabilities", "a prediction on a grid")

    def to_densities(self, grid: Grid) -> "Distributions":
        """The distributions on ``grid``."""
        raise self._lacks("to_densities", "a prediction on a grid")

    # What plots and files need. The batch is concrete; for plots it is flat, around NumPy arrays.

    def own_grid(self) -> Grid | None:
        """The grid that holds the distributions, if one does."""
        return None

    def own_levels(self) -> np.ndarray | None:
        """The probability levels that hold them, if they are held as quantiles."""
        return None

    def own_points(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The points ``(k, m, d)`` and their masses, if they are held as samples."""
        return None

    def support_of(self, axis: int) -> tuple[float, float]:
        """The bounds of one variable."""
        return -np.inf, np.inf

    def marginal_quantiles(self, axis: int, levels: np.ndarray) -> Float[np.ndarray, "k levels"]:
        """The quantiles of one variable."""
        raise self._lacks("marginal_quantiles", "a plot")

    def marginal_density(self, axis: int, points: np.ndarray) -> np.ndarray | None:
        """One variable's density, ``(k, points)``. For ``None``, a plot smooths the quantiles."""
        return None

    def joint_density(
        self, axes: tuple[int, int], points: Sequence[np.ndarray]
    ) -> Float[np.ndarray, "k first second"]:
        """The density of two variables on the product of their ``points``."""
        raise self._lacks("joint_density", "a plot of two variables")

    def moved_points(self, transport: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points that stand for a single item, their images, both ``(m, d)``, and their masses.

        ``transport`` is the value that the item's `transport_map_to` gave.
        """
        raise self._lacks("moved_points", "a plot of a map between two or more variables")

    def host_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and covariances in float64."""
        return np.asarray(self.mean(), np.float64), np.asarray(self.covariance(), np.float64)

    def describe(self) -> tuple[str, str]:
        """A phrase, as in ``quantiles at 9 levels``, and the size alone, as in ``9 levels``."""
        return type(self).__name__, f"d = {self.dimension}"

    def exported_arrays(self) -> Fields:
        """What prediction.npz holds beside the moments."""
        return {}

    def labelled_arrays(self, columns: Sequence[str]) -> tuple[Fields, Fields]:
        """The same for xarray: coordinates, and arrays with their dimensions after the batch's."""
        return {}, {}

    def to_fields(self) -> Fields:
        """The arrays from which `from_fields` makes the batch again."""
        raise self._lacks("to_fields", "save")

    @classmethod
    def from_fields(cls, fields: Fields, names: tuple[str, ...] | None) -> Self:
        """The batch that a saved fit holds, checked as a user's would be."""
        raise NotImplementedError(f"{cls.__name__} does not define from_fields, which load needs")

    # Validity

    def faults(self) -> dict[str, Bool[AnyArray, "..."]]:
        """For each way in which an item can be invalid, which items are."""
        xp, leaves = namespace(self), jax.tree.leaves(self.bare())
        flat = xp.concatenate([leaf.reshape(*self.batch_shape, -1) for leaf in leaves], axis=-1)
        return {"has a value that is NaN or infinite": ~xp.isfinite(flat).all(axis=-1)}

    def check(self) -> None:
        """Raise a ``ValueError`` that names the first invalid item. Values must be concrete."""
        with np.errstate(all="ignore"):
            for problem, flags in as_host(self).faults().items():
                refuse(flags, problem)

    def any_invalid(self) -> Bool[AnyArray, ""]:
        """Whether any item has a fault."""
        with np.errstate(all="ignore"):
            faults = as_host(self).faults()
        return namespace(faults).stack(list(faults.values())).any()

    def valid_or_stand_in(self) -> tuple[Self, Bool[AnyArray, ""]]:
        """The batch, or if it is invalid one that neither loops nor spreads NaN; and which."""
        bad = self.any_invalid()
        if namespace(bad) is np and not bad:
            return self, bad
        return jax.tree.map(lambda leaf: jnp.where(bad, 1, leaf), self), bad

    # Batches and arguments

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("a single distribution has no length; y[None] makes a batch of one")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(
            np.asarray(p) if isinstance(p, list | range) or hasattr(p, "to_numpy") else p
            for p in parts
        )
        is_known = not any(isinstance(part, jax.core.Tracer) for part in parts)
        if is_known:
            # JAX clamps an index that is out of range, where NumPy raises.
            parts = as_host(parts)
            np.broadcast_to(0, self.batch_shape)[parts]

        def select(leaf: AnyArray) -> AnyArray:
            place = parts + (slice(None),) * (leaf.ndim - len(self.batch_shape))
            if isinstance(leaf, np.ndarray):
                return leaf[place]
            return as_jax(as_host(leaf)[place]) if is_known else leaf[place]

        return jax.tree.map(select, self)

    @classmethod
    def matched(cls, items: Sequence[Any]) -> list[Any]:
        """The same distributions, padded if that is what it takes for them to share a batch."""
        return list(items)

    def renamed(self, names: tuple[str, ...] | None) -> Self:
        """The same distributions, with other names for their variables."""
        return replaced(self, names=names)

    def sampled(self, sizes: Any = None, units: Any = None) -> Self:
        """The same distributions with these sample ``sizes``, and these ``units`` if given."""
        given = {"sizes": sizes, "units": units}
        checked = {
            name: to_device(_one_per_item(values, self.batch_shape, name))
            for name, values in given.items()
            if values is not None
        }
        return replaced(self, **checked)

    def sampled_like(self, other: "Distributions") -> Self:
        """The same distributions with the sizes and units of ``other``, which they came from."""
        return replaced(self, sizes=other.sizes, units=other.units)

    def bare(self) -> Self:
        """The distributions without sizes and units, which mean nothing to transport."""
        return replaced(self, sizes=None, units=None)

    def _lacks(self, method: str, use: str) -> NotImplementedError:
        kind = type(self).__name__
        return NotImplementedError(f"{kind} does not define {method}, which {use} needs")

    def _repr(self, detail: str) -> str:
        if not all(hasattr(leaf, "shape") for leaf in jax.tree.leaves(self) or [None]):
            return f"{type(self).__name__}(...)"
        count = " × ".join(map(str, self.batch_shape)) or "one"
        of = f" of {', '.join(self.names)}" if self.names else ""
        return f"{type(self).__name__}({count}{of}, {detail})"

    def select_axes(self, axis: Any) -> tuple[list[int], tuple[str, ...] | None]:
        """Resolve one or several axes, by number or name, to their numbers and names."""
        axes = []
        for one in axis if isinstance(axis, list | tuple | range) else [axis]:
            if isinstance(one, str) and one in (self.names or ()):
                axes.append((self.names or ()).index(one))
            elif isinstance(one, numbers.Integral) and -self.dimension <= int(one) < self.dimension:
                axes.append(int(one) % self.dimension)
            else:
                known = list(self.names or range(self.dimension))
                raise ValueError(f"there is no axis {one!r}; the axes are {known}")
        if not axes or len(set(axes)) < len(axes):
            raise ValueError(f"axis must name one or more distinct axes, got {axis!r}")
        return axes, self.names and tuple(self.names[k] for k in axes)

    def _points(self, points: Any) -> AnyArray:
        """Points as ``(..., d)``; in one dimension the last axis may be left out."""
        points = as_numbers(points, "points")
        if self.dimension == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            return points[..., None]
        if points.shape[-1:] != (self.dimension,):
            raise ValueError(f"points must have shape (..., {self.dimension}), got {points.shape}")
        return points

    def _box(self, bounds: Any) -> AnyArray:
        """A box as ``(d, 2)``, with infinities where ``bounds`` has ``None``."""
        try:
            flat = bounds[0] is None or np.ndim(bounds[0]) == 0
            pairs = [bounds] if self.dimension == 1 and len(bounds) == 2 and flat else bounds
            sides = [
                (-np.inf if low is None else low, np.inf if high is None else high)
                for low, high in ((None, None) if pair is None else pair for pair in pairs)
            ]
        except (TypeError, ValueError, IndexError):
            sides = []
        if len(sides) != self.dimension:
            raise ValueError(
                f"bounds must hold a (low, high) pair for each of {self.dimension} axes, "
                f"got {bounds!r}"
            )
        box = as_numbers(sides, "bounds")
        if namespace(box) is np:
            refuse(~(box[:, 0] <= box[:, 1]), "of bounds does not have low <= high", "axis")
        return box

    def check_grid(self, grid: Grid) -> None:
        """Refuse anything but a grid with an axis for each variable."""
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a cwb.Grid, got {type(grid).__name__}")
        if grid.ndim != self.dimension:
            raise ValueError(f"grid has {grid.ndim} axes, but the responses have {self.dimension}")

    def _check_one_dimensional(self, subject: str = "quantiles need") -> None:
        if self.dimension != 1:
            raise ValueError(
                f"{subject} one dimension, not {self.dimension}; take marginal(axis) first"
            )

    def _atoms(self) -> tuple[AnyArray, AnyArray]:
        """One variable's ascending values, and their masses."""
        if not hasattr(self, "to_quantiles"):
            raise self._lacks("to_quantiles", "a measure of inequality")
        return self.to_quantiles()._atoms()

    def _two_levels(self, low: Any, high: Any) -> AnyArray:
        self._check_one_dimensional("share needs")
        levels = as_numbers([low, high], "low and high")
        if levels.shape != (2,) or (is_concrete(levels) and not 0 <= levels[0] <= levels[1] <= 1):
            raise ValueError(
                f"share takes two levels with 0 <= low <= high <= 1: {low!r}, {high!r}"
            )
        return levels

    def _enclosing(self, heights: AnyArray, masses: AnyArray, at_points: AnyArray) -> jax.Array:
        """``enclosing_mass``, from the densities of some pieces and those at the points."""
        flat = [
            each.reshape(*self.batch_shape, -1) for each in as_host((heights, masses, at_points))
        ]
        return as_jax(as_host(regions.mass_above(*flat)).reshape(at_points.shape))


def _one_per_item(given: Any, shape: tuple[int, ...], name: str) -> AnyArray:
    """Sizes or the numbers of units. Traced ones that are unusable become NaN."""
    values = as_numbers(given, name)
    if values.shape != shape:
        raise ValueError(
            f"{name} must hold one number for each of {math.prod(shape)} responses, got shape "
            f"{values.shape}"
        )
    is_usable = (values < np.inf) & (values > 0 if name == "sizes" else values >= 0)
    if not is_concrete(values):
        return jnp.where(is_usable.all(), values, np.nan)
    least = "positive" if name == "sizes" else "0 or more"
    refuse(~is_usable, f"of {name} is not a finite number that is {least}", "entry")
    return values


def checked_names(names: Any, dimension: int) -> tuple[str, ...] | None:
    """Column names as a tuple with one for each variable."""
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != dimension:
        raise ValueError(f"names must hold {dimension} column names, got {names}")
    return names


def check_responses(y: Any, name: str = "y") -> None:
    """Refuse anything but a valid batch of distributions with one axis."""
    if not isinstance(y, Distributions):
        raise TypeError(f"{name} must be {SPACES}, got {type(y).__name__}")
    if len(y.batch_shape) != 1:
        raise ValueError(
            f"{name} must hold n responses on one batch axis, got shape {y.batch_shape}"
        )
    if namespace(y) is np:
        y.check()


def grid_for(y: Distributions, grid: Grid) -> Grid:
    """``grid``, checked against ``y``, and bounded at any end that lies at a bound of ``y``."""
    y.check_grid(grid)
    return with_support(grid, [y.support_of(axis) for axis in range(grid.ndim)])


def onto_grid(result: Result, grid: Grid | None) -> Result:
    """``result`` as densities on ``grid``, if that is given, noting what the grid misses."""
    if grid is None or result.value.own_grid() == grid:
        return result
    mass = result.value.cell_probabilities(grid)
    mass = mass if grid.mask is None else mass * grid.mask
    missed = 1 - mass.sum(axis=tuple(range(-grid.ndim, 0)))
    edge = jnp.maximum(result.edge, missed)
    return dataclasses.replace(result, value=result.value.to_densities(grid), edge=edge)


def check_pair(a: Any, b: Any) -> None:
    """Refuse two batches that are not of one space."""
    if not isinstance(a, Distributions) or type(a) is not type(b):
        raise TypeError(
            f"a and b must both be {SPACES}, got "
            f"{type(a).__name__} and {type(b).__name__}; convert one with its to_* methods"
        )
    if a.dimension != b.dimension:
        raise ValueError(f"a has dimension {a.dimension}, but b has {b.dimension}")
