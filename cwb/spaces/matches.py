"""`Samples` as their transport maps from one set of reference points, and the way back to points.

Each response is paired, point for point, with the reference. A weighted sum of partners is then the
paper's estimator under its condition AD. Pairs are partly chance, and a sum averages that part of
the variance away, so one linear map restores the Bures barycenter of the covariances. Last, the
points are brought within the `Walls` and onto the atoms that the responses share.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_host, as_numbers, einsum, matmul, namespace
from cwb.backends import map_costly
from cwb.batching import each_item
from cwb.compiling import compiled
from cwb.modules import replaced
from cwb.result import Result, closed_form
from cwb.spaces import padding
from cwb.spaces.base import CARRIED
from cwb.spaces.charts import lost_share
from cwb.spaces.dependence import Batch
from cwb.transport.gaussian import bures
from cwb.transport.gaussian.factors import Factor, pivoted
from cwb.transport.line import atoms
from cwb.transport.line.constraints import between, constrained, shared_atoms
from cwb.transport.points import clouds, facets, matching, slicing
from cwb.transport.points.walls import Walls
from cwb.transport.points.winsorising import excess

# The reference is the mean of so many responses, each paired with the most typical one.
_FIRST_ROUND = 8
# In standard deviations. It parts tied reference points in the same way for every response.
_JITTER = 1e-4


class Coordinates(NamedTuple):
    """What a vector holds. Only the points count in its length.

    Attributes:
        points: The partner of each reference point, from the centre and in units of the scale.
        factor: A factor of the covariance, aligned with that of the responses' mean.
        shapes: Each feature's least value, its means in a few cells and its greatest value, all
            less its mean.
    """

    points: Float[Array, "... count d"]
    factor: Float[Array, "... d d"]
    shapes: Float[Array, "... f cells"]


class Matches(eqx.Module):
    """The origin of the coordinates. The responses are a padded `Batch`.

    Attributes:
        points: Each response's own points, in the order of their partners.
        quantiles: Those of each response's features.
        extremes: The least and greatest of the responses' means in each cell.
        influence: Each point's weight in a covariance, which is less if a partner is an outlier.
        source: A factor of the responses' mean covariance.
        lost: The part of each response's variance that equal masses could not follow.
    """

    origin: Coordinates
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    points: Float[Array, "n count d"]
    quantiles: Float[Array, "n f count"]
    extremes: Float[Array, "2 f cells"]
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
        result, outer, cells, moments = self._unconfined(vector)
        count, edges = len(self.influence), slicing.cell_edges()
        # A point past a wall is reflected, and so makes no atom; at most halfway to its own cell.
        own = np.searchsorted(edges, np.arange(count) / count, "right") - 1
        last = np.searchsorted(edges, (np.arange(count) + 1) / count).clip(None, len(edges) - 1)
        cells = jnp.hstack([outer[0, :, None], cells, outer[1, :, None]])
        soft = (outer[..., None] + jnp.stack([cells[:, own], cells[:, last + 1]])) / 2
        inner = self._between_atoms(weights)[1]
        limits = jnp.stack([each.clip(*inner).clip(*outer[..., None]) for each in (outer[..., None], soft)])

        def by_rank(feature: tuple) -> Array:
            normal, both = feature

            def ranked() -> Array:
                values = matmul(result.value, normal)
                firm, soft = both[..., atoms.ranks(values)]
                values += matmul(self.centre, normal)
                mirrored = jnp.stack([jnp.minimum(soft[0], 2 * firm[0] - values), jnp.maximum(soft[1], 2 * firm[1] - values)])
                return jnp.where(jnp.stack([values < firm[0], values > firm[1]]), mirrored, firm)

            return jax.lax.cond(jnp.isfinite(both).any(), ranked, lambda: both[0])

        limits = jax.lax.map(by_rank, (self.walls.normals, jnp.moveaxis(limits, 2, 0))).swapaxes(0, 1)
        points = self.walls.confined(result.value, self.centre, limits, moments)
        mismatch = lost_share(weights, self.lost, self.variances)
        return dataclasses.replace(result, value=points, mismatch=mismatch)

    def moved(self, own: Float[Array, "count d"], vector: Array, source: Array, target: Array) -> Result:
        """A response's ``own`` points, moved as the vector ``source`` moves to ``target``.

        A point on a wall or an atom stays on it, and no other point reaches the wall.
        """
        result, outer, _, moments = self._unconfined(vector + target - source)
        values, walls = matmul(self.walls.normals, own.T), self.walls
        middles = jax.vmap(atoms.middle_ranks)(values)
        at_ends, inner = jnp.take_along_axis(self._between_atoms(self.equal_weights), middles[None, None], -1)
        ends = jnp.where(jnp.isfinite(walls.ends), walls.ends, walls.bounds)[..., None]
        old, new = (jnp.where(jnp.isfinite(at_ends), at_ends, each) for each in (ends, outer[..., None]))
        gaps = jnp.where(jnp.isfinite(old), values - old, 1)
        # A point keeps half its distance from a wall, or less if the mean comes nearer.
        mean = matmul(walls.normals, self.centre) + moments[0]
        before, after = (jnp.where(jnp.isfinite(old), m[:, None] - e, 1) for m, e in ((values.mean(axis=1), old), (mean, new)))
        limits = new + gaps * (after / jnp.where(before != 0, before, 1)).clip(0, 1) / 2
        limits = jnp.where(gaps[0] == 0, new[0], jnp.where(gaps[1] == 0, new[1], limits))
        limits = jnp.where((inner == values).all(axis=0), values, limits)
        points = walls.confined(result.value, self.centre, limits, moments)
        return dataclasses.replace(result, value=points)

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
        units = matmul(abs(self.walls.normals), self.scale)[:, None]
        return Coordinates(len(self.origin.points) ** -0.5, CARRIED, CARRIED / jnp.where(units > 0, units, 1))

    def _unconfined(self, vector: Array) -> tuple[Result, Array, Array, Array]:
        """A vector's points less the centre, and its features' limits, cells and moments."""
        pieces = jnp.split(vector, np.cumsum([part.size for part in self.origin[:-1]]))
        points, factor, shapes = (
            part + piece.reshape(part.shape) / length
            for part, piece, length in zip(self.origin, pieces, self.lengths(), strict=True)
        )
        factor, collapsed = bures.without_reversal(self.source, factor)
        points = self.scale * with_covariance(points, self.influence, matmul(factor, factor.T))

        normals, dimension = self.walls.normals, len(self.scale)
        offsets, widths = matmul(normals, self.centre)[:, None], slicing.cell_widths()
        shapes += matmul(normals, points.mean(axis=0))[:, None]
        limits = self.walls.limits((offsets + shapes[:, [0, -1]]).T, matmul(points, normals.T).std(axis=0))
        cells = shapes[:, 1:-1]
        found = constrained(cells, offsets, widths, limits[..., None], self.extremes, is_noisy=True)
        means, both = matmul(found.values - offsets, widths), jnp.stack([cells, found.values - offsets])
        before, after = matmul((both - matmul(both, widths)[..., None]) ** 2, widths)
        moments = jnp.stack([means, after / jnp.where(before > 0, before, 1)])
        folded = jnp.maximum(collapsed, (found.folded * ~found.slight_fold)[:dimension].max())
        edge = (found.edge * jnp.isfinite(self.walls.bounds).any(axis=0)).max()
        return closed_form(points, folded=folded, edge=edge), limits, found.values, moments

    def _between_atoms(self, weights: Float[Array, " n"]) -> Float[Array, "2 2 f count"]:
        """The limits that the responses in use set at each level: by atoms at an end, and by all."""
        is_used = (abs(weights) > 1e-6 * abs(weights).max())[:, None, None]
        least = jnp.where(is_used, self.quantiles, jnp.inf).min(axis=0)
        extremes = jnp.stack([least, jnp.where(is_used, self.quantiles, -jnp.inf).max(axis=0)])
        (size, count), free = least.shape, self.walls.is_free
        shared = shared_atoms(extremes)
        beyond = math.ceil(2 * facets.EXCEPTIONS * count)
        ends = jnp.stack([least[:, 0], least[:, beyond], extremes[1, :, -1], extremes[1, :, -1 - beyond]])
        is_end = (shared == ends[..., None]).any(axis=0) & self.walls.normals.any(axis=1)[:, None]
        # Only a free variable keeps its inner atoms, which could contradict a relation.
        is_kept = jnp.stack([is_end, is_end | jnp.pad(free, (0, size - len(free)))[:, None]])
        return between(jnp.where(is_kept, shared, jnp.nan)).swapaxes(0, 1)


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
    n, batch = len(y), Batch.of(y)
    points, centred, whitening, spread, oddness = as_host(_prepared(batch))
    xp = namespace(points)
    by_oddness, jitter = xp.argsort(oddness[:n]), _JITTER * slicing.normal_points(*points.shape[1:])

    def partners(reference: AnyArray, chosen: AnyArray) -> AnyArray:
        reference = reference + xp.matmul(jitter, spread.T)
        size = min(len(reference), matching.MOST_AT_ONCE) * max(
            len(reference), matching.MOST_AT_ONCE
        )
        tables = centred[chosen], xp.matmul(spread, whitening[chosen])
        return as_host(each_item(_pairing, [reference], tables, entries=size, at_once=1))

    with jax.default_matmul_precision("highest"):
        typical, few = by_oddness[0], by_oddness[:_FIRST_ROUND]
        reference = centred[typical] @ (spread @ whitening[typical]).T
        reference = centred[few[:, None], partners(reference, few)].mean(axis=0)
        order = padding.lengthened(partners(reference, np.arange(n)), len(points), 0, "edge")
    vectors, matches = _assembled(batch, xp.take_along_axis(points, order[..., None], 1), y.support)
    return padding.cropped(vectors, n), closed_form(matches)


def _centred(points: Float[Array, "n count d"]) -> Array:
    """Measured from one of the points, so that a constant variable has exactly no spread."""
    points -= points[:, :1]
    return points - points.mean(axis=1, keepdims=True)


def _pairing(reference: Array, points: Array, to_reference: Array) -> Array:
    return matching.pairing(reference, points, matmul(points, to_reference.T))


@compiled()
def _prepared(y: Batch) -> tuple[Array, ...]:
    """What the pairing needs of the responses.

    That is each one as equal masses; the same centred, in the scale's units and with no derivative;
    the matrix that whitens it; a factor of the mean covariance; and how untypical each one is.
    """

    def evened(item: tuple[Array, Array]) -> Array:
        points, mass = item
        if y.is_even:
            return jnp.repeat(points, y.answer_size // len(mass), axis=0)
        # In order of their distance from the mean, so that the choice keeps the variance.
        order = ((clouds.centred(points, mass)[1] / y.scale) ** 2).sum(axis=1).argsort()
        return slicing.evened(points[order], mass[order], y.answer_size)

    points = map_costly(evened, (y.points, y.mass), y.points[0].size)
    fixed, mass, weights = jax.lax.stop_gradient((points, y.mass, y.weights))
    centred = _centred(fixed) / y.scale
    covariances = matmul(centred.mT, centred) / y.answer_size
    source, spread, gaps = replaced(y, weights=weights).aligned(covariances)
    whitening = jax.vmap(bures.whitening, (None, 0))(source, covariances)
    # A small sample is a poor reference, whatever its covariance.
    chance = (spread**2).sum() * ((mass**2).sum(axis=1) ** (1 / points.shape[2]))
    return points, centred, whitening, spread, (gaps**2).sum(axis=(1, 2)) + chance


@compiled()
def _assembled(
    y: Batch, points: Float[Array, "n count d"], support: Array
) -> tuple[Array, Matches]:
    """The vectors and their origin, from the responses' points in the order of their partners."""
    (n, count, dimension), own = points.shape, clouds.without_padding(y.points, y.mass)
    real = (y.weights > 0).sum()
    normals, pivots = facets.features(points.reshape(-1, dimension), real * count)
    means, deviations = clouds.centred(own, y.mass)
    centre, shifts = y.about_mean(means)
    centred = _centred(points) / y.scale

    def describe(item: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, mass, partners = item
        quantiles = y.quantiles(matmul(normals, rows.T), mass)
        middle = jax.lax.stop_gradient(quantiles[:, count // 2, None])
        cells = atoms.sorted_averages(quantiles - middle, slicing.cell_edges())
        shapes = jnp.hstack([quantiles[:, :1] - middle, cells, quantiles[:, -1:] - middle])
        shapes -= matmul(cells, slicing.cell_widths())[:, None]
        return quantiles, shapes, excess(*jax.lax.stop_gradient((partners, middle[:dimension, 0])))

    quantiles, shapes, excesses = map_costly(describe, (own, y.mass, points), count * len(normals))
    influence = excesses.max(axis=0) ** -2
    masses = (influence / influence.sum())[None]
    source, *factors = y.aligned(clouds.scatter(clouds.centred(centred, masses)[1], masses))
    placed = y.about_mean(centred + (shifts / y.scale)[:, None])
    origin, changes = (
        Coordinates(*parts) for parts in zip(placed, factors, y.about_mean(shapes), strict=True)
    )

    variances = einsum("nm,nmd->n", y.mass, (deviations / y.scale) ** 2)[:, None]
    lost = (variances - (centred**2).sum(axis=2).mean(axis=1, keepdims=True)).clip(0) * (
        not y.is_even
    )
    limits = Walls.of(normals, pivots, quantiles, y.weights, support, source, y.scale)
    # The values at a cell's two ends, which are equal where an atom fills it.
    edges = slicing.cell_edges() * count
    starts, stops = (
        np.floor(edges[:-1] + 1e-9).astype(int),
        np.ceil(edges[1:] - 1e-9).astype(int) - 1,
    )
    extremes = jnp.stack([quantiles[..., starts].min(axis=0), quantiles[..., stops].max(axis=0)])
    matches = Matches(
        origin,
        centre,
        y.scale,
        points,
        quantiles,
        extremes,
        limits,
        influence,
        source,
        y.weights,
        variances,
        lost,
    )
    columns = [
        (part * length).reshape(n, -1)
        for part, length in zip(changes, matches.lengths(), strict=True)
    ]
    return jnp.hstack(columns), matches
