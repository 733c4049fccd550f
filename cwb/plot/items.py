"""The distributions to draw, with what is known about each: its query and its status."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from cwb.arrays import is_concrete
from cwb.data.export import query_columns, response_names
from cwb.predictors.matching import match_queries
from cwb.regression import Fit
from cwb.result import EDGE_LIMIT, Result, Status, badly_folded, unresolved
from cwb.spaces.base import Distributions


@dataclasses.dataclass(frozen=True)
class Items:
    """A flat batch on the host.

    Attributes:
        y: The distributions, around NumPy arrays.
        queries: Each predictor's value for every item; empty if unknown.
        extrapolated: Whether each item's query lies outside the data.
        faults: For each item, the words that warn of a failed or doubtful solve.
    """

    y: Distributions
    queries: dict[str, Sequence[Any]]
    extrapolated: np.ndarray
    faults: list[list[str]]

    def __len__(self) -> int:
        return len(self.y)

    @property
    def names(self) -> list[str]:
        return response_names(self.y)

    def label(self, index: int) -> str:
        """The item's query, as in ``age = 45, sex = male``."""
        parts = [f"{shorten(name)} = {spell(at[index])}" for name, at in self.queries.items()]
        return ", ".join(parts) or (f"item {index}" if len(self) > 1 else "")

    def remark(self, index: int) -> str:
        """What a reader should know before trusting the item."""
        return ", ".join(["extrapolated"] * int(self.extrapolated[index]) + self.faults[index])


def gather(y: Any, at: Any = None, fit: Fit | None = None) -> Items:
    """Check the arguments that the plots share. ``y`` is distributions or a `Result` of them."""
    result, y = (y, y.value) if isinstance(y, Result) else (None, y)
    if not isinstance(y, Distributions):
        raise TypeError(
            "y must be Quantiles, Gaussians or Densities, or a Result that holds them; got "
            f"{type(y).__name__}"
        )
    if not is_concrete(y):
        raise TypeError("plots need concrete values: call them outside jit, vmap and grad")
    rank, count = len(y.batch_shape), math.prod(y.batch_shape)
    y = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(count, *leaf.shape[rank:]), y)
    queries, extrapolated = {}, np.zeros(count, bool)
    if fit is not None:
        check_fit(fit)
        if at is None:
            raise ValueError("fit names and marks the queries, so give at as well")
        at = _as_rows(at, count, fit)
    if at is not None:
        queries = query_columns(at, count, fit.predictor_names if fit else None)
    if fit is not None:
        extrapolated = np.ravel(fit.extrapolates(at))
    faults: list[list[str]] = [[] for _ in range(count)]
    if result is not None:
        for word, flags in (
            ("not converged", np.asarray(result.status) != Status.CONVERGED),
            ("folded", badly_folded(result)),
            ("cut off", np.asarray(result.edge) > EDGE_LIMIT),
            ("unresolved", unresolved(result)),
        ):
            for index in np.flatnonzero(flags):
                faults[index].append(word)
    for index in np.flatnonzero(~np.isfinite(jax.tree.leaves(y)[0].reshape(count, -1)).all(1)):
        faults[index] = ["no prediction"]
    return Items(y, queries, extrapolated, faults)


def check_fit(fit: Any) -> None:
    """Refuse anything but one concrete fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be what cwb.fit returns, got {type(fit).__name__}")
    if not is_concrete(fit) or len(fit.y.batch_shape) != 1:
        raise ValueError("plots need a single fit, outside jit, vmap and grad")


def spell(value: Any) -> str:
    """A predictor's value in few characters; years and other large numbers keep their digits."""
    if not isinstance(value, float):
        return shorten(str(value))
    # A value that somebody typed is shown as typed, so that close queries stay apart.
    if float(f"{value:.6g}") == value and abs(value) < 1e6:
        return f"{value:.6g}"
    return f"{value:.4g}" if abs(value) < 1e3 else f"{round(value, 2):.12g}"


def shorten(name: str, most: int = 40) -> str:
    """A name on one line of at most ``most`` characters."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= most else name[: most - 1] + "…"


def _as_rows(at: Any, count: int, fit: Fit) -> np.ndarray:
    rows = match_queries(at, fit.predictor_names, fit.origin.shape)
    if rows.size == count * fit.origin.size:
        return rows.reshape(count, *fit.origin.shape)
    if fit.origin.size > 1 and rows.ndim == 2 and rows.shape[1] != fit.origin.size:
        raise ValueError(f"at has {rows.shape[1]} columns, but the fit has {fit.origin.size}")
    raise ValueError(
        f"at holds {rows.size // fit.origin.size} queries, but there are {count} items"
    )
