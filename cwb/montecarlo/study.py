"""The record of a finished study, and its statistics."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from cwb.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `monte_carlo` returns.

    An entry of a run has failed if it is not finite, or belongs to a `Result` that did not
    converge. Each statistic is taken entry by entry over the runs in which that entry did not
    fail, and has the structure of one run's output, with a `Result` replaced by its value.

    Attributes:
        values: The function's output for every run, failed or not: the same pytree, holding
            NumPy arrays with a leading axis of length `runs`.
        chunk_size: How many runs were computed at a time, over all devices; 0 if none were.
        resumed: How many runs were read from disk instead of computed.
    """

    values: Any
    chunk_size: int
    resumed: int

    @property
    def runs(self) -> int:
        """The number of runs."""
        return len(jax.tree.leaves(self.values)[0])

    @property
    def failed(self) -> np.ndarray:
        """Whether any entry of each run failed: booleans of shape (runs,)."""
        by_leaf = [
            np.isnan(leaf).any(axis=tuple(range(1, leaf.ndim)))
            for leaf in jax.tree.leaves(self._scores())
        ]
        return np.any(by_leaf, axis=0)

    def failures(self) -> Any:
        """The number of runs in which each entry failed."""
        return self._reduce(_failures)

    def mean(self) -> Any:
        """The mean of each entry."""
        return self._reduce(np.nanmean)

    def standard_error(self) -> Any:
        """The standard error of each mean; NaN with fewer than two usable runs."""
        return self._reduce(_standard_error)

    def median(self) -> Any:
        """The median of each entry."""
        return self._reduce(np.nanmedian)

    def summary(self) -> "pd.DataFrame":
        """A row per entry, with `mean`, `standard_error`, `median`, `runs` and `failed`."""
        import pandas as pd

        frames = []
        for path, leaf in jax.tree.leaves_with_path(self._scores()):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            labels = [f"{name}{list(at) if at else ''}" for at in np.ndindex(leaf.shape[1:])]
            entries = leaf.reshape(self.runs, len(labels))
            columns = {
                "mean": _over_runs(np.nanmean, entries),
                "standard_error": _over_runs(_standard_error, entries),
                "median": _over_runs(np.nanmedian, entries),
                "runs": self.runs,
                "failed": _over_runs(_failures, entries),
            }
            frames.append(pd.DataFrame(columns, index=labels))
        return pd.concat(frames)

    def __repr__(self) -> str:
        return f"Study(runs={self.runs}, failed={self.failed.sum()})"

    def _reduce(self, statistic: Callable[..., Any]) -> Any:
        return jax.tree.map(lambda leaf: _over_runs(statistic, leaf), self._scores())

    def _scores(self) -> Any:
        """The values in double precision, with NaN for every failed entry."""
        return jax.tree.map(_score, self.values, is_leaf=lambda node: isinstance(node, Result))


def _score(node: Any) -> Any:
    value, usable = (node.value, node.converged) if isinstance(node, Result) else (node, True)
    return jax.tree.map(lambda leaf: _nan_where_failed(leaf, np.asarray(usable)), value)


def _nan_where_failed(leaf: np.ndarray, usable: np.ndarray) -> np.ndarray:
    wide = leaf.astype(np.complex128 if np.iscomplexobj(leaf) else np.float64)
    usable = usable.reshape(usable.shape + (1,) * (leaf.ndim - usable.ndim))
    return np.where(usable & np.isfinite(wide), wide, np.nan)


def _over_runs(statistic: Callable[..., Any], scores: np.ndarray) -> Any:
    # An entry that always failed comes out as NaN; `monte_carlo` has already warned of it.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return statistic(scores, axis=0)


def _failures(scores: np.ndarray, axis: int) -> Any:
    return np.isnan(scores).sum(axis)


def _standard_error(scores: np.ndarray, axis: int) -> Any:
    return np.nanstd(scores, axis, ddof=1) / np.sqrt(np.isfinite(scores).sum(axis))
