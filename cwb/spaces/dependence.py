"""Two ways to hold how the variables of `Samples` depend on each other, as vectors."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, einsum, matmul
from cwb.backends import map_costly
from cwb.faults import FOLDED_LIMIT
from cwb.result import Result, closed_form
from cwb.spaces import padding
from cwb.transport.gaussian import bures
from cwb.transport.gaussian.factors import Factor, pivoted
from cwb.transport.line import atoms
from cwb.transport.line.isotonic import isotonic, sizeable_folds
from cwb.transport.points import clouds, copulas, slicing
from cwb.transport.points.winsorising import winsorised

DEFAULT_DIRECTIONS, DEFAULT_SWEEPS = 128, 30
# A copula is continuous, so an answer's points need not be as few as a response's.
_COPULA_POINTS = 2048


class Batch(eqx.Module):
    """`Samples` as a compiled program takes them, with only their shapes static."""

    points: Float[Array, "n m d"]
    mass: Float[Array, "n m"]
    weights: Float[Array, " n"]
    scale: Float[AnyArray, " d"]
    is_even: bool = eqx.field(static=True)
    answer_size: int = eqx.field(static=True)

    @classmethod
    def of(cls, y: Any) -> Self:
        """From the `Samples` ``y``, `padding.at_capacity`."""
        points, mass, weights = padding.at_capacity(y.points, y.mass)
        return cls(points, mass, weights, y.scale_or_ones, y.is_even, y.answer_size)

    def quantiles(self, rows: Float[Array, "k m"], mass: Array) -> Float[Array, "k count"]:
        """Each row's quantile function, with a level for each point of an answer."""
        if self.is_even:
            return jnp.repeat(atoms.sort(rows), self.answer_size // len(mass), axis=1)
        return atoms.averages(rows, mass, np.linspace(0, 1, self.answer_size + 1))

    def about_mean(self, items: Float[Array, "n ..."]) -> tuple[Array, Array]:
        """The mean of an array for each response, and the arrays less it."""
        mean, deviations = clouds.centred(items.reshape(len(items), -1), self.weights)
        return mean.reshape(items.shape[1:]), deviations.reshape(items.shape)

    def aligned(self, matrices: Float[Array, "n d d"]) -> tuple[Factor, Array, Array]:
        """A factor of the mean matrix, and `about_mean` of the factors that are aligned with it.

        Unlike a barycenter, the mean needs no solve.
        """
        source = pivoted(einsum("n,nij->ij", self.weights, matrices))
        return source, *self.about_mean(jax.vmap(bures.aligned, (None, 0))(source, matrices))


class Dependence(eqx.Module):
    """The origin of a `Chart`'s coordinates beyond the margins.

    Attributes:
        source: A factor of the responses' mean matrix, to which theirs are aligned.
        factor: The mean of the aligned factors.
    """

    source: Factor
    factor: Float[Array, "d d"]

    # The margins' weight in the squared distance. The means make up the rest of a shift's length.
    margin_share: ClassVar[float]

    @classmethod
    @abc.abstractmethod
    def of(cls, y: Batch) -> tuple[Float[Array, "n size"], Self]:
        """Vectors that sum to zero for the responses ``y``, and their origin."""

    @abc.abstractmethod
    def arrange(self, vector: Array, margins: Float[Array, "d count"], weights: Array) -> Result:
        """Points of variance 1 whose ranks have the dependence that ``vector`` stands for."""

    def repeats(self, count: int) -> int:
        """How many points of the answer share each of a margin's ``count`` values."""
        return 1


class NormalScores(Dependence):
    """A Gaussian copula: the Bures geometry of its correlation matrix, as in Park and Gaynanova.

    Attributes:
        unit: The variables' typical standard deviation, which gives the vectors a length.
    """

    unit: Float[Array, ""]

    margin_share = 1.0

    @classmethod
    def of(cls, y: Batch) -> tuple[Array, Self]:
        source, factor, deviations = y.aligned(copulas.correlations(y.points, y.mass, y.weights))
        squares = (clouds.centred(y.points, y.mass)[1] / y.scale) ** 2
        variance = einsum("n,nm,nmd->d", y.weights, y.mass, squares).mean()
        unit = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        return unit * deviations.reshape(len(y.points), -1), cls(source, factor, unit)

    def arrange(self, vector: Array, margins: Array, weights: Array) -> Result:
        dimension, count = margins.shape
        spread = self.factor + vector.reshape(dimension, dimension) / self.unit
        spread, folded = bures.without_reversal(self.source, spread)
        scores = matmul(slicing.normal_points(count, dimension), slicing.unit_rows(spread).T)
        shaped = slicing.to_shapes(scores.T, slicing.shapes_of(margins))
        return closed_form(slicing.Ranked(scores, shaped.T), folded=folded.astype(scores.dtype))

    def repeats(self, count: int) -> int:
        return math.ceil(_COPULA_POINTS / count)


class Slices(Dependence):
    """The covariance in the Bures geometry, and the quantile functions along fixed directions.

    Both are of winsorised points, since the margins hold the tails and only ranks are needed.

    Attributes:
        shapes: The mean of those quantile functions, less their means.
        pool: Each response as equal masses, taken back by its factor to a covariance of I.
        sweeps: How many steps find the points.
    """

    shapes: Float[Array, "k cells"]
    pool: Float[Array, "n count d"]
    sweeps: int = eqx.field(static=True)

    margin_share = 1 / 3

    @classmethod
    def of(
        cls, y: Batch, directions: int = DEFAULT_DIRECTIONS, sweeps: int = DEFAULT_SWEEPS
    ) -> tuple[Array, Self]:
        normals = slicing.directions(len(y.scale), directions)
        points = clouds.centred(y.points, y.mass)[1] / y.scale
        points = map_costly(lambda item: winsorised(*item), (points, y.mass), points[0].size)
        covariances = clouds.scatter(points, y.mass)
        source, factor, of_factors = y.aligned(covariances)

        def describe(item: tuple) -> tuple[Array, Array]:
            points, mass, covariance = item
            rows = matmul(normals, points.T)
            shapes = atoms.averages(rows, None if y.is_even else mass, slicing.cell_edges())
            evenly = slicing.evened(points, mass, y.answer_size)
            return shapes, matmul(evenly, bures.whitening(source, covariance).T)

        shapes, pool = map_costly(
            describe, (points, y.mass, covariances), len(normals) * y.answer_size
        )
        shapes, of_shapes = y.about_mean(shapes)
        origin = cls(source, factor, shapes, pool, sweeps)
        parts = of_factors * np.sqrt(cls.margin_share), of_shapes * origin._lengths
        return jnp.hstack([part.reshape(len(points), -1) for part in parts]), origin

    def arrange(self, vector: Array, margins: Array, weights: Array) -> Result:
        dimension, slices = len(margins), len(self.shapes)
        of_factor, of_shapes = jnp.split(vector, [self.factor.size])
        spread = self.factor + of_factor.reshape(self.factor.shape) / np.sqrt(self.margin_share)
        spread, collapsed = bures.without_reversal(self.source, spread)
        even = jnp.full(margins.shape[1], 1 / margins.shape[1], margins.dtype)
        own = slicing.shapes_of(winsorised(clouds.centred(margins.T, even)[1], even).T)
        axes = slicing.unit_rows(spread)
        functions = self.shapes + of_shapes.reshape(self.shapes.shape) / self._lengths
        widths = jnp.asarray(slicing.cell_widths(), functions.dtype)
        monotone, _ = isotonic(functions, widths)
        pooled = sizeable_folds(functions, monotone, widths, FOLDED_LIMIT)
        folded = jnp.maximum(collapsed, (widths * pooled).sum(axis=1).mean())
        turned = slicing.unit_rows(matmul(slicing.directions(dimension, slices), spread))
        normals, targets = jnp.vstack([axes, turned]), jnp.vstack([own, monotone])
        shares = np.append(np.full(dimension, 1 / dimension), np.full(slices, 1 / slices)) / 2
        start = slicing.pooled(self.pool, weights)
        white, error = slicing.shape_points(start, normals, shares, targets, self.sweeps)
        points = matmul(white, axes.T)
        result = closed_form(slicing.Ranked(points, points), folded=folded)
        return dataclasses.replace(result, iterations=jnp.int32(self.sweeps), error=error)

    @property
    def _lengths(self) -> np.ndarray:
        """Each frame of directions measures a change of scale in full."""
        return np.sqrt(
            self.margin_share * slicing.cell_widths() * len(self.factor) / len(self.shapes)
        )
