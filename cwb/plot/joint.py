"""Joint distributions: heat maps side by side, and overlaid contours."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from cwb.plot import shapes
from cwb.plot.heat import PROBABILITIES, Surfaces, checked_probabilities, contour_caption
from cwb.plot.items import Items, gather
from cwb.plot.style import INK, Key, arrangement, canvas, name_axes, one_axes, root, title_panel
from cwb.regression import Fit

MOST_PANELS = 100
PANEL_INCHES = 2.4


def panels(
    y: Any,
    at: Any = None,
    *,
    fit: Fit | None = None,
    axes: Sequence[int | str] | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """A heat map for each distribution, on a shared scale, with its 50% and 90% contours.

    One variable gives a density curve in each panel. Three or more give a row for each pair.

    Args:
        y: ``k`` distributions, or a `Result` of them, whose faults are then noted.
        at: Their ``k`` predictor values, for the titles.
        fit: Names the predictors, and has extrapolations marked with a dashed frame.
        axes: The two variables to show, by number or name.
        figure: An empty figure or subfigure to draw in.

    >>> import cwb, numpy as np
    >>> y = cwb.Gaussians([[0, 0], [1, 2]], [np.eye(2), np.eye(2)], names=["dbp", "sbp"])
    >>> cwb.plot.panels(y, at={"age": [25, 65]}).axes[1].get_title()
    'age = 65'
    """
    items = gather(y, at, fit)
    chosen = axis_pairs(items, axes)
    count = len(items) * max(1, len(chosen))
    if count > MOST_PANELS:
        others = "two variables with axes=, or use pairs"
        raise ValueError(
            f"{count:,} panels is over the limit of {MOST_PANELS}: index y to choose some items, "
            f"or {others if len(chosen) > 1 else 'use contours or animate'}"
        )
    rows, columns = (len(chosen), len(items)) if len(chosen) > 1 else arrangement(len(items))
    figure = canvas(figure, PANEL_INCHES * columns + 1.2, PANEL_INCHES * rows + 0.6)
    if len(chosen) > 1:
        cells = figure.subplots(rows, columns, sharex="row", sharey="row", squeeze=False)
        for row, pair in zip(cells, chosen, strict=True):
            fill_panels(row[None], items, pair, titled=pair == chosen[0])
    else:
        cells = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        fill_panels(cells, items, chosen[0] if chosen else None)
    return root(figure)


def contours(
    y: Any,
    at: Any = None,
    *,
    fit: Fit | None = None,
    axes: Sequence[int | str] | None = None,
    probabilities: Any = PROBABILITIES,
    ax: Axes | None = None,
) -> Figure:
    """The smallest regions that hold given shares of each distribution, overlaid.

    Args:
        y: ``k`` distributions of two or more variables, or a `Result` of them.
        at: Their ``k`` predictor values, which colour the contours.
        fit: Names the predictors, and has extrapolations dashed.
        axes: The two variables to show, by number or name; needed if there are more.
        probabilities: The mass inside each contour.
        ax: Where to draw.

    >>> import cwb, numpy as np
    >>> y = cwb.Gaussians([[0, 0], [1, 2]], [np.eye(2), np.eye(2)])
    >>> cwb.plot.contours(y, probabilities=0.8).axes[0].get_title(loc="left")
    'Contours hold 80% of the mass'
    """
    items = gather(y, at, fit)
    chosen, shares = axis_pairs(items, axes), checked_probabilities(probabilities)
    if len(chosen) != 1:
        remedy = "choose two with axes=, or use pairs" if chosen else "use densities or quantiles"
        raise ValueError(f"contours needs two variables, but y has {items.y.dimension}: {remedy}")
    ax, key = one_axes(ax, 5.6, 4.4), Key(items)
    surfaces = Surfaces(items.y, chosen[0], shares.max())
    for index, line in enumerate(key.lines):
        surfaces.outline(ax, index, shares, **line)
    name_axes(ax, *(items.names[axis] for axis in chosen[0]))
    ax.set_title(contour_caption(shares), loc="left", fontsize="small", color="0.35")
    key.draw(ax, **({"loc": "upper left", "bbox_to_anchor": (1, 1)} if key.is_legend else {}))
    return root(ax)


def axis_pairs(items: Items, axes: Sequence[int | str] | None) -> list[tuple[int, int]]:
    """The pair of axes asked for, or else all pairs; none for one variable."""
    if axes is None:
        return list(itertools.combinations(range(items.y.dimension), 2))
    found = items.y.select_axes(axes)[0]
    if len(found) != 2:
        raise ValueError(f"axes must name two variables, got {axes!r}")
    return [(found[0], found[1])]


def fill_panels(
    cells: np.ndarray, items: Items, pair: tuple[int, int] | None, titled: bool = True
) -> None:
    """Draw an item in each of a table of axes, and remove those left over."""
    used = cells.ravel()[: len(items)]
    for ax in cells.ravel()[len(items) :]:
        ax.remove()
    if pair is None:
        points, rows = shapes.curve(items.y, 0)
        for ax, row in zip(used, rows, strict=True):
            ax.fill_between(points, row, color=INK, alpha=0.15, linewidth=0)
            ax.plot(points, row, color=INK)
        used[0].set(xlim=points[[0, -1]], ylim=(0, 1.1 * np.nan_to_num(rows).max() or 1))
        across, up = items.names[0], "density"
    else:
        surfaces = Surfaces(items.y, pair)
        for index, ax in enumerate(used):
            surfaces.heat(ax, index)
        surfaces.colour_bar(used)
        across, up = (items.names[axis] for axis in pair)
    columns = cells.shape[1]
    for index, ax in enumerate(used):
        label, remark = (items.label(index), items.remark(index)) if titled else ("", "")
        title_panel(ax, label, remark, items.extrapolated[index])
        is_lowest = index + columns >= len(items)
        ax.tick_params(labelbottom=is_lowest)
        name_axes(ax, across if is_lowest else None, None if index % columns else up)
