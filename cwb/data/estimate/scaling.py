"""The unit in which each column is measured, so that none decides the distances alone."""

from collections.abc import Sequence

import numpy as np

from cwb.data.estimate.observations import Sample
from cwb.phrases import listed

_SCALE_RATIO = 3.0
_MOST_LISTED = 8


def is_constant(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether each range is within rounding error of the values themselves, and so no range."""
    return high - low <= 1e-13 * np.abs(high)


def column_spreads(
    samples: Sequence[Sample], lengths: np.ndarray, names: Sequence[str], notes: list[str]
) -> np.ndarray:
    """Each column's standard deviation within groups, or a stand-in where it has next to none.

    `lengths` are the columns' ranges over all groups, and 0 for one that is constant.
    """
    if not lengths.all():
        notes.append(f"Constant in every group: {listed(np.array(names)[lengths == 0])}.")
    within = np.sqrt(np.mean([sample.deviation**2 for sample in samples], axis=0))
    spreads = np.where(lengths > 0, np.maximum(within, lengths / 200), 0)
    stand_in = np.maximum(spreads.max() or 1.0, 1e-9 * np.abs(samples[0].mean))
    return np.where(spreads > 0, spreads, stand_in)


def gridless_scale(
    samples: Sequence[Sample],
    given: tuple[float, ...] | None,
    names: Sequence[str],
    notes: list[str],
) -> tuple[float, ...] | None:
    """The `given` scale of samples or Gaussians, or else the automatic one."""
    ends = np.concatenate([sample.ends for sample in samples])
    low, high = ends.min(axis=0), ends.max(axis=0)
    spreads = column_spreads(samples, np.where(is_constant(low, high), 0, high - low), names, notes)
    return given or automatic_scale(spreads, names, notes)


def automatic_scale(
    spreads: np.ndarray, names: Sequence[str], notes: list[str]
) -> tuple[float, ...] | None:
    """The spreads themselves, with a note, unless they are comparable."""
    if spreads.max() <= _SCALE_RATIO * spreads.min():
        return None
    units = [f"{name} by {unit:.4g}" for name, unit in zip(names, spreads, strict=True)]
    more = f" and {len(units) - _MOST_LISTED} more" if len(units) > _MOST_LISTED else ""
    notes.append(
        "The columns' spreads differ more than threefold, so the scale divides each by its "
        f"standard deviation within groups ({', '.join(units[:_MOST_LISTED])}{more}). Results keep "
        "the data's units."
    )
    return tuple(spreads.tolist())
