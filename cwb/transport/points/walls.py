"""The constraints that all the responses obey, and the limits that they set on each point.

A *feature* is a variable, or a combination that `facets` found. A *wall* is an end of a feature
that the responses share and crowd against: zero for rain, or for a house's remodelling year less
the year it was built. A shared atom holds the points whose ranks it has, and the others stay on
their own side of it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import einsum, matmul
from cwb.transport.line import atoms
from cwb.transport.line.constraints import between, constrained, shared_atoms
from cwb.transport.line.parts import reshared
from cwb.transport.points.facets import EXCEPTIONS
from cwb.transport.points.projection import Features, clipped
from cwb.transport.points.slicing import cell_edges, cell_widths

# An end is crowded if this share of the rows, and this many, lie so many standard deviations in.
_CROWD, _FEWEST, _NEAR = 0.01, 8, 0.25
# A wall moves only if it is predicted this many standard deviations past every response's.
_TREND = 0.05
_OPEN = (-np.inf,), (np.inf,)


def shapes_of(quantiles: Float[Array, "f count"]) -> Float[Array, "f cells"]:
    """Each feature's least value, its means in a few cells and its greatest, all less its mean."""
    quantiles -= jax.lax.stop_gradient(quantiles[:, quantiles.shape[1] // 2, None])
    cells = atoms.sorted_averages(quantiles, cell_edges())
    shapes = jnp.hstack([quantiles[:, :1], cells, quantiles[:, -1:]])
    return shapes - matmul(cells, cell_widths())[:, None]


class Margins(NamedTuple):
    """What the features of a prediction would be, each on its own.

    Attributes:
        ends: Each one's least and greatest value.
        cells: Its means in the cells of `shapes_of`, within those.
        means: Its mean, from the centre.
        kept: The share of its variance that lies within the ends.
        folded: The worst variable's.
        edge: The same.
    """

    ends: Float[Array, "2 f"]
    cells: Float[Array, "f cells"]
    means: Float[Array, " f"]
    kept: Float[Array, " f"]
    folded: Float[Array, ""]
    edge: Float[Array, ""]


class Walls(NamedTuple):
    """What is known of the responses' features. Points are given as deviations from ``centre``.

    Attributes:
        quantiles: Each response's.
        extremes: The least and the greatest value that any has in each cell.
        bounds: The lower and upper bounds that the support gives, or infinities.
        ends: The least and greatest values of any response where they are walls, or infinities.
    """

    features: Features
    centre: Float[Array, " d"]
    quantiles: Float[Array, "n f count"]
    extremes: Float[Array, "2 f cells"]
    bounds: Float[Array, "2 f"]
    ends: Float[Array, "2 f"]

    @classmethod
    def of(
        cls,
        features: Features,
        centre: Array,
        quantiles: Array,
        weights: Array,
        row: Array,
        support: Array,
    ) -> "Walls":
        """From responses with these equal ``weights``, in which a ``row`` has about this mass."""
        fixed, (_, size, count) = jax.lax.stop_gradient(quantiles), quantiles.shape
        # The median variance, which one response's outlier does not raise.
        variances = (fixed - fixed[..., :1]).var(axis=2).T
        near = _NEAR * jnp.sqrt(atoms.median(variances, weights))
        ends = jnp.stack([quantiles[..., 0].min(axis=0), quantiles[..., -1].max(axis=0)])
        shares = (abs(fixed - ends[:, None, :, None]) <= near[:, None]).mean(3, dtype=near.dtype)
        # A facet passes through as many rows as it has coefficients, whatever the data.
        terms = (features.normals != 0).sum(axis=1)
        least = jnp.maximum(_CROWD, (_FEWEST + 2 * (terms - 1)) * weights.max() * row)
        is_crowded = einsum("n,enf->ef", weights, shares) >= least
        is_shared = einsum("n,enf->ef", weights, jnp.sign(shares)) > 0.51
        ends = jnp.where(is_crowded & is_shared & (terms > 0), ends, np.array(_OPEN))

        edges = (cell_edges() * count).round(6)
        firsts, lasts = np.floor(edges[:-1]).astype(int), np.ceil(edges[1:]).astype(int) - 1
        extremes = jnp.stack([fixed[..., firsts].min(axis=0), fixed[..., lasts].max(axis=0)])
        bounds = jnp.hstack([support, np.tile(_OPEN, size - len(centre))])
        return cls(features, centre, quantiles, extremes, bounds, ends)

    def margins(self, deviations: Array, shapes: Array, influence: Array) -> Margins:
        """For a prediction whose features have these ``shapes``.

        No other point makes up for what one of little ``influence`` loses at a wall.
        """
        values, widths = matmul(self.features.normals, deviations.T), cell_widths()
        offsets = matmul(self.features.normals, self.centre)[:, None]
        mean, variance = values.mean(axis=1), values.var(axis=1)
        shapes += mean[:, None]
        predicted, cells = (offsets + shapes[:, [0, -1]]).T, shapes[:, 1:-1]
        is_past = np.sign(_OPEN) * (predicted - self.ends) > _TREND * jnp.sqrt(variance)
        ends = jnp.where(is_past, predicted, self.ends).clip(*self.bounds)

        valid = constrained(cells, offsets, widths, ends[..., None], self.extremes, is_noisy=True)
        both = jnp.stack([cells, valid.values - offsets])
        means = matmul(both, widths)
        before, after = matmul((both - means[..., None]) ** 2, widths)
        folded = (valid.folded * ~valid.slight_fold)[: len(self.centre)].max()
        edge = (valid.edge * jnp.isfinite(self.bounds).any(axis=0)).max()
        kept = after / jnp.where(before > 0, before, 1)

        held = values + (1 - influence) * (clipped(values, *(ends[..., None] - offsets)) - values)
        held_mean = held.mean(axis=1)
        mean = jnp.where(abs(held_mean - mean) > abs(means[1] - mean), held_mean, means[1])
        kept = jnp.minimum(kept, held.var(axis=1) / jnp.where(variance > 0, variance, 1))
        return Margins(ends, valid.values, mean, kept, folded, edge)

    def confined(self, deviations: Array, margins: Margins, weights: Array) -> Array:
        """The points within the walls, and on the atoms of the responses that have ``weights``.

        A point past a wall is reflected, so that it makes no atom, but at most halfway to its cell.
        """
        levels, ends = np.linspace(0, 1, len(deviations) + 1), margins.ends[..., None]
        before = np.searchsorted(cell_edges(), levels[:-1], "right") - 1
        after = np.searchsorted(cell_edges(), levels[1:]) + 1
        cells = jnp.hstack([ends[0], margins.cells, ends[1]])
        halfway = (ends + jnp.stack([cells[:, before], cells[:, after]])) / 2
        # What a variable's own prediction piles on a bound is held there.
        (low, high), (floor, ceiling) = self.bounds[..., None], self._between_atoms(weights)[1]
        floor = jnp.where(cells[:, before + 1] >= high, high, floor)
        inner = floor, jnp.where(cells[:, after - 1] <= low, low, ceiling)
        by_level = jnp.stack([each.clip(*inner).clip(*ends) for each in (ends, halfway)])

        def limits_of(feature: tuple[Array, Array]) -> Array:
            normal, both = feature

            def by_rank() -> Array:
                values = matmul(deviations, normal)
                firm, halfway = both[..., atoms.ranks(values)]
                mirrored = 2 * firm - (values + matmul(self.centre, normal))
                low = jnp.maximum(firm[0], jnp.minimum(mirrored[0], halfway[0]))
                return jnp.stack([low, jnp.minimum(firm[1], jnp.maximum(mirrored[1], halfway[1]))])

            return jax.lax.cond(jnp.isfinite(both).any(), by_rank, lambda: both[0])

        limits = jax.lax.map(limits_of, (self.features.normals, jnp.moveaxis(by_level, 2, 0)))
        return self._within(limits.swapaxes(0, 1), deviations, margins)

    def confined_like(
        self,
        deviations: Array,
        margins: Margins,
        own: Array,
        weights: Array,
        places: Float[Array, "d 3"],
        changes: Float[Array, "d 4"],
    ) -> Array:
        """The points that a response's ``own`` have become, on the walls and atoms that those were.

        Any other keeps half its distance from a wall, or less if the mean has come nearer. First,
        points join or leave the atoms at ``places``, for the ``changes`` of their `atom_levels`.
        """
        normals, is_free = self.features.normals, self.features.is_free[:, None]
        former = matmul(normals, own.T)
        own = jax.vmap(reshared)(own.T, deviations.T, places, is_free * changes)
        # That takes no point past a wall, or past an atom that only exceptions lie beyond.
        by_level, beyond = self._between_atoms(weights), self._exceptions()
        low = jnp.maximum(self.ends[0], by_level[0, 0, :, beyond])[:, None]
        high = jnp.minimum(self.ends[1], by_level[0, 1, :, -1 - beyond])[:, None]
        values = clipped(matmul(normals, own), jnp.minimum(former, low), jnp.maximum(former, high))
        middles = jax.vmap(atoms.middle_ranks)(values, former)[None, None]
        at_ends, inner = jnp.take_along_axis(by_level, middles, -1)
        further = len(normals) - len(places)
        outer = jnp.hstack([places.T[::2], np.tile(_OPEN, further)])[..., None]
        at_ends = jnp.where(jnp.isfinite(at_ends), at_ends, outer)
        is_inner = jnp.pad(is_free & (own == places[:, 1:2]), [(0, further), (0, 0)])
        old, new = (
            jnp.where(jnp.isfinite(at_ends), at_ends, ends[..., None])
            for ends in (jnp.where(jnp.isfinite(self.ends), self.ends, self.bounds), margins.ends)
        )

        def gaps(values: Array, ends: Array) -> Array:
            return jnp.where(jnp.isfinite(old), values - ends, 1)

        mean = matmul(normals, self.centre) + margins.means
        before, after = gaps(values.mean(axis=1, keepdims=True), old), gaps(mean[:, None], new)
        limits = (
            new + gaps(values, old) * (after / jnp.where(before != 0, before, 1)).clip(0, 1) / 2
        )
        limits = jnp.where(values == old[0], new[0], jnp.where(values == old[1], new[1], limits))
        limits = jnp.where(is_inner | (inner == values).all(axis=0), values, limits)
        # The points off the atoms may be very few, so making up the mean sets no new record.
        has_atoms = jnp.pad(is_free[:, 0] & jnp.isfinite(places).any(axis=1), (0, further))
        known = jnp.hstack([matmul(normals, (self.centre + deviations).T), *self.extremes])
        reach = jnp.stack([known.min(axis=1), known.max(axis=1)])
        limits = jnp.where(has_atoms[:, None], clipped(reach[..., None], *limits), limits)
        return self._within(limits, deviations, margins)

    def where_allowed(self, wanted: Array, points: Array, margins: Margins) -> Array:
        """The ``wanted`` points in place of these, except where a relation or a wall forbids it."""
        wanted = jnp.where(self.features.is_free, wanted, points)
        wanted = clipped(wanted, *self.bounds[:, : len(self.centre)])
        normals = self.features.normals[len(self.centre) :]
        former, values = matmul(points, normals.T), matmul(wanted, normals.T)
        slack = 16 * jnp.finfo(values.dtype).eps * matmul(abs(wanted), abs(normals).T)
        low, high = margins.ends[:, len(self.centre) :]
        before, after = (abs(each - each.clip(low, high)) for each in (former, values))
        return jnp.where((after > before + slack).any(axis=1, keepdims=True), points, wanted)

    def _within(self, limits: Array, deviations: Array, margins: Margins) -> Array:
        points = self.features.within(limits, self.centre, deviations, margins.means, margins.kept)
        return clipped(points, *self.bounds[:, : len(self.centre)])

    def _exceptions(self) -> int:
        """The levels that may lie beyond an atom that is still at an end."""
        return math.ceil(2 * EXCEPTIONS * self.quantiles.shape[2])

    def _between_atoms(self, weights: Float[Array, " n"]) -> Float[Array, "2 2 f count"]:
        """The limits at each level from the responses in use: by their end atoms, and by all."""
        is_used = (abs(weights) > 1e-6 * abs(weights).max())[:, None, None]
        least = jnp.where(is_used, self.quantiles, jnp.inf).min(axis=0)
        greatest = jnp.where(is_used, self.quantiles, -jnp.inf).max(axis=0)
        shared, size = shared_atoms(jnp.stack([least, greatest])), len(least)
        beyond = self._exceptions()
        ends = jnp.hstack([least[:, [0, beyond]], greatest[:, [-1, -1 - beyond]]])
        is_end = (shared == ends.T[..., None]).any(axis=0) & self.features.normals.any(1)[:, None]
        # Only a free variable keeps its inner atoms, which could contradict a relation.
        is_free = jnp.pad(self.features.is_free, (0, size - len(self.centre)))[:, None]
        return between(jnp.where(jnp.stack([is_end, is_end | is_free]), shared, jnp.nan)).swapaxes(
            0, 1
        )
