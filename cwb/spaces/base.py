"""What the three kinds of distribution share: batching, names and pytree plumbing."""

import numbers
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, as_numbers, namespace, refuse
from cwb.grid import Grid


class Distributions:
    """An immutable batch of distributions. Arrays are leaves; all else is static."""

    _leaves: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]]
    names: tuple[str, ...] | None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which index the items."""
        raise NotImplementedError

    @property
    def dimension(self) -> int:
        """The number of variables that one distribution describes."""
        raise NotImplementedError

    def faults(self) -> dict[str, AnyArray]:
        """For each way in which an item can be invalid, which items are."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise a ``ValueError`` that names the first invalid item. Values must be concrete."""
        with np.errstate(all="ignore"):
            for problem, flags in jax.tree.map(np.asarray, self).faults().items():
                refuse(flags, problem)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} are immutable; construct new ones")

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
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            # JAX clamps an index that is out of range, where NumPy raises.
            np.broadcast_to(0, self.batch_shape)[parts]

        def select(leaf: jax.Array) -> jax.Array:
            return leaf[parts + (slice(None),) * (leaf.ndim - len(self.batch_shape))]

        return jax.tree.map(select, self)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in self._leaves]
        return leaves, tuple(vars(self)[name] for name in self._static)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        batch = object.__new__(cls)
        vars(batch).update(zip(cls._static + cls._leaves, (*static, *leaves), strict=True))
        return batch

    def _describe(self, detail: str) -> str:
        if not hasattr(vars(self)[self._leaves[0]], "shape"):
            return f"{type(self).__name__}(...)"
        count = " × ".join(map(str, self.batch_shape)) or "one"
        of = f" of {', '.join(self.names)}" if self.names else ""
        return f"{type(self).__name__}({count}{of}, {detail})"

    def _select_axes(self, axis: Any) -> tuple[list[int], tuple[str, ...] | None]:
        """Resolve one or several axes, by number or name, to their numbers and names."""
        axes = []
        for one in axis if isinstance(axis, list | tuple) else [axis]:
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

    def _check_grid(self, grid: Grid) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a cwb.Grid, got {type(grid).__name__}")
        if grid.ndim != self.dimension:
            raise ValueError(f"grid has {grid.ndim} axes, but the responses have {self.dimension}")

    def _check_one_dimensional(self) -> None:
        if self.dimension != 1:
            raise ValueError(
                f"quantiles need one dimension, not {self.dimension}; take marginal(axis) first"
            )


def checked_names(names: Any, dimension: int) -> tuple[str, ...] | None:
    """Column names as a tuple with one for each variable."""
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != dimension:
        raise ValueError(f"names must hold {dimension} column names, got {names}")
    return names


def invalid(y: Distributions) -> jax.Array:
    """Which items have any fault."""
    return jnp.any(jnp.stack(list(y.faults().values())), axis=0)


def with_leaves(y: Any, *leaves: AnyArray) -> Any:
    """A batch like ``y`` around new arrays, neither checked nor normalised."""
    return jax.tree.unflatten(jax.tree.structure(y), leaves)
