"""Points whose projections have given shapes: the last step of a sliced barycenter.

The points are kept white, with no mean and a covariance of I, so that the caller's linear map sets
their covariance and the sweeps have only the shape to find. A sweep moves each projection by the
monotone map between its quantiles and the target's, and takes the least-squares compromise. The map
is interpolated between a few quantiles, not read off the ranks. So every step is continuous:
rounding is not magnified, and a derivative sees what a finite change would do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.compiling import for_each_precision
from cwb.transport.line import atoms
from cwb.transport.line.cells import cumulative
from cwb.transport.numerics.matrices import invert

_MOMENTUM = 0.7
# Of an evenly covered direction's weight. It keeps one that few slices see from taking long steps.
_RIDGE = 0.1
# In standard deviations; it bounds a map's slope across tied quantiles.
_LEAST_GAP = 1e-3
# Its multiples fill [0, 1] evenly, and never meet a round share, where rounding would decide.
GOLDEN = (5**0.5 - 1) / 2


class Ranked(NamedTuple):
    """Points that give the ranks, and a continuous version of them with about the right margins."""

    scores: Float[Array, "count d"]
    shaped: Float[Array, "count d"]


def cell_edges() -> np.ndarray:
    """The cells of probability in which a projection is averaged. They are narrow in the tails."""
    return (1 - np.cos(np.linspace(0, np.pi, 33))) / 2


def cell_widths() -> np.ndarray:
    """The probability of each."""
    return np.diff(cell_edges())


@for_each_precision
def directions(dimension: int, count: int) -> Float[np.ndarray, "k d"]:
    """At least ``count`` fixed unit vectors, in whole orthonormal frames."""
    # This generator's stream is frozen, so a saved fit keeps its directions.
    draws = np.random.RandomState(0).normal(size=(-(-count // dimension), dimension, dimension))
    frames, triangles = np.linalg.qr(draws)
    signs = np.sign(np.diagonal(triangles, axis1=1, axis2=2))
    return (frames * signs[:, None]).mT.reshape(-1, dimension)


@for_each_precision
def normal_points(count: int, dimension: int) -> Float[np.ndarray, "count d"]:
    """Fixed white points that follow the standard normal law more evenly than random ones."""
    from scipy.stats import norm, qmc, rankdata

    uniform = qmc.Halton(dimension, seed=np.random.RandomState(0)).random(count)
    points = norm.ppf((rankdata(uniform, "ordinal", axis=0) - 0.5) / count)
    left, _, right = np.linalg.svd(points, full_matrices=False)
    return np.sqrt(count) * left @ right


def evened(points: Float[Array, "m d"], masses: Float[Array, " m"], count: int) -> Array:
    """``count`` of the points, each about as often as its mass asks."""
    return points[jnp.searchsorted(cumulative(masses)[1:-1], (np.arange(count) + GOLDEN) / count)]


def pooled(pool: Float[Array, "n count d"], weights: Float[Array, " n"]) -> Float[Array, "count d"]:
    """Each row from one of the responses, in the shares of their positive weights."""
    count, shares = pool.shape[1], jnp.maximum(jax.lax.stop_gradient(weights), 0)
    levels = (1 + np.arange(count)) * GOLDEN % 1
    return pool[jnp.searchsorted(cumulative(shares)[1:-1], levels), np.arange(count)]


def shapes_of(margins: Float[Array, "d count"]) -> Float[Array, "d cells"]:
    """Ascending values as targets, measured from their middle."""
    return atoms.sorted_averages(margins - margins[:, margins.shape[1] // 2, None], cell_edges())


def unit_rows(matrix: Float[Array, "k d"]) -> Float[Array, "k d"]:
    """Each row over its length. A row of zeros stays so."""
    peak = jax.lax.stop_gradient(abs(matrix).max(axis=-1, keepdims=True))
    matrix = matrix / jnp.where(peak > 0, peak, 1)
    return matrix * jax.lax.rsqrt(jnp.where(peak > 0, (matrix**2).sum(axis=-1, keepdims=True), 1))


def shape_points(
    start: Float[Array, "count d"],
    normals: Float[Array, "k d"],
    shares: Float[np.ndarray, " k"],
    targets: Float[Array, "k cells"],
    sweeps: int,
) -> tuple[Float[Array, "count d"], Float[Array, ""]]:
    """White points whose projections on the unit ``normals`` are shaped like the ``targets``.

    Also their squared distance from those shapes over the variance, averaged by ``shares``.
    """
    dimension, targets = start.shape[1], _standardised(targets)[0]
    weighted = shares[:, None] * normals
    frame = matmul(weighted.T, normals) + _RIDGE / dimension * jnp.eye(dimension)
    compromise = matmul(weighted, invert(frame))
    has_shape = (targets != 0).any(axis=1, keepdims=True)

    @jax.checkpoint
    def sweep(state: tuple, _: None) -> tuple[tuple, jax.Array]:
        points, previous = state
        ahead = points + _MOMENTUM * (points - previous)
        projections = matmul(normals, ahead.T)
        knots = atoms.averages(projections, None, cell_edges())
        current, spread = _standardised(knots)
        gaps = has_shape * (targets - current)
        moves = _interpolated(projections, knots, spread * gaps)
        moved = _whiter(ahead + matmul(moves.T, compromise))
        return (moved, points), matmul(shares, matmul(gaps**2, cell_widths()))

    start = jax.lax.fori_loop(0, 3, lambda _, points: _whiter(points), start)
    (points, _), errors = jax.lax.scan(sweep, (start, start), length=sweeps)
    return points, errors[-1]


def with_margins(points: Ranked, margins: Float[Array, "d count"]) -> Float[Array, "count d"]:
    """The ascending ``margins``, handed out by rank.

    Ranks have no derivative, and so the correlations would have none. The derivative is instead
    that of the continuous points, with the margins' own means and variances.
    """
    ranks, rough = atoms.ranks(points.scores.T), points.shaped
    exact = jnp.take_along_axis(jax.lax.stop_gradient(margins), ranks, axis=1)
    middle = jax.lax.stop_gradient(margins[:, len(rough) // 2, None])
    mean = (margins - middle).mean(axis=1, keepdims=True)
    deviations = margins - middle - mean
    length = (deviations * unit_rows(deviations)).sum(axis=1, keepdims=True)
    # Only the change of ``rough`` is used, so that it is taken at the exact points.
    change = rough.T - jax.lax.stop_gradient(rough.T)
    shape = jax.lax.stop_gradient(unit_rows(exact - middle - mean)) + change / len(rough) ** 0.5
    smooth = mean + length * unit_rows(shape - shape.mean(axis=1, keepdims=True))
    return (exact + (smooth - jax.lax.stop_gradient(smooth))).T


def to_shapes(
    rows: Float[Array, "k count"], targets: Float[Array, "k cells"]
) -> Float[Array, "k count"]:
    """Each row of unit variance, moved by a continuous monotone map to its target's shape."""
    knots = atoms.averages(rows, None, cell_edges())
    current, spread = _standardised(knots)
    return rows + _interpolated(rows, knots, spread * (_standardised(targets)[0] - current))


def _standardised(averages: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Quantile functions with no mean and a variance of 1, and their standard deviations."""
    averages = averages - averages[:, :1]
    deviations = (averages - matmul(averages, cell_widths())[:, None]) * np.sqrt(cell_widths())
    shapes = unit_rows(deviations)
    return shapes / np.sqrt(cell_widths()), (shapes * deviations).sum(axis=1, keepdims=True)


def _interpolated(rows: jax.Array, knots: jax.Array, heights: jax.Array) -> jax.Array:
    """A sum of ramps, which needs no search and is one pass over the rows."""
    gaps = jnp.diff(knots) + _LEAST_GAP
    slopes, starts = jnp.diff(heights) / gaps, knots[:, :-1] - _LEAST_GAP / 2
    total = heights[:, :1]
    for cell in range(gaps.shape[1]):
        climbed = jnp.clip(rows - starts[:, cell, None], 0, gaps[:, cell, None])
        total = total + slopes[:, cell, None] * climbed
    return total


def _whiter(points: jax.Array) -> jax.Array:
    """A step of Newton's iteration for the nearest white points, which converges from anywhere."""
    points -= points.mean(axis=0)
    covariance = matmul(points.T, points) / len(points)
    return 2 * matmul(points, invert(covariance + jnp.eye(len(covariance))))
