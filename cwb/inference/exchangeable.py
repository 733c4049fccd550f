"""The pseudo-F ratio, and its p-value among random orders, after Freedman and Lane.

Every row has been multiplied by the root of its weight. A span is orthonormal and holds the
constant. ``makers`` turn responses into residuals: the null model's, then its rivals'.
"""

import jax
import jax.numpy as jnp

from cwb.arrays import AnyArray, matmul, namespace
from cwb.blocks import tick
from cwb.compiling import quick_jit
from cwb.inference.shuffling import calibrate
from cwb.models.least_squares import rank, residualise
from cwb.spaces.embedding import coordinates


def projection_ratio(
    vectors: AnyArray, full: AnyArray, null: AnyArray, freedom: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The ratio for least squares, and whether the null model leaves anything but rounding."""
    errors, rounding = residualise(null, vectors), _rounding(vectors)
    unexplained = residualise(full, errors)
    explained = ((errors - unexplained) ** 2).sum() / (rank(full) - rank(null))
    left = namespace(unexplained).maximum((unexplained**2).sum(), rounding)
    return explained / left * freedom, (errors**2).sum() > rounding


@quick_jit("permutations")
def projection_pvalue(
    vectors: jax.Array, full: jax.Array, null: jax.Array, key: jax.Array, permutations: int
) -> jax.Array:
    """Its p-value."""
    n, width = full.shape
    points, both = coordinates(residualise(null, vectors)), jnp.concatenate([full, null], axis=1)
    total = jnp.sum(points**2)

    def partial_r_squared(order: jax.Array) -> jax.Array:
        # Reordering the predictors is the same as reordering the residuals, and far cheaper.
        energy = jnp.sum(matmul(both[order].T, points) ** 2, axis=1)
        by_full, by_null = energy[:width].sum(), energy[width:].sum()
        return (by_full - by_null) / (total - by_null)

    return calibrate(partial_r_squared, key, n, permutations, 4 * n * width)


@jax.jit
def smoother_ratio(vectors: jax.Array, makers: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The largest of the rivals' ratios, and whether the null model leaves more than rounding."""
    squares = jnp.sum(matmul(makers, vectors) ** 2, axis=(1, 2))
    return _largest_ratio(squares, freedoms(makers)), squares[0] > _rounding(vectors)


@quick_jit("permutations", "shown")
def smoother_pvalue(
    vectors: jax.Array, makers: jax.Array, key: jax.Array, permutations: int, shown: bool
) -> jax.Array:
    """Its p-value."""
    n, points, degrees = len(vectors), coordinates(vectors), freedoms(makers)
    errors = matmul(makers[0], points)
    # Each model's sum of squares on (fitted + reordered errors) has three parts.
    bias = matmul(makers, points - errors)
    fixed = jnp.sum(bias**2, axis=(1, 2))
    crossed = 2 * matmul(matmul(makers.mT, bias), errors.T)
    forms, gram = matmul(makers.mT, makers).reshape(len(makers), -1), matmul(errors, errors.T)

    def reordered(order: jax.Array) -> jax.Array:
        squares = fixed + crossed[:, jnp.arange(n), order].sum(axis=1)
        squares += matmul(forms, gram[order][:, order].ravel())
        if shown:
            tick(squares)
        return _largest_ratio(squares, degrees)

    return calibrate(reordered, key, n, permutations, n * n)


def freedoms(makers: AnyArray) -> AnyArray:
    """The degrees of freedom of each model's residuals."""
    return namespace(makers).nan_to_num(namespace(makers).einsum("kij,kij->k", makers, makers))


def usable(degrees: AnyArray) -> AnyArray:
    """Which rivals count. One that nearly interpolates has a wild ratio, which drowns the rest."""
    return degrees[1:] >= degrees[1:].max() / 2


def _largest_ratio(squares: jax.Array, degrees: jax.Array) -> jax.Array:
    spent = jnp.maximum(degrees[0] - degrees[1:], 0.01)
    left = jnp.maximum(squares[1:], jnp.finfo(squares.dtype).eps * squares[0])
    ratios = (squares[0] - left) / spent / (left / degrees[1:])
    return jnp.where(usable(degrees), ratios, -jnp.inf).max()


def _rounding(vectors: AnyArray) -> AnyArray:
    """The sum of squared residuals that rounding alone can leave."""
    return (32 * float(jnp.finfo(jnp.result_type(float)).eps)) ** 2 * (vectors**2).sum()
