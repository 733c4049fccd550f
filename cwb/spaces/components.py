"""The principal components of embedded distributions, with signs that have a meaning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_host, as_numbers, epsilon, is_concrete, namespace
from cwb.spaces.base import Distributions
from cwb.transport.numerics import jacobi

# Thresholds on the correlation that fixes a mode's sign: about 0.32 (clear) and 0.87 (close). They
# are irrational so that round-numbered data never fall exactly on them.
_CLEAR, _CLOSE = 1 / np.pi, np.e / np.pi


class Components(NamedTuple):
    """The leading components.

    Attributes:
        standard: The scores, each with a mean square of 1.
        deviations: The root mean square that each has in truth.
        shares: Each one's share of the variance.
        strides: The vector of one deviation along each.
        rank: The number of all components that are more than rounding.
    """

    standard: Float[AnyArray, "n count"]
    deviations: Float[AnyArray, " count"]
    shares: Float[AnyArray, " count"]
    strides: Float[AnyArray, "count size"]
    rank: AnyArray


@np.errstate(invalid="ignore")
@jax.default_matmul_precision("highest")
def components(y: Distributions, vectors: Float[AnyArray, "n size"], count: int) -> Components:
    """The first ``count`` components of the ``vectors`` of ``y``."""
    vectors, tiny = as_numbers(vectors, "vectors"), np.finfo(np.float32).tiny
    xp = namespace(vectors)
    vectors = xp.where(xp.isfinite(vectors), vectors, 0)
    # Rescale, so that squares cannot overflow.
    unit = xp.maximum(abs(vectors).max(), tiny)
    vectors = (vectors - vectors.mean(axis=0)) / unit
    basis, lengths = decompose(vectors)
    rounding = lengths[0] * _resolution(y)
    standard = _leading(basis, lengths, rounding, count) * len(y) ** 0.5
    standard = standard * _signs(y, standard)
    shares = lengths[:count] ** 2 / xp.maximum((lengths**2).sum(), tiny)
    deviations, strides = lengths[:count] / len(y) ** 0.5, standard.T @ vectors / len(y)
    rank = xp.maximum((lengths > rounding).sum(), lengths[0] > 0)
    return Components(standard, deviations * unit, shares, strides * unit, rank)


def decompose(vectors: Float[AnyArray, "n size"]) -> tuple[AnyArray, AnyArray]:
    """The left singular vectors, and the singular values from the greatest."""
    if is_concrete(vectors):
        return np.linalg.svd(np.nan_to_num(as_numbers(vectors, "vectors")), full_matrices=False)[:2]
    if len(vectors) < vectors.shape[1]:
        _, lengths, basis = jacobi.svd(jax.lax.stop_gradient(vectors.T))
    else:
        basis, lengths, _ = jacobi.svd(jax.lax.stop_gradient(vectors))
    order = jnp.argsort(-lengths)
    return basis[:, order], lengths[order]


def moments(y: Distributions) -> tuple[Float[AnyArray, "n d"], Float[AnyArray, "n d d"]]:
    """The responses' means and covariances, in float64 if they are concrete."""
    if not is_concrete(y.bare()):
        return y.mean(), y.covariance()
    with jax.ensure_compile_time_eval():
        return y.bare().host_moments()


def _leading(basis: AnyArray, lengths: AnyArray, rounding: AnyArray, count: int) -> AnyArray:
    """The first columns of ``basis``, up to sign.

    Where singular values tie, any rotation of their columns is equally valid. Choose the rotation
    by fixed random vectors, so that it does not depend on rounding.
    """
    xp = namespace(basis, rounding)
    probes = np.random.default_rng(0).normal(size=(count, len(basis)))
    mixtures = (probes @ basis) * (abs(lengths - lengths[:count, None]) <= rounding)
    chosen = mixtures[:0]
    for mixture in mixtures:
        mixture = mixture - (chosen @ mixture) @ chosen
        length = xp.sqrt((mixture**2).sum())
        chosen = xp.vstack([chosen, mixture / xp.where(length > 0, length, 1)])
    return basis @ chosen.T


@np.errstate(all="ignore")
def _resolution(y: Distributions) -> AnyArray:
    """The size, relative to the largest mode, of a mode that rounding alone could produce."""
    xp, leaves = namespace(y.bare()), as_host(jax.tree.leaves(y.bare()))
    entries = xp.hstack([leaf.reshape(len(y), -1) for leaf in leaves])
    sizes = abs(entries).max(axis=0)
    variation = ((entries - entries[0]) / xp.where(sizes > 0, sizes, 1)).std(axis=0).max()
    return epsilon() * (32 + 1 / variation)


def _signs(y: Distributions, standard: AnyArray) -> AnyArray:
    """A sign for each mode, chosen so that its scores rise with a mean or spread.

    The first clear criterion decides: a close correlation with a mean, a clear one with a mean or a
    standard deviation, the scores' skewness, and last a single score. The vectors' own entries are
    not used, since their layout may differ under tracing.
    """
    means, covariances = moments(y)
    xp, spreads = namespace(means, standard), abs(covariances.diagonal(axis1=1, axis2=2)) ** 0.5
    sizes = xp.tile((abs(means) + spreads).max(axis=0), 2)
    table = xp.hstack([means, spreads])
    table = (table - table[0]) / xp.where(sizes > 0, sizes, 1)
    # Add rounding error to the divisor, so that a constant moment does not look correlated.
    correlations = (table / (table.std(axis=0) + 16 * epsilon())).T @ standard / len(standard)
    close_means = correlations[: y.dimension] * (_CLEAR / _CLOSE)
    # Some criterion always passes `_CLEAR`, since the scores have a mean square of 1.
    correlates = xp.vstack([close_means, correlations, (standard**3).mean(axis=0), standard])
    first = xp.argmax(abs(correlates) > _CLEAR, axis=0)
    return xp.sign(correlates[first, xp.arange(len(first))])
