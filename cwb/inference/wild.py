"""Tests by the wild bootstrap, which lets every response keep its own noise.

The statistic is the squared distance between the fits with and without an effect, over what the
residuals say that noise alone would make of it. A resample gives each residual of the null model
a random multiplier. Rows, spans and ``makers`` are as in `cwb.inference.exchangeable`.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, matmul, namespace
from cwb.backends import equal_batches
from cwb.blocks import progress
from cwb.compiling import on_host, quick_jit
from cwb.inference.exchangeable import freedoms, usable
from cwb.inference.resampling import residual_weights, student_scales
from cwb.inference.serial import SerialNoise, leading
from cwb.inference.shuffling import for_each_number, share_as_large
from cwb.inference.sizes import LEAST_KEPT, Block
from cwb.models.least_squares import orthonormal, residualise


@on_host("resamples")
def projection_pvalue(
    blocks: Sequence[Block], full: AnyArray, null: AnyArray, key: jax.Array, *, resamples: int
) -> AnyArray:
    """The p-value of least squares on ``full`` against that on ``null``, in linear memory."""
    n, width = full.shape
    ratios = [_projected(block, full, null) for block in _fewest(blocks)]

    def resampled(numbers: AnyArray) -> AnyArray:
        multipliers = as_numbers(_multipliers(key, numbers, n), "multipliers")
        return sum(terms(multipliers) for _, terms in ratios)

    shape = equal_batches(resamples, 4 * (width + 2) * (n + blocks[-1].points.shape[1]))
    numbers = namespace(full).arange(math.prod(shape)).reshape(shape)
    others = _each(resampled, numbers, "resamples").reshape(-1, 2)[:resamples]
    return share_as_large(_ratio(sum(observed for observed, _ in ratios)), _ratio(others))


@on_host("resamples")
def smoother_pvalue(
    blocks: Sequence[Block], makers: AnyArray, key: jax.Array, *, resamples: int
) -> AnyArray:
    """The p-value of the largest ratio among the rivals in ``makers``."""
    xp, null, blocks = namespace(makers), makers[0], _fewest(blocks)
    multipliers = as_numbers(_multipliers(key, np.arange(resamples), len(null)), "multipliers")

    def ratio(rival: AnyArray) -> AnyArray:
        return _ratio(sum(_smoothed(block, null, rival, multipliers) for block in blocks))

    ratios = _each(ratio, makers[1:], "models")
    counts = usable(freedoms(makers))[:, None] & ~xp.isnan(ratios)
    largest = xp.where(counts, ratios, -np.inf).max(axis=0)
    return share_as_large(largest[0], largest[1:])


def serial_pvalue(
    blocks: Sequence[Block],
    gaps: Float[AnyArray, "rivals rows n"],
    null: Callable[[AnyArray], AnyArray],
    full: Callable[[AnyArray], AnyArray],
    kept: Float[AnyArray, " n"],
    key: jax.Array,
    resamples: int,
) -> jax.Array:
    """The p-value under serially correlated noise, which is found from the ``full`` residuals.

    ``gaps`` turn responses into the difference between each rival's fit and the null model's.
    """
    points = namespace(blocks, gaps).hstack([block.unbiased(null) for block in blocks])
    noise = SerialNoise.of(leading(full(points), blocks[0].points.shape[1]), full, key)
    return _among_series(points, points - null(points), gaps, noise, kept, key, resamples)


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
    noise = noise.for_a_sum()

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


@quick_jit("n")
def _multipliers(key: jax.Array, numbers: jax.Array, n: int) -> jax.Array:
    """Signed roots of a uniform variable.

    Signs alone cannot make a p-value small when an effect rests on few responses, and normal
    multipliers reject too often when the noise is unequal.
    """
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    uniform = jax.vmap(lambda each: jax.random.uniform(each, (n,), jnp.float32, -2, 2))(keys)
    return jnp.sign(uniform) * jnp.sqrt(jnp.abs(uniform))


def _each(function: Callable[[AnyArray], AnyArray], items: AnyArray, task: str) -> AnyArray:
    if not is_concrete(items):
        return jax.lax.map(function, items)
    return np.stack([function(item) for item in progress(items, task)])


def _fewest(blocks: Sequence[Block]) -> Sequence[Block]:
    """Blocks that have no bias need not be kept apart."""
    if any(block.bias.size for block in blocks):
        return blocks
    return [Block(namespace(blocks).hstack([block.points for block in blocks]), blocks[0].bias)]


def _ratio(terms: AnyArray) -> AnyArray:
    explained, expected = terms[..., 0], terms[..., 1]
    return explained / namespace(terms).maximum(expected, np.finfo(np.float32).eps * explained)


def _inflation(kept: AnyArray) -> AnyArray:
    return (kept > LEAST_KEPT) / namespace(kept).maximum(kept, LEAST_KEPT)


def _projected(
    block: Block, full: AnyArray, null: AnyArray
) -> tuple[AnyArray, Callable[[AnyArray], AnyArray]]:
    """The statistic's numerator and denominator: as observed, and for rows of multipliers."""
    xp, (n, count) = namespace(full), block.bias.shape
    start = null.shape[1] + count
    # A ridge penalty is least squares with a further row for each penalised column.
    penalty = np.eye(count, start + full.shape[1], null.shape[1])
    span = orthonormal(xp.vstack([xp.hstack([null, block.bias, full]), penalty]))[:n]

    def inflation(span: AnyArray) -> AnyArray:
        spilt = xp.sum(span @ (span.T @ span) * span, axis=1)
        return _inflation(1 - 2 * xp.sum(span**2, axis=1) + spilt)[:, None]

    errors = residualise(span[:, :start], block.points) * xp.sqrt(inflation(span[:, :start]))
    reach = xp.sum(span[:, start:] ** 2, axis=1, keepdims=True) * inflation(span)
    explained = xp.sum((span[:, start:].T @ block.points) ** 2)
    observed = xp.stack([explained, xp.sum(reach * residualise(span, block.points) ** 2)])
    is_tested = np.arange(span.shape[1]) >= start
    if xp is np:
        span, is_tested = span[:, span.any(axis=0)], is_tested[span.any(axis=0)]
    squares, inner = xp.sum(reach * errors**2, axis=1), span.T @ (reach * span)
    both = xp.hstack([span, reach * span]).T

    def terms(multipliers: AnyArray) -> AnyArray:
        sums = (both * multipliers[:, None]).reshape(-1, n) @ errors
        fitted, reached = xp.split(sums.reshape(len(multipliers), len(both), -1), 2, axis=1)
        left = multipliers**2 @ squares + xp.sum(fitted * (inner @ fitted - 2 * reached), (1, 2))
        return xp.stack([xp.sum(fitted**2, axis=2) @ is_tested, left], axis=1)

    return observed, terms


def _smoothed(block: Block, null: AnyArray, rival: AnyArray, multipliers: AnyArray) -> AnyArray:
    """The statistic's numerator and denominator: as observed, and for each row of multipliers."""
    xp = namespace(null)
    if block.bias.size:
        taken = block.bias_weights(lambda rows: null @ rows, null)
        null, rival = (maker - maker @ block.bias @ taken for maker in (null, rival))
    left = null @ block.points
    errors = left * xp.sqrt(_inflation(xp.sum(null**2, axis=1)))[:, None]
    reach = xp.sum((null - rival) ** 2, axis=0) * _inflation(xp.sum(rival**2, axis=1))
    gram = errors @ errors.T

    def squares(matrix: AnyArray) -> AnyArray:
        """Of ``matrix @ (fitted + multipliers * errors)``, as a quadratic in the multipliers."""
        fixed = matrix @ (block.points - left)
        crossed = 2 * xp.sum(matrix.T @ fixed * errors, axis=1)
        slopes = crossed + multipliers @ (matrix.T @ matrix * gram)
        resampled = xp.sum(fixed**2) + xp.sum(slopes * multipliers, axis=1)
        return xp.append(xp.sum((matrix @ block.points) ** 2), resampled)

    return xp.stack([squares(null - rival), squares(xp.sqrt(reach)[:, None] * rival)], axis=1)
