"""A grid's points as arrays, so that a compiled program does not depend on the grid's bounds."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cwb.arrays import AnyArray, indicator
from cwb.grid import Grid, scaled_axes, scaled_spacing, within_support
from cwb.transport.grid.blur import cell

Axes = tuple[AnyArray, ...]


class Domain(NamedTuple):
    """Equidistant points, with an ``indicator`` that is 1 inside the domain and 0 outside.

    The indicator has the grid's shape. In a `flat` domain it is a padded vector instead, so that
    the program does not depend on the shape either.
    """

    first: Float[AnyArray, " d"]
    steps: Float[AnyArray, " d"]
    shape: Int[AnyArray, " d"]
    indicator: Float[AnyArray, "..."]

    @classmethod
    def of(cls, target: Grid, source: Grid, unit: float = 1.0) -> "Domain":
        """``target`` within the bounds of ``source``, from its centre and in its scaled units."""
        first = np.array([x[0] for x in scaled_axes(target, source)])
        steps = scaled_spacing(target) * target.scale / source.scale
        inside = indicator(target.mask, target.shape) * within_support(target, source)
        return cls(first / unit, steps / unit, np.array(target.shape, np.int32), inside)

    @classmethod
    def pair(cls, source: Grid, target: Grid) -> tuple["Domain", "Domain"]:
        """Both grids in units of the source's `cell`, which keeps determinants in range."""
        return cls.of(source, source, cell(source)), cls.of(target, source, cell(source))

    @property
    def axes(self) -> Axes:
        """The coordinates along each axis, unless the domain is flat."""
        counts = enumerate(self.indicator.shape)
        return tuple(self.first[k] + self.steps[k] * np.arange(count) for k, count in counts)

    def refined(self, parts: Int[np.ndarray, " d"]) -> "Domain":
        """The domain with each cell cut into so many parts along each axis."""
        first, inside = self.first - self.steps * (1 - 1 / parts) / 2, np.ones(parts)
        shape = (self.shape * parts).astype(np.int32)
        return Domain(first, self.steps / parts, shape, np.kron(self.indicator, inside))

    def flat(self, size: int) -> "Domain":
        """The domain with its points in C order, and further ones outside it up to ``size``."""
        return self._replace(
            indicator=np.pad(self.indicator.ravel(), (0, size - self.shape.prod()))
        )

    def points(self) -> Float[Array, "d points"]:
        """The coordinates of each point of a flat domain."""
        numbers = jnp.arange(self.indicator.size, dtype=jnp.int32)
        cells = (
            jnp.stack([numbers // stride for stride in strides(self.shape)]) % self.shape[:, None]
        )
        return self.first[:, None] + self.steps[:, None] * cells

    def holds(self, positions: Float[Array, " d *points"]) -> Float[Array, "*points"]:
        """1 for each position that lies in a cell of the domain, else 0."""
        index, is_in_box = 0, True
        for k, stride in enumerate(strides(self.shape)):
            place = jnp.round((positions[k] - self.first[k]) / self.steps[k])
            is_in_box &= (place >= 0) & (place < self.shape[k])
            index += stride * place.astype(jnp.int32)
        return is_in_box * jnp.ravel(self.indicator).at[index].get(mode="clip")


def strides(shape: AnyArray) -> list[AnyArray]:
    """How far apart neighbours along each axis lie in C order. The shape may be traced."""
    return [math.prod(shape[j] for j in range(k + 1, len(shape))) for k in range(len(shape))]
