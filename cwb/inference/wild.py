"""Tests by the wild bootstrap, which lets every response keep its own noise.

The statistic is the squared distance between the fits with and without an effect, over what the
residuals say that noise alone would make of it. A resample gives each residual of the null model
a random multiplier. Rows, spans and ``makers`` are as in `cwb.inference.exchangeable`.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.blocks import tick
from cwb.compiling import quick_jit
from cwb.inference.exchangeable import freedoms, usable
from cwb.inference.resampling import residual_weights, student_scales
from cwb.inference.serial import SerialNoise, leading
from cwb.inference.shuffling import for_each_number, share_as_large
from cwb.inference.sizes import LEAST_KEPT, Block
from cwb.models.least_squares import orthonormal, remove


@quick_jit("resamples")
def projection_pvalue(
    blocks: Sequence[Block], full: jax.Array, null: jax.Array, key: jax.Array, resamples: int
) -> jax.Array:
    """The p-value of least squares on ``full`` against that on ``null``, in linear memory."""
    full, null = jax.lax.stop_gradient((full, null))
    ratios = [_projected(block, full, null) for block in blocks]

    def resampled(number: jax.Array) -> jax.Array:
        multipliers = _multipliers(key, number, len(full))
        return sum(terms(multipliers) for _, terms in ratios)

    others = for_each_number(resampled, resamples, 8 * full.size)
    return share_as_large(_ratio(sum(observed for observed, _ in ratios)), _ratio(others))


@quick_jit("resamples", "shown")
def smoother_pvalue(
    blocks: Sequence[Block], makers: jax.Array, key: jax.Array, resamples: int, shown: bool
) -> jax.Array:
    """The p-value of the rival among ``makers`` that stands out most."""
    makers, n = jax.lax.stop_gradient(makers), makers.shape[1]
    null = makers[0]
    multipliers = jax.vmap(lambda number: _multipliers(key, number, n))(jnp.arange(resamples))
    if not any(block.bias.size for block in blocks):
        blocks = [Block(jnp.hstack([block.points for block in blocks]), blocks[0].bias)]

    def standing(rival: jax.Array) -> jax.Array:
        terms = sum(_smoothed(block, null, rival, multipliers) for block in blocks)
        form = matmul((null - rival).T, null - rival)
        # A wigglier rival's ratio keeps closer to 1.
        found = (_ratio(terms) - 1) * jnp.trace(form) / jnp.linalg.norm(form)
        if shown:
            tick(found)
        return found

    standings = jax.lax.map(standing, makers[1:])
    counts = usable(freedoms(makers))[:, None] & ~jnp.isnan(standings)
    largest = jnp.where(counts, standings, -jnp.inf).max(axis=0)
    return share_as_large(largest[0], largest[1:])


def serial_pvalue(
    blocks: Sequence[Block],
    gaps: Float[Array, "rivals rows n"],
    null: Callable[[Array], Array],
    full: Callable[[Array], Array],
    kept: Float[Array, " n"],
    key: jax.Array,
    resamples: int,
) -> jax.Array:
    """The p-value under serially correlated noise, which is found from the ``full`` residuals.

    ``gaps`` turn responses into the difference between each rival's fit and the null model's.
    """
    points = jnp.hstack([block.unbiased(null, block.points) for block in blocks])
    noise = SerialNoise.of(leading(full(points), blocks[0].points.shape[1]), full, key)
    found = _among_series(points, points - null(points), gaps, noise, kept, key, resamples)
    return jax.lax.stop_gradient(found)


@quick_jit("resamples")
def _among_series(
    points: jax.Array,
    fitted: jax.Array,
    gaps: jax.Array,
    noise: SerialNoise,
    kept: jax.Array,
    key: jax.Array,
    resamples: int,
) -> jax.Array:
    def energy(rows: jax.Array) -> jax.Array:
        return jnp.sum(matmul(gaps, rows) ** 2, axis=(1, 2))

    def resampled(number: jax.Array) -> jax.Array:
        multipliers = jax.random.normal(jax.random.fold_in(key, number), (len(points), 1))
        return energy(noise.series(multipliers * noise.innovations, number))

    freedom = residual_weights(jnp.linalg.norm(gaps[:1], axis=1), kept)[1][0]
    entries = (4 + len(gaps)) * noise.innovations.size
    others = for_each_number(resampled, resamples, entries)
    others = energy(fitted) + others * student_scales(freedom, resamples)[:, None] ** 2
    # Logarithms tame the long tail, so that the rivals compare on one scale.
    logs = jnp.log(jnp.vstack([energy(points), others]) + jnp.finfo(others.dtype).tiny)
    standings = (logs - logs[1:].mean(axis=0)) / (logs[1:].std(axis=0) + 1e-3)
    largest = standings.max(axis=1)
    return share_as_large(largest[0], largest[1:])


def _multipliers(key: jax.Array, number: jax.Array, n: int) -> jax.Array:
    """Signed roots of a uniform variable.

    Signs alone cannot make a p-value small when an effect rests on few responses, and normal
    multipliers reject too often when the noise is unequal.
    """
    uniform = jax.random.uniform(jax.random.fold_in(key, number), (n,), jnp.float32, -2, 2)
    return (jnp.sign(uniform) * jnp.sqrt(jnp.abs(uniform))).astype(float)


def _ratio(terms: jax.Array) -> jax.Array:
    explained, expected = terms[..., 0], terms[..., 1]
    return explained / jnp.maximum(expected, jnp.finfo(terms.dtype).eps * explained)


def _inflation(kept: jax.Array) -> jax.Array:
    return jnp.where(kept > LEAST_KEPT, 1 / jnp.maximum(kept, LEAST_KEPT), 0)


def _projected(
    block: Block, full: jax.Array, null: jax.Array
) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
    """The statistic's numerator and denominator: as observed, and as a function of multipliers."""
    (n, count), start = block.bias.shape, null.shape[1] + block.bias.shape[1]
    # A ridge penalty is least squares with a further row for each penalised column.
    penalty = np.eye(count, start + full.shape[1], null.shape[1])
    span = orthonormal(jnp.vstack([jnp.hstack([null, block.bias, full]), penalty]))[:n]

    def inflation(span: jax.Array) -> jax.Array:
        spilt = jnp.sum(matmul(span, matmul(span.T, span)) * span, axis=1)
        return _inflation(1 - 2 * jnp.sum(span**2, axis=1) + spilt)[:, None]

    errors = remove(span[:, :start], block.points) * jnp.sqrt(inflation(span[:, :start]))
    reach = jnp.sum(span[:, start:] ** 2, axis=1, keepdims=True) * inflation(span)
    squares, inner = jnp.sum(reach * errors**2, axis=1), matmul(span.T, reach * span)
    both = jnp.hstack([span, reach * span]).T

    def terms(multipliers: jax.Array) -> jax.Array:
        fitted, reached = jnp.split(matmul(both * multipliers, errors), 2)
        left = jnp.sum(multipliers**2 * squares)
        left += jnp.sum(fitted * (matmul(inner, fitted) - 2 * reached))
        return jnp.stack([jnp.sum(fitted[start:] ** 2), left])

    explained = jnp.sum(matmul(span[:, start:].T, block.points) ** 2)
    return jnp.stack([explained, jnp.sum(reach * remove(span, block.points) ** 2)]), terms


def _smoothed(block: Block, null: jax.Array, rival: jax.Array, multipliers: jax.Array) -> jax.Array:
    """The statistic's numerator and denominator: as observed, and for each row of multipliers."""
    if block.bias.size:
        unbiased = block.unbiased(lambda rows: matmul(null, rows), jnp.eye(len(null)))
        null, rival = matmul(null, unbiased), matmul(rival, unbiased)
    left = matmul(null, block.points)
    errors = left * jnp.sqrt(_inflation(jnp.sum(null**2, axis=1)))[:, None]
    reach = jnp.sum((null - rival) ** 2, axis=0) * _inflation(jnp.sum(rival**2, axis=1))
    gram = matmul(errors, errors.T)

    def squares(matrix: jax.Array) -> jax.Array:
        """Of ``matrix @ (fitted + multipliers * errors)``, as a quadratic in the multipliers."""
        fixed = matmul(matrix, block.points - left)
        crossed = 2 * jnp.sum(matmul(matrix.T, fixed) * errors, axis=1)
        slopes = crossed + matmul(multipliers, matmul(matrix.T, matrix) * gram)
        resampled = jnp.sum(fixed**2) + jnp.sum(slopes * multipliers, axis=1)
        return jnp.append(jnp.sum(matmul(matrix, block.points) ** 2), resampled)

    return jnp.stack([squares(null - rival), squares(jnp.sqrt(reach)[:, None] * rival)], axis=1)
