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

from cwb.arrays import matmul
from cwb.backends import map_costly
from cwb.faults import FOLDED_LIMIT
from cwb.modules import replaced
from cwb.result import Result, closed_form
from cwb.transport.gaussian import bures
from cwb.transport.gaussian.factors import Factor, pivoted
from cwb.transport.line import atoms
from cwb.transport.line.isotonic import isotonic, sizeable_folds
from cwb.transport.points import clouds, copulas, slicing, winsorising

DEFAULT_DIRECTIONS, DEFAULT_SWEEPS = 128, 30
# Enough for the margins to settle beside the correlations.
_MARGIN_SWEEPS = 8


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
    def of(cls, y: Any) -> tuple[Float[Array, "n size"], Self]:
        """Vectors that sum to zero for the `Samples` ``y``, and their origin."""

    @abc.abstractmethod
    def arrange(self, vector: Array, margins: Float[Array, "d count"], weights: Any) -> Result:
        """Points of variance 1 whose ranks have the dependence that ``vector`` stands for."""

    @abc.abstractmethod
    def rough(self) -> Self:
        """The same, for when only the correlations matter."""

    def repeats(self, count: int) -> int:
        """How many points of the answer share each of a margin's ``count`` values."""
        return 1


class NormalScores(Dependence):
    """A Gaussian copula: the Bures geometry of its correlation matrix, as in Park and Gaynanova.

    Attributes:
        unit: The variables' typical standard deviation, which gives the vectors a length.
        fewest_points: The copula is continuous, so an answer's points need not be as few as a
            response's.
    """

    unit: Float[Array, ""]
    fewest_points: int = eqx.field(static=True, default=2048)

    margin_share = 1.0

    @classmethod
    def of(cls, y: Any) -> tuple[Array, Self]:
        source, factors = _aligned(copulas.correlations(y.points, y.mass))
        deviations, factor = _about_mean(factors)
        variance = (jnp.diagonal(y.covariance(), axis1=1, axis2=2) / y.scale_or_ones**2).mean()
        unit = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        return unit * deviations.reshape(len(y), -1), cls(source, factor, unit)

    def arrange(self, vector: Array, margins: Array, weights: Any) -> Result:
        dimension, count = margins.shape
        spread = self.factor + vector.reshape(dimension, dimension) / self.unit
        spread, folded = bures.without_reversal(self.source, spread)
        scores = matmul(slicing.normal_points(count, dimension), slicing.unit_rows(spread).T)
        shaped = slicing.to_shapes(scores.T, slicing.shapes_of(margins))
        return closed_form(slicing.Ranked(scores, shaped.T), folded=folded.astype(scores.dtype))

    def rough(self) -> Self:
        return replaced(self, fewest_points=1)

    def repeats(self, count: int) -> int:
        return math.ceil(self.fewest_points / count)


class Slices(Dependence):
    """The covariance in the Bures geometry, and the quantile functions along fixed directions.

    Both are of points with tamed tails, since the margins hold those and only ranks are needed.

    Attributes:
        shapes: The mean of those quantile functions, less their means.
        pool: Each response as equal masses, taken back by its factor to a covariance of I.
        sweeps: How many steps find the points; with 0 the directions are not used.
    """

    shapes: Float[Array, "k cells"]
    pool: Float[Array, "n count d"]
    sweeps: int = eqx.field(static=True)

    margin_share = 1 / 3

    @classmethod
    def of(
        cls, y: Any, directions: int = DEFAULT_DIRECTIONS, sweeps: int = DEFAULT_SWEEPS
    ) -> tuple[Array, Self]:
        normals = slicing.directions(y.dimension, directions)
        points = clouds.centred(y.points, y.mass)[1] / y.scale_or_ones
        points = map_costly(lambda item: winsorising.tamed(*item), (points, y.mass), points[0].size)
        covariances = clouds.scatter(points, y.mass)
        source, factors = _aligned(covariances)

        def describe(item: tuple) -> tuple[Array, Array]:
            points, mass, covariance = item
            mass = None if y.is_even else mass
            shapes = atoms.averages(matmul(normals, points.T), mass, slicing.cell_edges())
            evenly = slicing.evened(points, mass, y.answer_size)
            return shapes, matmul(evenly, bures.whitening(source, covariance).T)

        shapes, pool = map_costly(
            describe, (points, y.mass, covariances), len(normals) * y.answer_size
        )
        (of_factors, factor), (of_shapes, shapes) = _about_mean(factors), _about_mean(shapes)
        found = cls(source, factor, shapes, pool, sweeps)
        parts = of_factors * np.sqrt(cls.margin_share), of_shapes * found._lengths
        return jnp.hstack([part.reshape(len(y), -1) for part in parts]), found

    def arrange(self, vector: Array, margins: Array, weights: Any) -> Result:
        dimension, slices = len(margins), len(self.shapes)
        of_factor, of_shapes = jnp.split(vector, [self.factor.size])
        spread = self.factor + of_factor.reshape(self.factor.shape) / np.sqrt(self.margin_share)
        spread, collapsed = bures.without_reversal(self.source, spread)
        even = jnp.full(margins.shape[1], 1 / margins.shape[1], margins.dtype)
        own = slicing.shapes_of(winsorising.tamed(clouds.centred(margins.T, even)[1], even).T)
        axes = slicing.unit_rows(spread)
        normals, targets, shares = axes, own, np.full(dimension, 1 / dimension)
        folded = collapsed.astype(spread.dtype)
        if self.sweeps:
            functions = self.shapes + of_shapes.reshape(self.shapes.shape) / self._lengths
            widths = jnp.asarray(slicing.cell_widths(), functions.dtype)
            monotone, _ = isotonic(functions, widths)
            pooled = sizeable_folds(functions, monotone, widths, FOLDED_LIMIT)
            folded = jnp.maximum(folded, (widths * pooled).sum(axis=1).mean())
            turned = slicing.unit_rows(matmul(slicing.directions(dimension, slices), spread))
            normals, targets = jnp.vstack([axes, turned]), jnp.vstack([own, monotone])
            shares = np.concatenate([shares, np.full(slices, 1 / slices)]) / 2
        start, sweeps = slicing.pooled(self.pool, weights), self.sweeps or _MARGIN_SWEEPS
        white, error = slicing.shape_points(start, normals, shares, targets, sweeps)
        points = matmul(white, axes.T)
        found = closed_form(slicing.Ranked(points, points), folded=folded)
        return dataclasses.replace(found, iterations=jnp.int32(sweeps), error=error)

    def rough(self) -> Self:
        return replaced(self, sweeps=0)

    @property
    def _lengths(self) -> np.ndarray:
        """Each frame of directions measures a change of scale in full."""
        return np.sqrt(
            self.margin_share * slicing.cell_widths() * len(self.factor) / len(self.shapes)
        )


def _aligned(matrices: Float[Array, "n d d"]) -> tuple[Factor, Float[Array, "n d d"]]:
    """Factors that all face one of the mean matrix, which unlike a barycenter needs no solve."""
    source = pivoted(matrices.mean(axis=0))
    return source, jax.vmap(bures.aligned, (None, 0))(source, matrices)


def _about_mean(items: Array) -> tuple[Array, Array]:
    deviations = items - items[0]
    offset = deviations.mean(axis=0)
    return deviations - offset, items[0] + offset
