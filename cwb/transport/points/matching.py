"""Pairing each of some reference points with one of as many others, at the least total cost.

Too many points to pair at once are paired within blocks. Both clouds are halved again and again at
the same ranks along the same axes. The pairs are then dealt into other blocks and paired anew,
which mends those that a cut had parted. Every other deal keeps the costliest pairs together.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cwb.arrays import matmul
from cwb.backends import map_costly
from cwb.transport.line import atoms
from cwb.transport.points import slicing

MOST_AT_ONCE, _BLOCK, _DEALS = 4096, 1024, 4


def pairing(
    reference: Float[Array, "m d"], points: Float[Array, "m d"], aligned: Float[Array, "m d"]
) -> Int[Array, " m"]:
    """The place among the ``points`` of each reference point's partner.

    Both are centred. ``aligned`` has the points moved linearly to the reference's covariance.
    """
    from cwb.transport.points import exact  # late, since it loads ott-jax

    def solve(both: tuple) -> Array:
        return exact.assignment(exact.costs(both[1], both[0]))[0]

    size, dimension = points.shape
    if size <= MOST_AT_ONCE:
        return solve((reference, points))
    halvings = math.ceil(math.log2(size / _BLOCK))
    places = jnp.arange(size + -size % 2**halvings)
    frames = slicing.directions(dimension, _DEALS * dimension).reshape(_DEALS, dimension, dimension)

    def block(both: tuple[Array, Array]) -> Array:
        # The places past the last point stand for one far point, and so pair with each other.
        is_real = [(each < size)[:, None] for each in both]
        clouds = reference[both[0]], points[both[1]]
        far = 4 * jnp.maximum(*(abs(each).max() for each in clouds)) * dimension
        return both[1][solve(tuple(map(jnp.where, is_real, clouds, (far, far))))]

    def deal(partners: Array, turn: tuple) -> tuple[Array, None]:
        frame, number = turn
        first, second = (matmul(each, frame.T) for each in (reference, aligned))
        ranks = atoms.ranks(((reference - aligned[partners[:size]]) ** 2).sum(axis=1))
        tiers = sum(ranks >= size * (1 - 0.5**k) for k in (1, 2, 3)) * (number % 2)
        keys = jnp.column_stack([first, 8 * first.std(axis=0).max() * tiers])
        own, theirs = _blocks(keys, second, places, halvings)
        theirs = jnp.where(number == 0, theirs, partners[own])
        found = map_costly(block, (own, theirs), own.shape[1] ** 2)
        return partners.at[own].set(found), None

    return jax.lax.scan(deal, places, (frames, np.arange(_DEALS)))[0][:size]


def _blocks(first: Array, second: Array, places: Array, halvings: int) -> list[Array]:
    """The places in each block of either cloud. A block is halved along its widest axis."""
    both = [places[None]] * 2

    def halved(axes: Array, keys: Array, blocks: Array) -> Array:
        values = jnp.where(blocks < len(keys), keys[blocks, axes[:, None]], jnp.inf)
        ordered = jnp.take_along_axis(blocks, values.argsort(axis=1), axis=1)
        return ordered.reshape(2 * len(blocks), -1)

    for _ in range(halvings):
        axes = first[both[0]].var(axis=1).argmax(axis=1)
        both = list(map(functools.partial(halved, axes), (first, second), both))
    return both
