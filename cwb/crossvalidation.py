"""The bandwidth of a local model, chosen by cross-validation in the embedding."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, is_concrete, matmul
from cwb.backends import batch_size
from cwb.blocks import compiled_progress, tick
from cwb.compiling import quick_jit
from cwb.limits import MAX_SEARCHED_RESPONSES
from cwb.predictors.schema import Schema
from cwb.result import Status
from cwb.spaces.embedding import Embedding, coordinates

CANDIDATES = 32
_SWEEPS = 2


class BandwidthWarning(UserWarning):
    """Cross-validation chose a bandwidth at an end of its search."""


class Smoother(Protocol):
    """A hashable rule for weights that has a bandwidth for each predictor."""

    def weights(
        self, x: AnyArray, at: AnyArray, multiplicity: AnyArray, bandwidth: AnyArray
    ) -> AnyArray: ...

    def candidates(self, x: jax.Array) -> jax.Array: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BandwidthSearch:
    """The record of cross-validation, found in ``fit.search``.

    With predictors of shape ``(n, p)`` the arrays gain a leading axis of length ``p``, whose row
    ``j`` varies predictor ``j``'s bandwidth and holds the others at their choice.

    Attributes:
        bandwidths: The ``(m,)`` candidates, in increasing order.
        errors: Each one's mean squared distance to the held-out responses. It is infinite for a
            candidate that was excluded because some window could not support a fit.
        at_edge: Whether the choice is the narrowest or the widest candidate not excluded.
        status: A `Status` code: that of the embedding's solve, unless nothing could be chosen.
        folds: The number of folds, which is ``n`` when responses are left out one at a time.
    """

    bandwidths: jax.Array
    errors: jax.Array
    at_edge: jax.Array
    status: jax.Array
    folds: int = dataclasses.field(metadata={"static": True})

    @property
    def converged(self) -> jax.Array:
        """Whether the status is ``CONVERGED``."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        edge = ", chosen at the edge" if is_concrete(self) and np.any(self.at_edge) else ""
        return f"BandwidthSearch({CANDIDATES} candidates a predictor, {self.folds} folds{edge})"


def choose_bandwidth(
    centred: AnyArray,
    embed: Callable[[], Embedding],
    smoother: Smoother,
    folds: int | None,
    precision: AnyArray,
) -> tuple[Any, BandwidthSearch]:
    """The bandwidth that best predicts held-out responses, and the search.

    When traced, data that allow no choice give a NaN bandwidth and a status that says why.
    """
    n = len(centred)
    if n < 3:
        raise ValueError(
            f"too few responses to choose a bandwidth: it takes 3, got {n}. Give a bandwidth"
        )
    if folds is not None and folds > n:
        raise ValueError(f"folds={folds} needs as many responses, but there are only {n}")
    if n > MAX_SEARCHED_RESPONSES:
        raise ValueError(
            f"the search for a bandwidth compares all pairs of responses, and takes up to "
            f"{MAX_SEARCHED_RESPONSES:,} of them; got {n:,}. Give a bandwidth, or search on a "
            "sample"
        )
    embedding, width = embed(), centred.size // n
    curves = 1 if width == 1 else 1 + (_SWEEPS + 1) * width
    with compiled_progress("bandwidths", curves * CANDIDATES, n, centred, embedding) as shown:
        data = centred, embedding.vectors, precision, embedding.reference.status
        bandwidth, search = jax.block_until_ready(_search(*data, smoother, int(folds or n), shown))
    if not is_concrete(bandwidth):
        return bandwidth, search
    _refuse_hopeless(np.asarray(centred), search)
    return tuple(bandwidth.tolist()) if bandwidth.ndim else float(bandwidth), search


def describe_edges(
    bandwidth: Any, search: BandwidthSearch, names: tuple[str, ...] | None = None
) -> list[str]:
    """A sentence for each predictor whose bandwidth was chosen at an end of the search."""
    chosen, widest = np.ravel(bandwidth), np.ravel(search.bandwidths[..., -1])
    sentences = []
    for j in np.flatnonzero(search.at_edge):
        of = f" for {Schema.from_names(names, len(chosen)).titles[j]}" if len(chosen) > 1 else ""
        end, meaning = (
            ("widest", "a straight line fits as well as any curve")
            if np.isclose(chosen[j] / widest[j], 1)
            else ("narrowest", "the responses change faster than the spacing of the data shows")
        )
        sentences.append(
            f"The bandwidth{of}, {chosen[j]:.4g}, is at the edge of the search, the {end} "
            f"candidate: {meaning}."
        )
    return sentences


@quick_jit("smoother", "folds", "shown")
def _search(
    centred: jax.Array,
    vectors: jax.Array,
    precision: jax.Array,
    status: jax.Array,
    smoother: Smoother,
    folds: int,
    shown: bool,
) -> tuple[jax.Array, BandwidthSearch]:
    """Widen all predictors together, then improve one predictor at a time."""
    x, precision = jax.lax.stop_gradient((centred.reshape(len(centred), -1), precision))
    n, p = x.shape
    points = coordinates(vectors)
    ladders = smoother.candidates(x)
    fold = jnp.argsort(jnp.lexsort(x.T[::-1])) % folds
    varies = jnp.ptp(x, axis=0) > 0
    variance = jnp.sum(points**2) / n
    rounding = 8 * jnp.finfo(points.dtype).eps * variance

    def held_out_error(rungs: jax.Array) -> jax.Array:
        bandwidth = ladders[jnp.arange(p), rungs]

        def miss(i: jax.Array) -> jax.Array:
            others = (precision * (fold != fold[i]))[None]
            row = smoother.weights(x, x[i, None], others, bandwidth)[0]
            squared = jnp.sum((matmul(row, points) - points[i]) ** 2)
            return jnp.where(precision[i] == 0, 0, precision[i] * squared)

        error = jax.lax.map(miss, jnp.arange(n), batch_size=batch_size(n * p)).mean()
        if shown:
            tick(error)
        return jnp.where(jnp.isnan(error), jnp.inf, error)

    def improve(rungs: jax.Array, moving: jax.Array) -> tuple[jax.Array, jax.Array]:
        trials = jnp.where(moving, jnp.arange(CANDIDATES)[:, None], rungs)
        curve = jax.lax.map(held_out_error, trials)
        # Of candidates that tie, the widest is the safest.
        return trials[CANDIDATES - 1 - jnp.argmax(curve[::-1] <= curve.min() + rounding)], curve

    moves = np.ones((1, p), bool)
    if p > 1:
        moves = np.concatenate([moves, *[np.eye(p, dtype=bool)] * _SWEEPS])
    # The last round only looks, so that every curve passes through the final choice.
    rounds = np.concatenate([moves, moves[-p:]]) if p > 1 else moves

    def visit(rungs: jax.Array, plan: tuple) -> tuple[jax.Array, jax.Array]:
        better, curve = improve(rungs, plan[0])
        return jnp.where(plan[1], better, rungs), curve

    plans = rounds, np.arange(len(rounds)) < len(moves)
    rungs, curves = jax.lax.scan(visit, jnp.zeros(p, int), plans)
    curves = curves[-p:]
    usable = jnp.isfinite(curves)
    at_edge = varies & ((rungs == jnp.argmax(usable, axis=1)) | (rungs == CANDIDATES - 1))
    bad = ~(varies.any() & (variance > 0) & jnp.isfinite(x).all())
    status = jnp.select(
        [bad & (status == Status.CONVERGED.value), ~bad & ~usable.any()],
        [Status.BAD_INPUT.value, Status.DEGENERATE_WEIGHTS.value],
        status,
    )
    bandwidth = jnp.where(bad | ~usable.any(), jnp.nan, ladders[jnp.arange(p), rungs])
    found = bandwidth, ladders, curves, at_edge
    bandwidth, ladders, curves, at_edge = (a[0] if centred.ndim == 1 else a for a in found)
    return bandwidth, BandwidthSearch(ladders, curves, at_edge, status, folds)


def _refuse_hopeless(centred: np.ndarray, search: BandwidthSearch) -> None:
    if not np.ptp(centred, axis=0).any():
        cause = "the predictor is constant"
    elif search.status == Status.BAD_INPUT:
        cause = "the responses are identical, so all bandwidths fit alike. Give a bandwidth"
    elif search.status == Status.DEGENERATE_WEIGHTS:
        cause = (
            "however wide the window, some held-out response cannot be predicted from the rest. "
            "There are too few distinct predictor values, or a category has only one response"
        )
    elif not np.isfinite(search.errors).any():
        cause = "the solve that embeds the responses diverged. Raise the blur"
    else:
        return
    raise ValueError(f"cannot choose a bandwidth: {cause}")
