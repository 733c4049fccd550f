"""Layouts that several figures share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure

import cwb

# Viridis without its palest yellow, which is hard to see as a line.
_CURVE_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.88, 256)))


def panels(
    rows: int, columns: int, size: tuple[float, float] = (3.6, 2.9), **sharing: Any
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) axes, each about `size` inches."""
    figure = Figure(figsize=(size[0] * columns + 0.9, size[1] * rows + 0.5), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def heat_maps(
    rows: Mapping[str, cwb.Densities],
    titles: Sequence[str],
    *,
    columns: Mapping[str, np.ndarray] | None = None,
    axis_names: Sequence[str] = (),
    scale_per_row: bool = False,
) -> Figure:
    """A labelled row of panels for each batch of densities, by default all on one colour scale.

    The scale is a square root, so that broad densities stay visible beside narrow ones.
    `columns` says where the items go in rows that do not fill every column.
    """
    figure, axes = panels(len(rows), len(titles), (1.6, 1.55), sharex=True, sharey=True)
    values = {label: np.asarray(densities.density()) for label, densities in rows.items()}
    tops = {label: _inner_peak(row) for label, row in values.items()}
    for row, (label, densities) in zip(axes, rows.items(), strict=True):
        top = tops[label] if scale_per_row else max(tops.values())
        scale = ScalarMappable(PowerNorm(0.5, 0, top), "Blues")
        items = dict(
            zip((columns or {}).get(label, range(len(titles))), values[label], strict=True)
        )
        for column, ax in enumerate(row):
            ax.tick_params(labelsize=8)
            if column in items:
                _heat_map(ax, items[column], densities.grid, scale)
            else:
                ax.set_frame_on(False)
                ax.tick_params(length=0)
        row[0].set_ylabel(label)
        if scale_per_row:
            figure.colorbar(scale, ax=row, label="density", extend="max", aspect=12, pad=0.02)
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title, fontsize=10)
    if axis_names:
        figure.supxlabel(axis_names[0], fontsize=10)
        figure.supylabel(axis_names[1], fontsize=10)
    if not scale_per_row:
        figure.colorbar(
            scale, ax=axes, label="density", extend="max", aspect=12 * len(rows), pad=0.02
        )
    return figure


def _inner_peak(values: np.ndarray) -> float:
    """The highest density away from the edge, where piled-up mass would use the whole scale."""
    across, up = (math.ceil(size / 20) for size in values.shape[1:])
    return float(np.nanmax(values[:, across:-across, up:-up], initial=0))


def _heat_map(ax: Axes, values: np.ndarray, grid: cwb.Grid, scale: ScalarMappable) -> None:
    (left, right), (bottom, top) = grid.bounds
    ax.imshow(
        scale.to_rgba(values.T),
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="auto",
    )
    ax.locator_params(nbins=3)
    if not np.isfinite(values).all():
        ax.text(0.5, 0.5, "no result", ha="center", transform=ax.transAxes)


def colour_scale(*predictors: Any) -> ScalarMappable:
    """Colours that span all these values of a predictor."""
    values = np.concatenate([np.ravel(each) for each in predictors])
    return ScalarMappable(Normalize(values.min(), values.max()), _CURVE_COLOURS)


def density_curves(
    ax: Axes, y: cwb.Quantiles, predictor: Any, scale: ScalarMappable, **style: Any
) -> None:
    """Draw each item's density in its predictor's colour; a point mass is a dotted line."""
    levels = np.asarray(y.levels)
    for values, x in zip(np.asarray(y.values, float), np.asarray(predictor), strict=True):
        colour = scale.to_rgba(x)
        if values[0] == values[-1]:
            ax.axvline(values[0], color=colour, linestyle=":")
            continue
        with np.errstate(divide="ignore"):
            heights = np.diff(levels) / np.diff(values)
        # Each tail beyond the outermost level is drawn as a triangle of the right area.
        first = values[0] - 2 * levels[0] / heights[0]
        last = values[-1] + 2 * (1 - levels[-1]) / heights[-1]
        points = np.concatenate([[first], (values[1:] + values[:-1]) / 2, [last]])
        ax.plot(points, np.pad(heights, 1), color=colour, **style)


def log_axes(ax: Axes, ticks: Sequence[float]) -> None:
    """Make both axes logarithmic, with plain ticks at the measured points."""
    ax.set(xscale="log", yscale="log")
    ax.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
    ax.set_xticks([], minor=True)
