"""The principal modes of a set of distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure, FigureBase

from cwb.arrays import as_numbers, is_concrete
from cwb.grid import Grid
from cwb.inference.modes import STEPS, PrincipalModes
from cwb.plot import shapes
from cwb.plot.heat import Surfaces
from cwb.plot.items import Items, gather
from cwb.plot.joint import MOST_PANELS, axis_pairs
from cwb.plot.style import arrangement, canvas, legend, name_axes, one_axes, root, title_panel

# Grey in the middle, where the usual diverging maps are white.
_SIDES = LinearSegmentedColormap.from_list(
    "cwb_sides", ["#1b4f8f", "#6aaed6", "0.25", "#eba54a", "#a85400"], 257
)
_PROBABILITY = 0.5


def modes(
    modes: PrincipalModes,
    steps: Any = STEPS,
    *,
    axes: Sequence[int | str] | None = None,
    grid: Grid | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """A panel for each principal mode, with its share and the distributions along it.

    One variable gives density curves. More give 50% contours, with a row for each pair.

    Args:
        modes: What `principal_modes` returned.
        steps: How far from the barycenter to go, in standard deviations of the scores.
        axes: The two variables to show, by number or name.
        grid: A grid with room for the steps, as in `predict`.
        figure: An empty figure or subfigure to draw in.

    >>> import cwb
    >>> y = cwb.Gaussians([[-3], [3], [-3], [3]], [[[4]], [[4]], [[16]], [[16]]])
    >>> cwb.plot.modes(cwb.principal_modes(y, 2)).axes[0].get_title()
    'mode 1: 90% of the variance'
    """
    if not isinstance(modes, PrincipalModes):
        raise TypeError(
            f"modes must be what cwb.principal_modes returns, got {type(modes).__name__}"
        )
    if not is_concrete(modes) or modes.shares.ndim != 1:
        raise ValueError("plots need a single set of modes, outside jit, vmap and grad")
    if not modes.converged:
        raise ValueError(f"there is nothing to draw, since the modes failed: {modes!r}")
    steps, count = np.atleast_1d(as_numbers(steps, "steps")), len(modes.shares)
    items = gather(modes.along(steps, grid))
    chosen = axis_pairs(items, axes)
    if count * max(1, len(chosen)) > MOST_PANELS:
        raise ValueError(
            f"{count * max(1, len(chosen)):,} panels is over the limit of {MOST_PANELS}: choose "
            "two variables with axes=, or ask for fewer modes"
        )
    rows, columns = (len(chosen), count) if len(chosen) > 1 else arrangement(count)
    figure = canvas(figure, 3.1 * columns + 1.3, 2.8 * rows + 0.4)
    shared: Any = "row" if len(chosen) > 1 else True
    cells = figure.subplots(rows, columns, sharex=shared, sharey=shared, squeeze=False)
    reach = np.abs(steps).max() or 1
    lines = [{"color": _SIDES(0.5 + step / reach / 2), "linewidth": 1.6} for step in steps]
    blocks = np.split(cells, len(chosen) or 1)
    for k, block in enumerate(blocks):
        _fill(block, items, chosen[k] if chosen else None, lines)

    labels = [f"{step:+g} SD".replace("-", "−") if step else "barycenter" for step in steps]
    for mode, share in enumerate(np.asarray(modes.shares)):
        faults = items.faults[mode * len(steps) :]
        remarks = [
            f"{label} {word}" for label, own in zip(labels, faults, strict=False) for word in own
        ]
        title = f"mode {mode + 1}: {100 * share:.3g}% of the variance"
        title_panel(cells.flat[mode], "", ", ".join(remarks))
        cells.flat[mode].set_title(title, fontsize="medium")
    entries = list(zip(lines, labels, strict=True))[::-1]
    heading = f"{_PROBABILITY:.0%} contours" if chosen else None
    legend(cells[0, -1], entries, heading, loc="upper left", bbox_to_anchor=(1, 1))
    return root(figure)


def _fill(
    cells: np.ndarray, items: Items, pair: tuple[int, int] | None, lines: list[dict[str, Any]]
) -> None:
    """Draw each mode's steps in one of a table of axes, and remove those left over."""
    count, columns = len(items) // len(lines), cells.shape[1]
    used: list[Axes] = list(map(one_axes, cells.ravel()[:count]))
    for ax in cells.ravel()[count:]:
        ax.remove()
    if pair is None:
        points, rows = shapes.curve(items.y, 0)
        for index, row in enumerate(rows):
            used[index // len(lines)].plot(points, row, **lines[index % len(lines)])
        # A step that folds has an atom, whose spike would flatten the other curves.
        sound = rows[[not faults for faults in items.faults]]
        top = 1.1 * np.nan_to_num(sound if len(sound) else rows).max()
        used[0].set(xlim=points[[0, -1]], ylim=(0, top or 1))
        across, up = items.names[0], "density"
    else:
        surfaces = Surfaces(items.y, pair, _PROBABILITY)
        for index in range(len(items)):
            ax, line = used[index // len(lines)], lines[index % len(lines)]
            surfaces.outline(ax, index, np.array([_PROBABILITY]), **line)
        across, up = (items.names[axis] for axis in pair)
    for index, ax in enumerate(used):
        is_lowest = index + columns >= count
        ax.tick_params(labelbottom=is_lowest)
        name_axes(ax, across if is_lowest else None, None if index % columns else up)
