"""One variable at a time: density curves and quantile functions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cwb.plot import shapes
from cwb.plot.colours import Key
from cwb.plot.items import Drawable, Items, gather
from cwb.plot.layout import name_axes, one_axes, root
from cwb.plot.pictures import Curves
from cwb.regression import Fit


def densities(
    y: Drawable,
    at: Any = None,
    *,
    fit: Fit | None = None,
    axis: int | str | None = None,
    band: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """Density curves, coloured by the predictor. `Quantiles` and `Samples` are smoothed.

    Args:
        y: ``k`` distributions, or a `Result` of them, whose faults are then noted.
        at: Their ``k`` predictor values.
        fit: Names the predictors, and has extrapolations dashed.
        axis: For several variables, the one whose marginal to draw, by number or name.
        band: ``(points, low, high)`` to shade, with shapes ``(m,)``, ``(k, m)`` and ``(k, m)``.
        ax: Where to draw.

    >>> import cwb
    >>> y = cwb.Gaussians([[0.0], [2.0]], [[[1.0]], [[2.0]]], names="height")
    >>> cwb.plot.densities(y, at=[10, 20]).axes[0].get_xlabel()
    'height'
    """
    items = gather(y, at, fit)
    chosen = _one_axis(items, axis)
    if band is not None:
        if not isinstance(band, tuple | list) or len(band) != 3:
            raise ValueError("band must be (points, low, high)")
        band = band[0], *_limits(band[1:], len(items), np.size(band[0]))
    curves, key, ax = Curves(items.y, chosen), Key(items), one_axes(ax)
    if band is not None:
        _shade(ax, key, *band)
        curves.top = max(curves.top, 1.05 * np.max(band[2], initial=0, where=np.isfinite(band[2])))
    for index, line in enumerate(key.lines):
        curves.outline(ax, index, **line)
    name_axes(ax, *curves.names)
    key.draw(ax)
    return root(ax)


def quantiles(
    y: Drawable,
    at: Any = None,
    *,
    fit: Fit | None = None,
    axis: int | str | None = None,
    band: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """Quantile functions, coloured by the predictor.

    Args:
        y: ``k`` distributions, or a `Result` of them.
        at: Their ``k`` predictor values.
        fit: Names the predictors, and has extrapolations dashed.
        axis: For several variables, the one whose marginal to draw, by number or name.
        band: What `bootstrap` returns for `Quantiles`, or ``(low, high)``, each ``(k, m)``.
        ax: Where to draw.

    >>> import cwb
    >>> y = cwb.Quantiles([[1, 2, 3], [2, 4, 6]], names="hours")
    >>> cwb.plot.quantiles(y, band=(y.values - 1, y.values + 1)).axes[0].get_ylabel()
    'hours'
    """
    items = gather(y, at, fit)
    chosen = _one_axis(items, axis)
    levels = shapes.levels_of(items.y)
    if band is not None:
        if items.y.own_levels() is None:
            raise ValueError("a band follows the levels of Quantiles; convert with to_quantiles")
        band = _limits(band, len(items), len(levels))
    ax, key = one_axes(ax), Key(items)
    if band is not None:
        _shade(ax, key, levels, *band)
    for index, values in enumerate(items.y.marginal_quantiles(chosen, levels)):
        ax.plot(levels, values, **key.lines[index])
    ax.set(xlim=(0, 1), ylim=shapes.view(items.y, chosen))
    name_axes(ax, "probability", items.names[chosen])
    key.draw(ax)
    return root(ax)


def _one_axis(items: Items, axis: int | str | None) -> int:
    if axis is None and items.y.dimension > 1:
        raise ValueError(
            f"y has {items.y.dimension} variables: choose one with axis=, or use pairs or contours"
        )
    return items.y.select_axes([axis or 0])[0][0]


def _limits(band: Any, count: int, points: int) -> list[np.ndarray]:
    pair = (band.low, band.high) if hasattr(band, "low") else band
    limits = [np.atleast_2d(np.asarray(side, np.float64)) for side in pair]
    if [side.shape for side in limits] != [(count, points)] * 2:
        raise ValueError(
            f"band needs low and high of shape ({count}, {points}), got "
            f"{[side.shape for side in limits]}"
        )
    return limits


def _shade(ax: Axes, key: Key, points: Any, low: np.ndarray, high: np.ndarray) -> None:
    for line, below, above in zip(key.lines, low, high, strict=True):
        ax.fill_between(points, below, above, color=line["color"], alpha=0.2, linewidth=0)
