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
from cwb.inference.distances import checked_embedding
from cwb.inference.records import Record, nan_if_failed, record, status_if, worst
from cwb.phrases import counted
from cwb.result import Result, Status, invalidate
from cwb.solvers import Solver
from cwb.spaces.base import Distributions
from cwb.spaces.components import components
from cwb.spaces.embedding import Embedding
from cwb.spaces.stacking import as_responses, stack
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative, without_derivative

STEPS = (-2, -1, 0, 1, 2)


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

    @jax.default_matmul_precision("highest")
    def transform(self, new: Distributions | Sequence[Distributions]) -> jax.Array:
        """The scores of further distributions, ``(..., count)``, on modes that they did not shape.

        They may have other levels, another grid or other sizes.
        """
        new = stack(new) if isinstance(new, Sequence) else new
        vectors = self._embedding.vectors_of(without_derivative(new, "transform"))
        strides, variances = as_host((self._strides, self.variances))
        return to_device(vectors @ (strides.T / variances**0.5))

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
    size = embedding.vectors.shape[1]
    require(count <= size, _beyond_rank(count, f"at most {size}"))
    found = components(y, embedding.vectors, count)
    rank = namespace(found).maximum(found.rank, 1)
    known = str(rank) if is_concrete(rank) else "less"
    status = worst(status, require((rank >= count) | (status != 0), _beyond_rank(count, known)))
    numbers = found.shares, found.deviations**2, found.standard * found.deviations, found.strides
    shares, variances, scores, strides = (nan_if_failed(status, each) for each in numbers)
    return as_jax(PrincipalModes(shares, variances, scores, status, strides, embedding))


def _beyond_rank(count: int, rank: str) -> str:
    return f"count is {count}, but the number of ways in which the responses vary is {rank}"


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
