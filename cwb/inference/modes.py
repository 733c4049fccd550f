"""Principal components in the tangent space at the responses' barycenter."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from cwb.arrays import (
    AnyArray,
    as_count,
    as_host,
    as_jax,
    as_numbers,
    is_concrete,
    namespace,
    refuse,
    to_device,
)
from cwb.compiling import on_any_mesh
from cwb.faults import Subject, report
from cwb.grid import Grid
from cwb.inference.checks import require
from cwb.inference.distances import checked_embedding, decompose
from cwb.inference.records import Record, epsilon, nan_if_failed, record, status_if, worst
from cwb.inference.sizes import moments
from cwb.phrases import counted
from cwb.result import Result, Status, invalidate
from cwb.solvers import Solver
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding
from cwb.spaces.stacking import as_responses
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative, without_derivative

STEPS = (-2, -1, 0, 1, 2)
# Thresholds on the correlation that fixes a mode's sign: about 0.32 (clear) and 0.87 (close). They
# are irrational so that round-numbered data never fall exactly on them.
_CLEAR, _CLOSE = 1 / np.pi, np.e / np.pi


@record
class PrincipalModes(Record):
    """What `principal_modes` returns, with the greatest mode first.

    Attributes:
        shares: Each mode's share of the Fréchet variance in the embedding, ``(count,)``.
        variances: The mean square of each mode's scores.
        scores: Each response's signed distance from the barycenter along each mode, ``(n, count)``.
        status: A `Status` code.
    """

    shares: jax.Array
    variances: jax.Array
    scores: jax.Array
    status: jax.Array
    _strides: jax.Array  # The vector of one standard deviation along each mode.
    _embedding: Embedding

    @nan_has_no_derivative
    def along(self, steps: ArrayLike | Sequence[float] = STEPS, grid: Grid | None = None) -> Result:
        """The distributions ``steps`` standard deviations from the barycenter, along each mode.

        Args:
            steps: ``(k,)``, which gives a batch of ``(count, k)``, or one number.
            grid: Return `Densities` on this grid, as in `predict`.
        """
        multiples = as_numbers(steps, "steps")
        if multiples.ndim > 1 or not multiples.size:
            raise ValueError(f"steps must be a number or a vector, got shape {multiples.shape}")
        if is_concrete(multiples):
            refuse(~np.isfinite(multiples), "is NaN or infinite", "step")
        if self.shares.ndim != 1:
            raise ValueError("along takes the modes of one set of responses; use jax.vmap")
        if grid is not None:
            self._embedding.template.check_grid(grid)
        xp, shape = namespace(self, multiples), self.shares.shape + multiples.shape
        status = xp.where(self.status, self.status, status_if(~xp.isfinite(multiples)))
        status = xp.broadcast_to(status, shape)
        vectors = xp.asarray(self._strides)[:, None] * multiples.reshape(-1, 1)
        vectors = xp.where(status.reshape(-1, 1), 0, vectors.reshape(status.size, -1))
        flat = as_host(self._embedding.restore(to_device(vectors), grid))
        result = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)
        result = invalidate(result, status != 0, Status.BAD_INPUT)
        return report(as_jax(dataclasses.replace(result, status=status)), _Steps(multiples))

    def __repr__(self) -> str:
        if not is_concrete(self) or not isinstance(self.shares, jax.Array | np.ndarray):
            return "PrincipalModes(...)"
        shares = np.array2string(np.asarray(self.shares), precision=4, separator=", ")
        failure = f", {Status(worst(self.status)).name.lower()}" * bool(worst(self.status))
        return f"PrincipalModes(shares={' '.join(shares.split())}{failure})"


@on_any_mesh
def principal_modes(
    y: Distributions, count: int = 2, *, solver: Solver | None = None
) -> PrincipalModes:
    """The main ways in which distributions differ: principal components of their embedding.

    A positive score goes with a greater mean of the first variable that follows the mode or, if
    none does, with a greater spread. Variances divide by ``n``. Modes of equal variance are one of
    many valid choices, which depends on the responses' order. There is no derivative in ``y``.

    Args:
        y: ``n`` responses.
        count: The number of modes, at most the number of ways in which the responses vary.
        solver: For densities, the blur and limits of the embedding's solve.

    >>> import cwb
    >>> y = cwb.Gaussians([[-3], [3], [-3], [3]], [[[4]], [[4]], [[16]], [[16]]])
    >>> modes = principal_modes(y, 2)
    >>> modes
    PrincipalModes(shares=[0.9, 0.1])
    >>> [round(mean) for mean in modes.along().value.mean()[0, :, 0].tolist()]
    [-6, -3, 0, 3, 6]
    """
    y = as_responses(y)
    count = as_count(count, "count")
    require(
        len(y) > count,
        f"too few responses: principal_modes needs {count + 1} or more for "
        f"{counted(count, 'mode')}, got {len(y)}",
    )
    y = without_derivative(y, "principal_modes")
    embedding, status = checked_embedding(y, solver, "principal_modes")
    vectors = as_numbers(embedding.vectors, "vectors")
    require(count <= vectors.shape[1], _beyond_rank(count, f"at most {vectors.shape[1]}"))

    xp = namespace(vectors, status)
    vectors = xp.where(xp.isfinite(vectors), vectors, 0)
    # Rescale, so that squares cannot overflow.
    unit = xp.maximum(abs(vectors).max(), np.finfo(np.float32).tiny)
    vectors = (vectors - vectors.mean(axis=0)) / unit
    basis, lengths = decompose(vectors)
    rounding = lengths[0] * _resolution(y)
    rank = xp.maximum((lengths > rounding).sum(), 1)
    known = str(rank) if xp is np else "less"
    status = worst(status, require((rank >= count) | (status != 0), _beyond_rank(count, known)))

    with jax.default_matmul_precision("highest"):
        standard = _leading(basis, lengths, rounding, count) * len(y) ** 0.5
        standard = standard * _signs(y, standard)
        strides = standard.T @ vectors / len(y)
    deviations = lengths[:count] / len(y) ** 0.5 * unit
    shares = lengths[:count] ** 2 / xp.maximum((lengths**2).sum(), np.finfo(np.float32).tiny)
    shares, variances, scores, strides = (
        nan_if_failed(status, numbers)
        for numbers in (shares, deviations**2, standard * deviations, strides * unit)
    )
    return as_jax(PrincipalModes(shares, variances, scores, status, strides, embedding))


def _beyond_rank(count: int, rank: str) -> str:
    return f"count is {count}, but the number of ways in which the responses vary is {rank}"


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


@dataclasses.dataclass(frozen=True)
class _Steps(Subject):
    """Steps along the modes as the subject of a warning."""

    steps: AnyArray

    def name(self, flags: np.ndarray) -> str:
        (mode, step), *others = np.argwhere(flags.reshape(len(flags), -1))
        more = f" (and {len(others)} more)" if others else ""
        return f"step {np.ravel(self.steps)[step]:+g} of mode {mode + 1}{more}"

    def fold_advice(self, flags: np.ndarray) -> str:
        return "Take smaller steps"
