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
from cwb.compiling import compiled
from cwb.limits import MAX_SEARCH_WORK, MAX_SEARCHED_RESPONSES
from cwb.predictors.schema import Schema
from cwb.result import Status
from cwb.spaces.embedding import Embedding, coordinates

CANDIDATES = 32
_SWEEPS = 2
# With over three predictors, each gets its own search only if the count of operations (`work`,
# times the predictors) is at most this. Otherwise all the bandwidths widen together.
_SEPARATE_WORK = 2 * 10**7
# The number of observations that `_probes` places points around, divided among the predictors.
_PROBED = 32
# A bandwidth is penalised if its predictions at the probes have over this many times the variance
# of one response.
_TOLERATED = 2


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
    ``j`` varies predictor ``j``'s bandwidth and holds the others at their choice. If the predictors
    are too many for that, each row has the one curve along which they all widen together.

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
    width = centred.size // n
    # Count operations: each candidate forms and decomposes a p × p matrix at each of n responses.
    work = n * width**2 * (n + 10 * width)
    if n > MAX_SEARCHED_RESPONSES or work > MAX_SEARCH_WORK:
        raise ValueError(
            "the search for a bandwidth compares all pairs of responses. It takes up to "
            f"{MAX_SEARCHED_RESPONSES:,} of them, and fewer with more than 3 predictors; got "
            f"{n:,} with {width:,}. Give a bandwidth, search on a sample, or use fewer predictors"
        )
    is_separate = 1 < width <= 3 or (width > 3 and width * work <= _SEPARATE_WORK)
    curves, embedding = 1 + is_separate * (_SWEEPS + 1) * width, embed()
    with compiled_progress("bandwidths", curves * CANDIDATES, n, centred, embedding) as shown:
        data = centred, embedding.vectors, precision, embedding.reference.status
        settings = smoother, int(folds or n), is_separate, shown
        bandwidth, search = jax.block_until_ready(_search(*data, *settings))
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


@compiled("smoother", "folds", "is_separate", "shown")
def _search(
    centred: jax.Array,
    vectors: jax.Array,
    precision: jax.Array,
    status: jax.Array,
    smoother: Smoother,
    folds: int,
    is_separate: bool,
    shown: bool,
) -> tuple[jax.Array, BandwidthSearch]:
    """Widen all predictors together and then, if ``is_separate``, one predictor at a time."""
    x, precision = jax.lax.stop_gradient((centred.reshape(len(centred), -1), precision))
    n, p = x.shape
    points = coordinates(vectors)
    candidates = smoother.candidates(x)
    fold = jnp.argsort(jnp.lexsort(x.T[::-1])) % folds
    varies = jnp.ptp(x, axis=0) > 0
    variance = jnp.sum(points**2) / n
    rounding = 8 * jnp.finfo(points.dtype).eps * variance

    # Predict at each observation without its fold, and at each probe with all the data (fold -1).
    probes = _probes(x)
    queries, left_out = jnp.vstack([x, probes]), jnp.pad(fold, (0, len(probes)), constant_values=-1)
    variances = jnp.where(precision > 0, 1 / precision, 0)

    def scores(indices: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A candidate's held-out error, and the factor by which that may understate its error."""
        bandwidth = candidates[jnp.arange(p), indices]

        def predict(i: jax.Array) -> tuple[jax.Array, jax.Array]:
            training = (precision * (fold != left_out[i]))[None]
            row = smoother.weights(x, queries[i, None], training, bandwidth)[0]
            return jnp.sum((matmul(row, points) - points[i]) ** 2), matmul(row**2, variances)

        errors, noise = jax.lax.map(predict, jnp.arange(len(queries)), batch_size=batch_size(n * p))
        error = jnp.where(precision == 0, 0, precision * errors[:n]).mean()
        if shown:
            tick(error)
        # A prediction's error variance is a new response's (1) plus the fit's, in responses' units.
        inflation = (1 + jnp.nanmean(noise[n:]) / variances.mean()) / (1 + _TOLERATED)
        return jnp.where(jnp.isnan(error), jnp.inf, error), jnp.fmax(inflation, 1)

    def improve(indices: jax.Array, moving: jax.Array) -> tuple[jax.Array, jax.Array]:
        trials = jnp.where(moving, jnp.arange(CANDIDATES)[:, None], indices)
        curve, inflation = jax.lax.map(scores, trials)
        risk = curve * inflation
        # Among candidates that tie, take the widest.
        return trials[CANDIDATES - 1 - jnp.argmax(risk[::-1] <= risk.min() + rounding)], curve

    moves = np.ones((1, p), bool)
    if is_separate:
        moves = np.concatenate([moves, *[np.eye(p, dtype=bool)] * _SWEEPS])
    # Add a last round that keeps the choice, and only records each predictor's error curve.
    rounds = np.concatenate([moves, moves[-p:]]) if is_separate else moves

    def visit(indices: jax.Array, plan: tuple) -> tuple[jax.Array, jax.Array]:
        better, curve = improve(indices, plan[0])
        return jnp.where(plan[1], better, indices), curve

    plans = rounds, np.arange(len(rounds)) < len(moves)
    indices, curves = jax.lax.scan(visit, jnp.zeros(p, int), plans)
    curves = jnp.broadcast_to(curves[-p:], (p, CANDIDATES))
    usable = jnp.isfinite(curves)
    at_edge = varies & ((indices == jnp.argmax(usable, axis=1)) | (indices == CANDIDATES - 1))
    bad = ~(varies.any() & (variance > 0) & jnp.isfinite(x).all())
    status = jnp.select(
        [bad & (status == Status.CONVERGED.value), ~bad & ~usable.any()],
        [Status.BAD_INPUT.value, Status.DEGENERATE_WEIGHTS.value],
        status,
    )
    bandwidth = jnp.where(bad | ~usable.any(), jnp.nan, candidates[jnp.arange(p), indices])
    outcome = bandwidth, candidates, curves, at_edge
    bandwidth, candidates, curves, at_edge = (a[0] if centred.ndim == 1 else a for a in outcome)
    return bandwidth, BandwidthSearch(candidates, curves, at_edge, status, folds)


def _probes(x: jax.Array) -> jax.Array:
    """Points between and just beyond the observations, where further ones could have fallen.

    Held-out errors test a bandwidth only where there are data. Points that lie close together by
    chance predict each other well, while the line through them is wild in the gap beside them.
    An evenly spaced predictor has no such gaps, and its probes are the observations themselves.
    """
    gaps = jnp.diff(jnp.sort(x, axis=0), axis=0)
    mean_gap = gaps.sum(axis=0) / jnp.maximum((gaps > 0).sum(axis=0), 1)
    unevenness = mean_gap - jnp.where(gaps > 0, gaps, mean_gap).min(axis=0)
    count = min(len(x), max(_PROBED // x.shape[1], 2))
    chosen = np.linspace(0, len(x) - 1, count).round().astype(int)
    shifts = np.array([-4, -2, 2, 4])[:, None, None] * unevenness
    return (x[jnp.lexsort(x.T[::-1])[chosen]] + shifts).reshape(-1, x.shape[1])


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
