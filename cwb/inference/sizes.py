"""What a small sample does to a response: it adds noise, and a bias that follows its size.

The noise sets a test's weights. The bias joins the test's null model, as a smooth function of the
size with a ridge penalty: a plain regressor would hide every effect that goes with the sizes,
however alike those are.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace
from cwb.compiling import on_host
from cwb.models.least_squares import residualise, weighted_basis
from cwb.models.precision import Precision, or_ones, relative, root_of
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding, coordinates
from cwb.transport.matrices import invert

# A residual that keeps less of its response's variance says nothing of it.
LEAST_KEPT = 1e-4
# Variances are sought among `between + (least size / size) ** rate`. Moments have the rate 1;
# tails and smoothed densities settle more slowly.
_BETWEEN = (0, *np.geomspace(1e-3, 30, 30), 1e6)
_RATES = (0.6, 0.8, 1.0)
# Bounds on the bias, in standard deviations of the smallest group's noise. They are several times
# that of lognormal samples, which leaves the rest of it small beside the noise.
_STRETCH_BIAS = (4.0, 2.0)
_SHAPE_BIAS = (6.0, 8.0, 8.0)


class Block(NamedTuple):
    """Some coordinates of the responses, with each row times the root of its weight.

    Their bias is a sum of the columns of ``bias``, with coefficients that are about 1 at most.
    """

    points: Float[AnyArray, "n columns"]
    bias: Float[AnyArray, "n q"]

    @jax.default_matmul_precision("highest")
    def unbiased(self, residual: Callable[[AnyArray], AnyArray]) -> Float[AnyArray, "n columns"]:
        """The points less the bias that best explains what the null model's ``residual`` leaves."""
        if not self.bias.size:
            return self.points
        return self.points - self.bias @ self.bias_weights(residual, residual(self.points))

    def bias_weights(
        self, residual: Callable[[AnyArray], AnyArray], errors: Float[AnyArray, "n k"]
    ) -> Float[AnyArray, "q k"]:
        """The bias's coefficients for such ``errors``, by ridge regression."""
        left = residual(self.bias)
        normal = left.T @ left + np.eye(left.shape[1])
        return (np.linalg.inv if is_concrete(normal) else invert)(normal) @ (left.T @ errors)


@on_host()
def size_variances(
    vectors: Float[AnyArray, "n size"], span: Float[AnyArray, "n p"], sizes: Float[AnyArray, " n"]
) -> Float[AnyArray, " n"]:
    """The responses' likeliest variances around least squares on ``span``, up to a factor."""
    xp, sizes = namespace(vectors), sizes / sizes.min()
    # Weighted by size, the fit adds less noise to any residual than that has of its own.
    span = weighted_basis(span, sizes)
    squares = xp.sum(residualise(span, xp.sqrt(sizes)[:, None] * _unit(vectors)) ** 2, axis=1)
    leverage = xp.sum(span**2, axis=1)
    seen = 1 - leverage > LEAST_KEPT

    def expected(variances: AnyArray) -> AnyArray:
        own = variances * sizes
        spilt = xp.sum(span @ (span.T * own[:, None] @ span) * span, axis=-1)
        return own * (1 - 2 * leverage) + spilt

    sampling = sizes ** -np.array(_RATES)[:, None]
    means = np.array(_BETWEEN)[:, None, None] * expected(sampling[:1] ** 0) + expected(sampling)
    means = xp.where(seen, abs(means), 1).reshape(-1, len(sizes))
    deviance = seen.sum() * xp.log(xp.sum(seen * squares / means, axis=1)) + xp.log(means).sum(1)
    between, rate = divmod(xp.argmin(deviance), len(_RATES))
    best = xp.asarray(_BETWEEN)[between] + sampling[rate]
    return best / best.max()


def mean_deviations(y: Distributions) -> Float[AnyArray, "n d"]:
    """The responses' means less the first, which keeps the digits of their differences."""
    means = y.host_moments()[0] if is_concrete(y) else y.mean()
    return means - means[0]


def sampling_share(
    y: Distributions, misses: Float[AnyArray, "n d"], sizes: Float[AnyArray, " n"]
) -> Float[AnyArray, ""]:
    """At most how much of the responses' noise is sampling, judged by the means' residuals.

    Where groups differ far more than sampling explains, its bias is too small to matter.
    """
    xp, misses = namespace(y, misses, sizes), as_numbers(misses, "misses")
    covariances = y.host_moments()[1] if is_concrete(y) else y.covariance()
    # Tails are noisier than means, and rows are seldom independent.
    within = 10 * xp.diagonal(covariances, axis1=1, axis2=2).sum(axis=0)
    between = xp.nansum(sizes[:, None] * misses**2, axis=0)
    return xp.where(within < between, within / xp.where(between > 0, between, 1), 1).max()


def weighted_blocks(
    embedding: Embedding,
    null: Float[AnyArray, "n p"],
    precision: Precision,
    sizes: Float[AnyArray, " n"] | None,
    share: Float[AnyArray, ""],
    reweigh: bool = True,
) -> tuple[Float[AnyArray, " n"], tuple[Block, ...]]:
    """A test's weights, and the responses' shifts, stretches and other changes of shape.

    Without a ``precision``, the weights are those that the sizes suggest around the ``null`` span.
    """
    vectors, directions = embedding.vectors, affine_directions(embedding)
    return _weighted_blocks(vectors, *directions, null, precision, sizes, share, reweigh=reweigh)


def standardised(
    y: Distributions, embedding: Embedding, sizes: Float[AnyArray, " n"]
) -> Float[AnyArray, "n columns"]:
    """Centred coordinates in which responses that differ only in size are nearly exchangeable."""
    means = mean_deviations(y)
    share = sampling_share(y, means - (sizes[:, None] * means).sum(axis=0) / sizes.sum(), sizes)
    return _standardised(*weighted_blocks(embedding, np.zeros((len(y), 1)), None, sizes, share))


def affine_directions(embedding: Embedding) -> tuple[AnyArray, AnyArray]:
    """Orthonormal vectors that shift the embedding's origin, and those that stretch it."""
    size = embedding.vectors.shape[1]
    return embedding.template.affine_directions(embedding.reference.value, size)


@on_host("reweigh")
def _weighted_blocks(
    vectors: AnyArray,
    shifts: AnyArray,
    stretches: AnyArray,
    null: AnyArray,
    precision: Precision,
    sizes: AnyArray,
    share: AnyArray,
    *,
    reweigh: bool,
) -> tuple[AnyArray, tuple[Block, ...]]:
    xp, vectors, n = namespace(vectors), _unit(vectors), len(vectors)
    parts = [vectors @ shifts.T, vectors @ stretches.T]
    rest = vectors - parts[0] @ shifts - parts[1] @ stretches
    if rest.shape[1] > n:
        rest = np.transpose(np.linalg.qr(rest.T, mode="r")) if xp is np else coordinates(rest)
    biases = [xp.zeros((n, 0))] * 3
    if sizes is not None:
        variances = size_variances(vectors, null, sizes)
        if precision is None and reweigh:
            precision = relative(1 / variances)
        noise = xp.sqrt(share / xp.mean(variances * or_ones(precision, n)))
        small = (sizes.min() / sizes)[:, None]
        # A spread's bias is of order 1/m, against noise of order 1/√m. In the tails they are alike.
        stretch = (1 - small ** np.array([1, 0.5])) * xp.sqrt(len(shifts) / sizes.min())
        shape = (1 - small ** np.array([0.25, 0.5, 0.5])) ** np.array([1, 2, 4])
        biases[1] = noise * np.array(_STRETCH_BIAS) * stretch
        biases[2] = noise * np.array(_SHAPE_BIAS) * shape
    precision = or_ones(precision, n)
    roots, pairs = root_of(precision)[:, None], zip([*parts, rest], biases, strict=True)
    return precision, tuple(Block(roots * points, roots * bias) for points, bias in pairs)


@on_host()
def _standardised(precision: AnyArray, blocks: tuple[Block, ...]) -> AnyArray:
    xp, constant = namespace(precision), root_of(precision / precision.sum())[:, None]
    residual = functools.partial(residualise, constant)
    rows = xp.hstack([residual(block.unbiased(residual)) for block in blocks])
    rows /= xp.sqrt(xp.maximum(1 - constant**2, LEAST_KEPT))
    return rows - rows.mean(axis=0)


def _unit(vectors: AnyArray) -> AnyArray:
    """A test has no unit, and its higher powers could overflow in the data's."""
    peak = abs(vectors).max()
    return vectors / namespace(peak).where(peak > 0, peak, 1)
