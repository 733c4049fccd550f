"""What a small sample does to a response: it adds noise, and a bias that follows its size.

The noise sets a test's weights. The bias joins the test's null model, as a smooth function of the
size with a ridge penalty: a plain regressor would hide every effect that goes with the sizes,
however alike those are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.models.least_squares import remove, weighted_basis
from cwb.models.precision import Precision, or_ones, relative, root_of
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding, coordinates
from cwb.transport.matrices import invert

# A residual that keeps less of its response's variance says nothing of it.
LEAST_KEPT = 1e-4
# Variances are sought among `between + (least size / size) ** rate`. Moments have the rate 1;
# tails and smoothed densities settle more slowly.
_BETWEEN = np.concatenate([[0], np.geomspace(1e-3, 30, 30), [1e6]])
_RATES = np.array([0.6, 0.8, 1.0])
# Bounds on the bias, in standard deviations of the smallest group's noise. They are several times
# that of lognormal samples, which leaves the rest of it small beside the noise.
_STRETCH_BIAS = np.array([4.0, 2.0])
_SHAPE_BIAS = np.array([6.0, 8.0, 8.0])


class Block(NamedTuple):
    """Some coordinates of the responses, with each row times the root of its weight.

    Their bias is a sum of the columns of ``bias``, with coefficients that are about 1 at most.
    """

    points: Float[Array, "n columns"]
    bias: Float[Array, "n q"]

    def unbiased(self, residual: Callable[[Array], Array], rows: Array) -> Float[Array, "n k"]:
        """``rows`` less the bias that best explains what the null model's ``residual`` leaves."""
        left = residual(self.bias)
        if not left.size:
            return rows
        inverse = invert(matmul(left.T, left) + np.eye(left.shape[1]))
        return rows - matmul(self.bias, matmul(inverse, matmul(left.T, residual(rows))))


@jax.jit
def size_variances(
    vectors: Float[Array, "n size"], span: Float[Array, "n p"], sizes: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The responses' likeliest variances around least squares on ``span``, up to a factor."""
    vectors, span, sizes = jax.lax.stop_gradient((vectors, span, sizes))
    sizes = sizes / sizes.min()
    # Weighted by size, the fit adds less noise to any residual than that has of its own.
    span = weighted_basis(span, sizes)
    squares = jnp.sum(remove(span, jnp.sqrt(sizes)[:, None] * _unit(vectors)) ** 2, axis=1)
    leverage = jnp.sum(span**2, axis=1)
    seen = 1 - leverage > LEAST_KEPT

    def deviance(variances: jax.Array) -> jax.Array:
        own = variances * sizes
        spilt = jnp.sum(matmul(span, matmul(span.T * own, span)) * span, axis=1)
        expected = jnp.where(seen, jnp.abs(own * (1 - 2 * leverage) + spilt), 1)
        return seen.sum() * jnp.log(jnp.sum(seen * squares / expected)) + jnp.log(expected).sum()

    candidates = (_BETWEEN[:, None, None] + sizes ** -_RATES[:, None]).reshape(-1, len(sizes))
    best = candidates[jnp.argmin(jax.lax.map(deviance, candidates))]
    return best / best.max()


@jax.jit
def sampling_share(
    y: Distributions, misses: Float[Array, "n d"], sizes: Float[Array, " n"]
) -> Float[Array, ""]:
    """At most how much of the responses' noise is sampling, judged by the means' residuals.

    Where groups differ far more than sampling explains, its bias is too small to matter.
    """
    within = jnp.diagonal(y.covariance(), axis1=1, axis2=2).sum(axis=0)
    between = jnp.nansum(sizes[:, None] * misses**2, axis=0)
    # Tails are noisier than means, and rows are seldom independent.
    return jnp.where(10 * within < between, 10 * within / between, 1).max()


@jax.jit(static_argnames="reweigh")
def weighted_blocks(
    embedding: Embedding,
    null: Float[Array, "n p"],
    precision: Precision,
    sizes: Float[Array, " n"] | None,
    share: Float[Array, ""],
    reweigh: bool = True,
) -> tuple[Float[Array, " n"], tuple[Block, ...]]:
    """A test's weights, and the responses' shifts, stretches and other changes of shape.

    Without a ``precision``, the weights are those that the sizes suggest around the ``null`` span.
    """
    embedding, precision, sizes, share = jax.lax.stop_gradient((embedding, precision, sizes, share))
    vectors, n = _unit(embedding.vectors), len(embedding.vectors)
    shifts, stretches = affine_directions(embedding)
    parts = [matmul(vectors, shifts.T), matmul(vectors, stretches.T)]
    parts.append(coordinates(vectors - matmul(parts[0], shifts) - matmul(parts[1], stretches)))
    biases = [jnp.zeros((n, 0))] * 3
    if sizes is not None:
        variances = size_variances(vectors, null, sizes)
        if precision is None and reweigh:
            precision = relative(1 / variances)
        noise = jnp.sqrt(share / jnp.mean(variances * or_ones(precision, n)))
        small = (sizes.min() / sizes)[:, None]
        # A spread's bias is of order 1/m, against noise of order 1/√m. In the tails they are alike.
        stretch = (1 - small ** np.array([1, 0.5])) * jnp.sqrt(len(shifts) / sizes.min())
        shape = (1 - small ** np.array([0.25, 0.5, 0.5])) ** np.array([1, 2, 4])
        biases[1:] = noise * _STRETCH_BIAS * stretch, noise * _SHAPE_BIAS * shape
    precision = jnp.asarray(or_ones(precision, n))
    roots = root_of(precision)[:, None]
    return precision, tuple(Block(roots * a, roots * b) for a, b in zip(parts, biases, strict=True))


@jax.jit
def standardised(
    y: Distributions, embedding: Embedding, sizes: Float[Array, " n"]
) -> Float[Array, "n columns"]:
    """Centred coordinates in which responses that differ only in size are nearly exchangeable."""
    nothing, means = jnp.zeros((len(y), 1)), y.mean()
    share = sampling_share(y, means - matmul(sizes / sizes.sum(), means), sizes)
    precision, blocks = weighted_blocks(embedding, nothing, None, sizes, share)
    constant = weighted_basis(nothing, precision)

    def residual(rows: jax.Array) -> jax.Array:
        return remove(constant, rows)

    rows = jnp.hstack([residual(block.unbiased(residual, block.points)) for block in blocks])
    rows /= jnp.sqrt(jnp.maximum(1 - constant[:, :1] ** 2, LEAST_KEPT))
    return rows - rows.mean(axis=0)


def affine_directions(embedding: Embedding) -> tuple[Array, Array]:
    """Orthonormal vectors that shift the embedding's origin, and those that stretch it."""
    size = embedding.vectors.shape[1]
    return embedding.template.affine_directions(embedding.reference.value, size)


def _unit(vectors: jax.Array) -> jax.Array:
    """A test has no unit, and its higher powers could overflow in the data's."""
    peak = jnp.abs(vectors).max()
    return vectors / jnp.where(peak > 0, peak, 1)
