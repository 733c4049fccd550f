"""`Samples` as their transport maps from one set of reference points, and the way back to points.

Each response is paired, point for point, with the reference. A weighted sum of partners is then the
paper's estimator under its condition AD. Pairs are partly chance, and a sum averages that part of
the variance away, so one linear map restores the Bures barycenter of the covariances. Last, the
points are brought within the `Walls` and onto the atoms that the responses share.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, einsum, matmul, namespace
from cwb.backends import map_costly
from cwb.compiling import compiled
from cwb.result import Result, closed_form
from cwb.spaces import padding
from cwb.spaces.charts import lost_share
from cwb.spaces.dependence import Batch
from cwb.spaces.pairing import Anchor, paired
from cwb.transport.gaussian import bures
from cwb.transport.gaussian.factors import Factor, pivoted
from cwb.transport.points import clouds, facets
from cwb.transport.points.projection import Features
from cwb.transport.points.walls import Margins, Walls, shapes_of
from cwb.transport.points.winsorising import excess

# Times this, the coordinates that only `points_at` needs add nothing to a vector's length.
CARRIED = 2.0**-16


class Coordinates(NamedTuple):
    """What a vector holds. Only the points count in its length.

    Attributes:
        points: The partner of each reference point, from the centre and in units of the scale.
        factor: A factor of the covariance, aligned with that of the responses' mean.
        shapes: Those of the features: see `walls.shapes_of`.
    """

    points: Float[Array, "... count d"]
    factor: Float[AnyArray, "... d d"]
    shapes: Float[Array, "... f cells"]


class Matches(eqx.Module):
    """The origin of the coordinates. The responses are a padded `Batch`.

    Attributes:
        anchor: What they were paired with.
        points: Each response's own points, in the order of their partners.
        influence: Each point's weight in a covariance, which is less if a partner is an outlier.
        source: A factor of the responses' mean covariance.
        lost: The part of each response's variance that equal masses could not follow.
    """

    origin: Coordinates
    anchor: Anchor
    scale: Float[Array, " d"]
    points: Float[Array, "n count d"]
    walls: Walls
    influence: Float[Array, " count"]
    source: Factor
    equal_weights: Float[Array, " n"]
    variances: Float[Array, "n 1"]
    lost: Float[Array, "n 1"]

    @property
    def size(self) -> int:
        """The numbers in an answer."""
        return self.origin.points.size

    @compiled()
    def points_at(self, vector: Float[Array, " size"], weights: Float[Array, " n"]) -> Result:
        """The points of one vector. They keep the atoms of the responses that have ``weights``."""
        result, margins = self.unconfined(vector)
        points = self.walls.confined(result.value, margins, weights)
        mismatch = lost_share(weights, self.lost, self.variances)
        return dataclasses.replace(result, value=points, mismatch=mismatch)

    def vectors_of(self, y: Batch, n: int) -> Float[AnyArray, "n size"]:
        """The part that counts in a length, of the vectors of ``n`` further samples."""
        return _displacements(
            self.origin.points, self.walls.centre, y, paired(y, n, self.anchor)[0]
        )

    def affine_directions(self, size: int) -> tuple[AnyArray, AnyArray]:
        """The vectors that shift each variable, and those that stretch it."""
        points, xp = as_numbers(self.origin.points, "points"), namespace(self.origin)
        (count, dimension), deviations = points.shape, points - points[0]
        deviations = deviations - deviations.mean(axis=0)
        lengths, each = xp.linalg.norm(deviations, axis=0), np.eye(dimension)[:, None]
        fields = np.full((count, 1), count**-0.5), deviations / xp.where(lengths > 0, lengths, 1)
        first, second = (
            padding.lengthened((each * f).reshape(dimension, -1), size, 1) for f in fields
        )
        return first, second

    def lengths(self) -> Coordinates:
        """What each coordinate is multiplied by in a vector."""
        units = matmul(abs(self.walls.features.normals), self.scale)[:, None]
        return Coordinates(
            len(self.origin.points) ** -0.5, CARRIED, CARRIED / jnp.where(units > 0, units, 1)
        )

    def unconfined(self, vector: Float[Array, " size"]) -> tuple[Result, Margins]:
        """A vector's points less the centre, before any constraint, and its features' margins."""
        pieces = jnp.split(vector, np.cumsum([part.size for part in self.origin[:-1]]))
        points, factor, shapes = (
            part + piece.reshape(part.shape) / length
            for part, piece, length in zip(self.origin, pieces, self.lengths(), strict=True)
        )
        factor, collapsed = bures.without_reversal(self.source, factor)
        points = self.scale * with_covariance(points, self.influence, matmul(factor, factor.T))
        margins = self.walls.margins(points, shapes, self.influence)
        folded = jnp.maximum(collapsed, margins.folded)
        return closed_form(points, folded=folded, edge=margins.edge), margins


@compiled()
def _displacements(origin: Array, centre: Array, y: Batch, points: Array) -> Array:
    shifts = clouds.centred(clouds.without_padding(y.points, y.mass), y.mass)[0] - centre
    placed = (clouds.less_mean(points) + shifts[:, None]) / y.scale
    return (placed - origin).reshape(len(points), -1) / len(origin) ** 0.5


def with_covariance(points: Float[Array, "count d"], influence: Array, wanted: Array) -> Array:
    """The points after the optimal linear map to the ``wanted`` covariance, with the same mean.

    A point counts, and moves, by its ``influence`` from 0 to 1.
    """
    masses = influence / influence.sum()
    deviations = clouds.centred(points, masses)[1]
    own = pivoted(clouds.scatter(deviations, masses))
    change = matmul(bures.aligned(own, wanted) - own.matrix, own.inverse)
    return points + influence[:, None] * matmul(deviations, change.T)


def embed(y: Any) -> tuple[Float[Array, "n size"], Result]:
    """The vectors of `Samples` in two or more variables, and their `Matches`."""
    batch = Batch.of(y)
    vectors, matches = _assembled(batch, *paired(batch, len(y)), y.support)
    return padding.cropped(vectors, len(y)), closed_form(matches)


@compiled()
def _assembled(
    y: Batch, points: Float[Array, "n count d"], anchor: Anchor, support: Array
) -> tuple[Array, Matches]:
    """The vectors and their origin, from the responses' points in the order of their partners."""
    (n, count, dimension), own = points.shape, clouds.without_padding(y.points, y.mass)
    normals, pivots = facets.features(points.reshape(-1, dimension), (y.weights > 0).sum() * count)
    means, deviations = clouds.centred(own, y.mass)
    (centre, shifts), centred = y.about_mean(means), clouds.less_mean(points) / y.scale

    def describe(item: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, mass, partners = item
        quantiles = y.quantiles(matmul(normals, rows.T), mass)
        median = quantiles[:dimension, count // 2]
        return quantiles, shapes_of(quantiles), excess(*jax.lax.stop_gradient((partners, median)))

    quantiles, shapes, excesses = map_costly(describe, (own, y.mass, points), count * len(normals))
    influence = excesses.max(axis=0) ** -2
    masses = (influence / influence.sum())[None]
    source, *factors = y.aligned(clouds.scatter(clouds.centred(centred, masses)[1], masses))
    placed = y.about_mean(centred + (shifts / y.scale)[:, None])
    origin, changes = map(Coordinates, placed, factors, y.about_mean(shapes))

    features = Features.of(normals, pivots, source, y.scale)
    walls = Walls.of(
        features, centre, quantiles, y.weights, einsum("n,nm->", y.weights, y.mass**2), support
    )
    variances = einsum("nm,nmd->n", y.mass, (deviations / y.scale) ** 2)[:, None]
    lost = (variances - (centred**2).sum(axis=(1, 2))[:, None] / count).clip(0) * (not y.is_even)
    matches = Matches(
        origin, anchor, y.scale, points, walls, influence, source, y.weights, variances, lost
    )
    columns = jax.tree.map(lambda a, b: (a * b).reshape(n, -1), changes, matches.lengths())
    return jnp.hstack(columns), matches
