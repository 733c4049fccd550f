"""The reference points of `Samples`, and each response's partners for them.

The most typical response is moved linearly to the mean covariance. A few responses are paired with
that, and the means of their partners are the reference, with which all are then paired.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_host, matmul, namespace
from cwb.backends import map_costly
from cwb.batching import each_item
from cwb.compiling import compiled
from cwb.modules import replaced
from cwb.spaces import padding
from cwb.spaces.dependence import Batch
from cwb.transport.gaussian import bures
from cwb.transport.gaussian.factors import Factor
from cwb.transport.points import clouds, matching, slicing

_FIRST_ROUND = 8
# In standard deviations. It parts tied reference points in the same way for every response.
_JITTER = 1e-4


class Anchor(NamedTuple):
    """The reference ``points``, and two factors of the responses' mean covariance: see `Batch`."""

    points: Float[AnyArray, "count d"]
    source: Factor
    spread: Float[AnyArray, "d d"]


def paired(batch: Batch, n: int, anchor: Anchor | None = None) -> tuple[AnyArray, Anchor]:
    """Each response's points as equal masses, in the order of their partners in the anchor.

    ``n`` of the responses are real. If no ``anchor`` is given, it is found from them.
    """
    points, centred, whitening, source, spread, oddness = as_host(_prepared(batch))
    xp, count = namespace(points, anchor), points.shape[1]
    size = min(count, matching.MOST_AT_ONCE) * max(count, matching.MOST_AT_ONCE)

    def anchored(reference: AnyArray) -> Anchor:
        jitter = _JITTER * slicing.normal_points(*points.shape[1:])
        return Anchor(reference + xp.matmul(jitter, spread.T), source, spread)

    def partners(anchor: Anchor, chosen: AnyArray) -> AnyArray:
        return as_host(each_item(_pairing, [anchor], [centred[chosen]], entries=size, at_once=1))

    with jax.default_matmul_precision("highest"):
        if anchor is None:
            few = xp.argsort(oddness[:n])[:_FIRST_ROUND]
            typical = anchored(centred[few[0]] @ (spread @ whitening[few[0]]).T)
            anchor = anchored(centred[few[:, None], partners(typical, few)].mean(axis=0))
        order = padding.lengthened(partners(anchor, np.arange(n)), len(points), 0, "edge")
    return xp.take_along_axis(points, order[..., None], 1), anchor


def _pairing(anchor: Anchor, points: Array) -> Array:
    def aligned() -> Array:
        whitening = bures.whitening(anchor.source, matmul(points.T, points) / len(points))
        return matmul(points, matmul(anchor.spread, whitening).T)

    is_whole = len(points) <= matching.MOST_AT_ONCE
    return matching.pairing(anchor.points, points, points if is_whole else aligned())


@compiled()
def _prepared(y: Batch) -> tuple:
    """What the pairing needs of the responses.

    That is each one as equal masses; the same centred, in the scale's units and with no derivative;
    the matrix that whitens it; an `Anchor`'s two factors; and how untypical each one is.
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
    centred = clouds.less_mean(fixed) / y.scale
    covariances = matmul(centred.mT, centred) / y.answer_size
    source, spread, gaps = replaced(y, weights=weights).aligned(covariances)
    whitening = jax.vmap(bures.whitening, (None, 0))(source, covariances)
    # A small sample is a poor reference, whatever its covariance.
    chance = (spread**2).sum() * ((mass**2).sum(axis=1) ** (1 / points.shape[2]))
    return points, centred, whitening, source, spread, (gaps**2).sum(axis=(1, 2)) + chance
