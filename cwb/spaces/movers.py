"""Embeddings that move observations, with the shares on their atoms, and keep counts whole."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_host, as_jax, matmul, namespace
from cwb.compiling import compiled
from cwb.modules import replaced, unchecked
from cwb.result import Result
from cwb.spaces.embedding import Embedding
from cwb.spaces.matches import CARRIED, Matches
from cwb.spaces.quantiles import Levels, Quantiles
from cwb.transport.line.constraints import common_atoms
from cwb.transport.line.lattices import Lattice
from cwb.transport.line.parts import atom_levels
from cwb.transport.points.projection import clipped


def for_moving(embedding: Embedding, responses: Any) -> Embedding:
    """The embedding of `Samples`, or of `Quantiles` in parts, as one that can move observations."""
    origin, n = embedding.reference.value, len(embedding.vectors)
    if isinstance(responses, Quantiles):
        mover, vectors = origin._replace(lattice=Lattice.of(responses.values)), embedding.vectors
    elif isinstance(origin, Matches):
        places, changes = as_host(_atoms_of(origin))
        margins = as_host(origin.walls.quantiles)[:n].swapaxes(0, 1)
        mover = InSpace(origin, places, _lattices(responses, margins))
        parts = as_host(embedding.vectors), changes[:n]
        vectors = namespace(parts).hstack(parts)
    else:
        values, (low, high) = as_host(origin.points)[:n, :, 0], embedding.template.support_of(0)
        levels = Levels(values.shape[1])
        y = unchecked(Quantiles, values=as_jax(values), _levels=levels, lower=low, upper=high)
        vectors, found = y.embed(in_parts=True)
        lattice = jax.tree.map(lambda leaf: leaf[0], _lattices(responses, values[None]))
        mover = OnLine(y[0], found.value, origin.points, lattice)
    reference = dataclasses.replace(embedding.reference, value=as_jax(mover))
    return replaced(embedding, vectors=as_jax(vectors), reference=reference)


def _lattices(samples: Any, margins: Float[AnyArray, "f n count"]) -> Lattice:
    """Each variable's, along a first axis."""
    points, mass = as_host((samples.points, samples.mass))
    xp = namespace(points, mass, margins)
    seen = xp.where(mass > 0, xp.moveaxis(points, 2, 0), np.nan)
    return jax.tree.map(lambda *each: xp.stack(each), *map(Lattice.of, margins, seen))


class OnLine(eqx.Module):
    """Points of one variable move as a ``line`` of `Quantiles` does, from that one's ``origin``."""

    line: Quantiles
    origin: Any
    points: Float[Array, "n count 1"]
    lattice: Lattice
    equal_weights = None

    @property
    def size(self) -> int:
        return self.points.shape[1]

    def points_at(self, vector: Float[Array, " size"], weights: None) -> Result:
        return _as_points(self.line.restore(self.origin, vector[None], None))

    def moved(self, own: Float[Array, "count 1"], *vectors: Array) -> Result:
        own_vector, source, target = (each[None] for each in vectors)
        y = replaced(self.line, values=own.T)
        result = _as_points(y.moved(self.origin, own_vector, source, target, None))
        points = clipped(self.lattice.rounded(result.value), *y.support)
        return dataclasses.replace(result, value=points)

    def affine_directions(self, size: int) -> tuple[AnyArray, AnyArray]:
        return self.line.affine_directions(self.origin, size)


def _as_points(batch: Result) -> Result:
    result = jax.tree.map(lambda leaf: leaf[0], batch)
    return dataclasses.replace(result, value=result.value.values[:, None])


class InSpace(eqx.Module):
    """`Matches`, whose vectors go on with the four `atom_levels` of each variable's ``places``."""

    matches: Matches
    places: Float[Array, "d 3"]
    lattices: Lattice

    points = property(lambda self: self.matches.points)
    size = property(lambda self: self.matches.size)
    equal_weights = property(lambda self: self.matches.equal_weights)

    def points_at(self, vector: Float[Array, " size"], weights: Float[Array, " n"]) -> Result:
        return self.matches.points_at(vector[: -4 * len(self.places)], weights)

    def moved(self, own: Array, vector: Array, source: Array, target: Array) -> Result:
        """A response's ``own`` points, moved as the vector ``source`` moves to ``target``."""
        steps, changes = jnp.split(target - source, [len(vector) - 4 * len(self.places)])
        result, margins = self.matches.unconfined(vector[: len(steps)] + steps)
        atoms = self.places, changes.reshape(-1, 4) / CARRIED
        walls, weights = self.matches.walls, self.equal_weights
        points = walls.confined_like(result.value, margins, own, weights, *atoms)
        points = walls.where_allowed(self._rounded(points), points, margins)
        return dataclasses.replace(result, value=points)

    def _rounded(self, points: Float[Array, "count d"]) -> Float[Array, "count d"]:
        """Many points are held half a step from an atom at an end. Those go back, not onto it."""
        low, _, high = self.places.T
        inwards = jnp.where(points - low <= high - points, 0.01, -0.01) * self.lattices.step
        return jax.vmap(Lattice.rounded, (0, 1), 1)(self.lattices, points + inwards)

    def affine_directions(self, size: int) -> tuple[AnyArray, AnyArray]:
        return self.matches.affine_directions(size)


@compiled()
def _atoms_of(matches: Matches) -> tuple[Array, Array]:
    weights, dimension = matches.equal_weights, len(matches.scale)
    margins = matches.walls.quantiles[:, :dimension]
    places = jax.vmap(common_atoms, (1, None))(margins, weights)
    levels = jax.vmap(jax.vmap(atom_levels), (0, None))(matches.points.mT, places)
    flat = levels.reshape(len(weights), -1)
    return places, CARRIED * (flat - matmul(weights, flat))
