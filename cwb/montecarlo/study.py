"""The record of a finished study, and its statistics."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from cwb.montecarlo import tables
from cwb.montecarlo.settings import Setting, labels_of
from cwb.result import Result

if TYPE_CHECKING:
    import pandas as pd

# With fewer runs beside the farthest, any one may seem to dominate.
_FEWEST_OTHERS = 9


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

    def dominated(self) -> Any:
        """Whether a few runs move each mean by a tenth, and by two standard errors of the rest."""
        return self._reduce(_is_dominated)

    def summary(self) -> "pd.DataFrame":
        """A row per entry, with `mean`, `standard_error`, `median`, `runs` and `failed`.

        If any entry is `dominated`, a further column says which.
        """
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
                "dominated": _over_runs(_is_dominated, entries),
            }
            frames.append(pd.DataFrame(columns, index=labels))
        summary = pd.concat(frames)
        return summary if summary["dominated"].any() else summary.drop(columns="dominated")

    def table(self, form: str = "md") -> str:
        """The summary as ``"csv"``, ``"md"`` or ``"tex"``, rounded to its standard errors."""
        return tables.table(self.summary(), form)

    def __repr__(self) -> str:
        return f"Study(runs={self.runs}, failed={self.failed.sum()})"

    def _reduce(self, statistic: Callable[..., Any]) -> Any:
        return jax.tree.map(lambda leaf: _over_runs(statistic, leaf), self._scores())

    def _scores(self) -> Any:
        """The values in double precision, with NaN for every failed entry."""
        return jax.tree.map(_score, self.values, is_leaf=lambda node: isinstance(node, Result))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Studies:
    """What `monte_carlo` returns with ``over``. Run r has the same key in each, so they are paired.

    Attributes:
        settings: The keywords of each. Any but a number or a text stands as its name or repr.
        studies: The `Study` of each.
    """

    settings: list[Setting]
    studies: list[Study]

    @property
    def resumed(self) -> int:
        """How many runs of all the settings were read from disk."""
        return sum(study.resumed for study in self.studies)

    def at(self, **setting: Any) -> Study:
        """The one study that has these values."""
        wanted, pairs = labels_of(setting).items(), zip(self.settings, self.studies, strict=True)
        if len(found := [study for own, study in pairs if wanted <= own.items()]) != 1:
            raise ValueError(
                f"{len(found)} settings have {setting}; the first is {self.settings[0]}"
            )
        return found[0]

    def summary(self) -> "pd.DataFrame":
        """The rows of each `Study.summary`, under an index of the settings and the ``outcome``."""
        import pandas as pd

        names = list(dict.fromkeys(name for setting in self.settings for name in setting))
        frames = [study.summary() for study in self.studies]
        if any("dominated" in frame for frame in frames):
            frames = [frame.assign(dominated=frame.get("dominated", False)) for frame in frames]
        index = [
            (*(setting.get(name, "") for name in names), outcome)
            for setting, frame in zip(self.settings, frames, strict=True)
            for outcome in frame.index
        ]
        return pd.concat(frames).set_axis(
            pd.MultiIndex.from_tuples(index, names=[*names, "outcome"])
        )

    def table(self, form: str = "md") -> str:
        """As `Study.table`, with a row for each setting."""
        return tables.table(self.summary(), form)

    def __repr__(self) -> str:
        failed = sum(study.failed.sum() for study in self.studies)
        return (
            f"Studies(settings={len(self.studies)}, runs={self.studies[0].runs}, failed={failed})"
        )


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


def _is_dominated(scores: np.ndarray, axis: int) -> Any:
    """The few are the farthest from the median: one in a hundred runs, but one to three."""
    few = min(max(len(scores) // 100, 1), 3)
    gaps = np.nan_to_num(abs(scores - np.nanmedian(scores, axis)), nan=-1)
    rest = np.take_along_axis(scores, gaps.argsort(axis)[:-few], axis)
    mean = np.nanmean(scores, axis)
    is_enough = np.isfinite(rest).sum(axis) >= _FEWEST_OTHERS
    return is_enough & (
        abs(mean - np.nanmean(rest, axis))
        > np.maximum(2 * _standard_error(rest, axis), abs(mean) / 10)
    )
