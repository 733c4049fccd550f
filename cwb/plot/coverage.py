"""Whether predicted distributions cover what was then observed."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import PercentFormatter

from cwb.phrases import counted, shorten
from cwb.plot.items import Items, gather
from cwb.plot.style import (
    arrangement,
    canvas,
    caption,
    legend,
    name_axes,
    one_axes,
    palette,
    root,
    title_panel,
)
from cwb.regression import Fit
from cwb.spaces.base import Distributions

_NOMINAL = np.arange(100) / 100
_QUOTED = 90
# Each distribution is cut into so many slices of equal mass.
_SLICES = 2000


def calibration(
    predicted: Any,
    observed: Any,
    at: Any = None,
    *,
    fit: Fit | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """The share of the observed mass in each central predicted interval; a panel per variable.

    A curve below the diagonal means that the predictions are too narrow, or off centre. Responses
    count equally. An atom at an interval's end counts by the share of the predicted atom that the
    interval needs, so a correct prediction lies on the diagonal even if it is discrete.

    Args:
        predicted: ``k`` distributions or a `Result` of them, or one for all responses; or a dict
            of several of those by label. A query at which any is NaN is left out of all.
        observed: The ``k`` held-out responses at the same queries, of any type.
        at: The queries.
        fit: With ``at``, has the extrapolations counted.
        figure: An empty figure or subfigure to draw in.

    >>> import cwb
    >>> narrow, wide = cwb.Gaussians([[0.0], [0.0]], [[[1.0]], [[4.0]]])
    >>> cwb.plot.calibration(narrow, wide).axes[0].get_legend().get_texts()[0].get_text()
    '90% intervals hold 59%'
    """
    truth = gather(observed, at, fit, name="observed")
    truth.y.check()
    labelled = predicted if isinstance(predicted, Mapping) else {"": predicted}
    if not labelled:
        raise ValueError("predicted is an empty dict")
    rivals = {label: _matched(value, truth) for label, value in labelled.items()}
    kept = ~np.any([items.is_missing for items in rivals.values()], axis=0)
    if not kept.any():
        raise ValueError("there is nothing to draw: every query has a prediction that is NaN")
    curves = [
        [
            _coverage(items.y[kept], items.axis_of(truth, axis), truth.y[kept], axis)
            for items in rivals.values()
        ]
        for axis in range(truth.y.dimension)
    ]

    rows, columns = arrangement(len(curves))
    figure = canvas(figure, 3.9 * columns + 0.5, 3.9 * rows + 0.3)
    cells = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in cells[len(curves) :]:
        ax.remove()
    for axis, ax in enumerate(map(one_axes, cells[: len(curves)])):
        ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
        entries = []
        for (label, items), shares, colour in zip(
            rivals.items(), curves[axis], palette(len(rivals)), strict=True
        ):
            line: dict[str, Any] = {"color": colour, "linewidth": 1.8}
            ax.plot(_NOMINAL, shares, **line)
            text = f"{_QUOTED}% intervals hold {shares[_QUOTED]:.0%}"
            text = f"{shorten(str(label))}: {text}" if label != "" else text
            faults = Counter(word for k in np.flatnonzero(kept) for word in items.faults[k])
            remark = ", ".join(f"{count} {word}" for word, count in faults.items())
            entries.append((line, f"{text}\n({remark})" if remark else text))
        ax.set(xlim=(0, 1), ylim=(0, 1.005))
        for side in (ax.xaxis, ax.yaxis):
            side.set_major_formatter(PercentFormatter(1))
        name_axes(ax, "level of the central interval", None if axis % columns else "observed share")
        title_panel(ax, shorten(truth.names[axis]))
        is_above = np.mean(curves[axis]) > 0.55
        legend(ax, entries, loc="lower right" if is_above else "upper left")
    notes = [counted(kept.sum(), "response")]
    if outside := truth.extrapolated[kept].sum():
        notes.append(f"{outside} extrapolated")
    if not kept.all():
        notes.append(f"{(~kept).sum()} left out with no prediction")
    # The caption takes the line under the first title.
    for ax in cells[:columns]:
        ax.set_title(ax.get_title() + "\n", fontsize="medium")
    caption(cells[0], ", ".join(notes))
    return root(figure)


def _matched(predicted: Any, truth: Items) -> Items:
    """The predictions, with one for each response."""
    items = gather(predicted, name="predicted")
    if items.y.dimension != truth.y.dimension:
        raise ValueError(
            f"predicted has dimension {items.y.dimension}, but observed has {truth.y.dimension}"
        )
    if len(items) == 1:
        repeats = np.zeros(len(truth), int)
        return Items(items.y[repeats], {}, truth.extrapolated, items.faults * len(truth), {})
    if len(items) != len(truth):
        raise ValueError(f"predicted holds {len(items)} items, but observed holds {len(truth)}")
    return items


def _coverage(predicted: Distributions, own: int, observed: Distributions, axis: int) -> np.ndarray:
    """The observed share within each nominal level, from the law of its predicted rank.

    A value that ties with a run of predicted slices has its rank spread evenly over them.
    """
    levels = (np.arange(_SLICES) + 0.5) / _SLICES
    eps = max(np.finfo(leaf.dtype).eps for leaf in jax.tree.leaves((predicted, observed)))
    # The changes in the ranks' density, with a slice to spare beyond each end.
    changes = np.zeros(_SLICES + 3)
    for expected, seen in zip(
        predicted.marginal_quantiles(own, levels),
        observed.marginal_quantiles(axis, levels),
        strict=True,
    ):
        # A weighted sum of equal values may miss their atom by rounding.
        slack = eps * (2 * np.abs(seen) + 16 * np.ptp(expected))
        first = np.searchsorted(expected, seen - slack, side="left")
        last = np.searchsorted(expected, seen + slack, side="right")
        first, last = first - (first == last), last + (first == last)
        np.add.at(changes, first + 1, 1 / (last - first))
        np.add.at(changes, last + 1, -1 / (last - first))
    below = np.append(0, changes.cumsum().cumsum()[:-1]) / (_SLICES * len(observed))
    ranks = np.arange(-1, _SLICES + 2) / _SLICES
    low, high = (np.interp(0.5 + side * _NOMINAL / 2, ranks, below) for side in (-1, 1))
    return high - low
