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

from cwb.arrays import AnyArray, as_host, as_numbers, is_concrete, namespace
from cwb.compiling import on_host
from cwb.inference.leverage import LEAST_SHARE, inflation
from cwb.models.least_squares import orthonormal, residualise, weighted_basis
from cwb.models.precision import or_ones, relative, root_of
from cwb.modules import replaced
from cwb.regression import Fit
from cwb.spaces.base import Distributions
from cwb.spaces.components import moments
from cwb.spaces.embedding import Embedding, coordinates

# A response's variance is modelled as `between + (least size / size) ** rate`, over these grids of
# values. The rate is 1 for moments, and lower for tails and smoothed densities.
_BETWEEN = (0, *np.geomspace(1e-3, 30, 30), 1e6)
_RATES = (0.6, 0.8, 1.0)
# The prior scale of each bias column in `_blocks`, in standard deviations of the smallest sample's
# noise. Each is several times the bias of lognormal samples, so that little bias is left over.
_STRETCH_BIAS = (4.0, 2.0)
_SHAPE_BIAS = (6.0, 8.0, 8.0)
# The sample size from which a mean is taken as normal, and `_sampling_noise` adds nothing.
_LARGE_SAMPLE = 30


class Block(NamedTuple):
    """Some coordinates of the responses.

    Attributes:
        bias: Columns whose sum, with coefficients of about 1 at most, is the points' bias.
        least_variances: What sampling alone is known to add to each row's squared error.
    """

    points: Float[AnyArray, "n columns"]
    bias: Float[AnyArray, "n q"]
    least_variances: Float[AnyArray, " n"]

    def scaled(self, factors: Float[AnyArray, " n"]) -> "Block":
        """Each row times a factor, such as the root of its weight."""
        column = factors[:, None]
        return Block(column * self.points, column * self.bias, factors**2 * self.least_variances)

    @jax.default_matmul_precision("highest")
    def unbiased(self, residuals: Callable[[AnyArray], AnyArray]) -> Float[AnyArray, "n columns"]:
        """The points less the bias that best explains a null model's ``residuals`` of them."""
        if not self.bias.size:
            return self.points
        coefficients = ridge_operator(residuals(self.bias)) @ residuals(self.points)
        return self.points - self.bias @ coefficients


@jax.default_matmul_precision("highest")
def ridge_operator(x: Float[AnyArray, "n q"]) -> Float[AnyArray, "q n"]:
    """The map from responses to their coefficients on ``x``, under a ridge penalty of 1."""
    # In the QR factorisation of [x; I], the last rows of Q are the inverse of R.
    span = orthonormal(namespace(x).vstack([x, np.eye(x.shape[1])]))
    return span[len(x) :] @ span[: len(x)].T


def sizes_differ(y: Distributions) -> AnyArray:
    """Whether the responses have sizes that are not all alike."""
    return y.sizes is not None and namespace(y.sizes).ptp(as_numbers(y.sizes, "sizes")) != 0


def unequal_sizes(y: Distributions) -> Float[AnyArray, " n"] | None:
    """The responses' sizes, unless they have none or are known to be all alike."""
    if not is_concrete(y.sizes):
        return jax.lax.stop_gradient(y.sizes)
    return as_numbers(y.sizes, "sizes") if sizes_differ(y) else None


def means_and_variances(y: Distributions) -> tuple[Float[AnyArray, "n d"], Float[AnyArray, "n d"]]:
    """The responses' means, minus the first mean to keep digits, and their variances."""
    means, covariances = moments(y)
    return means - means[0], covariances.diagonal(axis1=1, axis2=2)


@on_host()
def size_variances(
    vectors: Float[AnyArray, "n size"],
    span: Float[AnyArray, "n p"],
    sizes: Float[AnyArray, " n"],
    sampling_share: AnyArray = 1.0,
) -> Float[AnyArray, " n"]:
    """The responses' likeliest variances around least squares on ``span``, up to a factor.

    The part of the variance that falls with the size is at most ``sampling_share`` of the total.
    """
    xp, sizes = namespace(vectors), sizes / sizes.min()
    # Weight the fit by size, so that small samples' noise does not swamp large samples' residuals.
    span = weighted_basis(span, sizes)
    squares = xp.sum(residualise(span, xp.sqrt(sizes)[:, None] * _scaled(vectors)) ** 2, axis=1)
    leverage = xp.sum(span**2, axis=1)
    has_residual = 1 - leverage > LEAST_SHARE

    def expected_squares(variances: AnyArray) -> AnyArray:
        weighted = variances * sizes
        of_fit = xp.sum(span @ (span.T * weighted[:, None] @ span) * span, axis=-1)
        return weighted * (1 - 2 * leverage) + of_fit

    between, sampling = np.array(_BETWEEN)[:, None, None], sizes ** -np.array(_RATES)[:, None]
    expected = between * expected_squares(sampling[:1] ** 0) + expected_squares(sampling)
    expected = xp.where(has_residual, abs(expected), 1)
    deviance = has_residual.sum() * xp.log(xp.sum(has_residual * squares / expected, axis=-1))
    deviance += xp.log(expected).sum(axis=-1)
    shares = (sampling @ sizes) / (sampling @ sizes + between[..., 0] * sizes.sum())
    is_allowed = shares <= xp.maximum(sampling_share, shares.min())
    row, rate = divmod(xp.argmin(xp.where(is_allowed, deviance, np.inf)), len(_RATES))
    variances = xp.asarray(_BETWEEN)[row] + sampling[rate]
    return variances / variances.max()


def weighted_blocks(
    fit: Fit, embedding: Embedding, null: Float[AnyArray, "n p"]
) -> tuple[Float[AnyArray, " n"], list[Block]]:
    """A test's weights, and the responses' shifts, stretches and other changes of shape.

    If the fit has no weights, they are those that the sizes suggest around the ``null`` span.
    """
    precision, sizes, n = fit.design.precision, unequal_sizes(fit.y), len(fit.y)
    parts = _narrow_parts(embedding.vectors, *affine_directions(embedding))
    if sizes is None:
        blocks = [Block(part, np.zeros((n, 0)), np.zeros(n)) for part in parts]
    else:
        means, row_variances = means_and_variances(fit.y)
        variances = size_variances(embedding.vectors, null, sizes)
        if precision is None and fit.model.takes_precision():
            precision = relative(1 / variances)
        share = _sampling_share(fit.design.residuals(means)[0], row_variances, sizes)
        blocks = _blocks(parts, sizes, share / (variances * or_ones(precision, n)).mean())
        least = _sampling_noise(parts[0], means, row_variances, sizes)
        blocks[0] = blocks[0]._replace(least_variances=least)
    precision = or_ones(precision, n)
    return precision, [block.scaled(root_of(precision)) for block in blocks]


@jax.default_matmul_precision("highest")
def evened(
    y: Distributions, embedding: Embedding, groups: Float[np.ndarray, "n p"] | None = None
) -> Embedding:
    """The embedding, changed so that responses that differ only in size are nearly exchangeable.

    Its vectors are standardised residuals, around a constant and any indicators of ``groups``.
    """
    if (sizes := unequal_sizes(y)) is None:
        return embedding
    span = np.zeros((len(y), 1)) if groups is None else groups
    vectors = _scaled(as_numbers(embedding.vectors, "y"))
    means, row_variances = means_and_variances(y)
    shifts, stretches = (as_numbers(rows, "y") for rows in affine_directions(embedding))
    roots = root_of(sizes)[:, None]
    residuals = residualise(weighted_basis(span, sizes), roots * means) / roots
    share = _sampling_share(residuals, row_variances, sizes)

    precision = 1 / size_variances(vectors, span, sizes, share)
    centred, roots = functools.partial(residualise, weighted_basis(span, precision)), precision**0.5
    blocks = _blocks(_parts(vectors, shifts, stretches), sizes, share)
    shift, stretch, shape = (block.scaled(roots).unbiased(centred) for block in blocks)
    unbiased = (shift @ shifts + stretch @ stretches + shape) / roots[:, None]

    # Estimate the noise again without the bias, which inflated the first estimate for small
    # samples.
    precision = 1 / size_variances(unbiased, span, sizes, share)
    null = weighted_basis(span, precision)
    factors = root_of(inflation(1 - (null**2).sum(axis=1)))[:, None]
    rows = factors * residualise(null, precision[:, None] ** 0.5 * unbiased)
    return replaced(embedding, vectors=rows - rows.mean(axis=0))


def affine_directions(embedding: Embedding) -> tuple[AnyArray, AnyArray]:
    """Orthonormal vectors that shift the embedding's origin, and those that stretch it."""
    size = embedding.vectors.shape[1]
    return embedding.template.affine_directions(as_host(embedding.reference.value), size)


def merged(blocks: list[Block]) -> list[Block]:
    """Join the blocks into one if none has a bias, which makes resampling quicker."""
    if any(block.bias.size for block in blocks):
        return blocks
    return [blocks[0]._replace(points=namespace(blocks).hstack([each.points for each in blocks]))]


def _parts(vectors: AnyArray, shifts: AnyArray, stretches: AnyArray) -> list[AnyArray]:
    """The coordinates along the shifts, those along the stretches, and the vectors' remainder."""
    shift, stretch = vectors @ shifts.T, vectors @ stretches.T
    return [shift, stretch, vectors - shift @ shifts - stretch @ stretches]


@on_host()
def _narrow_parts(vectors: AnyArray, shifts: AnyArray, stretches: AnyArray) -> list[AnyArray]:
    """`_parts`, with the remainder rotated into at most n columns."""
    shift, stretch, shape = _parts(_scaled(vectors), shifts, stretches)
    return [shift, stretch, coordinates(shape)]


def _blocks(parts: list[AnyArray], sizes: AnyArray, largest_variance: AnyArray) -> list[Block]:
    """The `_parts` with their biases, given the sampling variance of the smallest sample."""
    smallness, zeros = (sizes.min() / sizes)[:, None], np.zeros(len(sizes))
    # For a sample of size m, a spread's bias is of order 1/m and its noise of order 1/√m. In the
    # tails, bias and noise are of the same order.
    stretch = (1 - smallness ** np.array([1, 0.5])) * (parts[0].shape[1] / sizes.min()) ** 0.5
    shape = (1 - smallness ** np.array([0.25, 0.5, 0.5])) ** np.array([1, 2, 4])
    biases = shape[:, :0], np.array(_STRETCH_BIAS) * stretch, np.array(_SHAPE_BIAS) * shape
    pairs = zip(parts, biases, strict=True)
    return [Block(part, root_of(largest_variance) * bias, zeros) for part, bias in pairs]


def _sampling_share(residuals: AnyArray, row_variances: AnyArray, sizes: AnyArray) -> AnyArray:
    """An upper bound on the share of the noise that is due to sampling, judged from the means."""
    xp = namespace(residuals, row_variances, sizes)
    # Allow 10 times the means' sampling variance: tails are noisier, and rows seldom independent.
    within = 10 * row_variances.sum(axis=0)
    between = xp.nansum(sizes[:, None] * as_numbers(residuals, "y") ** 2, axis=0)
    return xp.where(within < between, within / xp.where(between > 0, between, 1), 1).max()


@on_host()
def _sampling_noise(
    shift: AnyArray, means: AnyArray, row_variances: AnyArray, sizes: AnyArray
) -> AnyArray:
    """Each small sample's extra variance of the mean over the largest's, in ``shift``'s units.

    Small samples of skewed rows often miss the long tail together. Their means are then off and
    also close to each other, so their residuals understate their noise when it matters most.
    """
    xp, pooled_variance = namespace(shift), sizes @ row_variances / sizes.sum()
    # Floor the means' variance at 1/20 of what sampling explains, so that groups that were centred
    # beforehand get almost no noise.
    variance_of_means = xp.maximum(means.var(axis=0), pooled_variance * (1 / sizes).mean() / 20)
    variance_of_one_row = xp.sum(
        pooled_variance
        * shift.var(axis=0)
        / xp.where(variance_of_means > 0, variance_of_means, np.inf)
    )
    # A sample of m rows has, on average, (m - 1) / m of the population's variance.
    sample_variances = variance_of_one_row * (1 - 1 / sizes).clip(0.5)
    return (sizes < _LARGE_SAMPLE) * sample_variances * (1 / sizes - 1 / sizes.max())


def _scaled(vectors: AnyArray) -> AnyArray:
    """Scale to a largest entry of 1, so that powers cannot overflow. Tests have no unit."""
    peak = abs(vectors).max()
    return vectors / namespace(peak).where(peak > 0, peak, 1)
