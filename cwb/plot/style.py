"""Figures, labels, colours and keys that all the plots share."""

import math
import numbers
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cwb.phrases import shorten
from cwb.plot.items import Items
from cwb.predictors.periods import YEARS_END, as_dates, decimal_years
from cwb.predictors.spelling import spell_dates

# Names come from the user's data, so a dollar sign or a backslash in one is just that.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
ALERT = "#b2421b"
INK = "#27496d"
DASHES = (0, (4, 2))
# Viridis without its palest end, which is lost on white paper.
LINE_COLOURS = ListedColormap(mpl.colormaps["viridis"](np.linspace(0, 0.8, 256)))
MOST_IN_LEGEND = 8
_MOST_LABELS = 15


def canvas(figure: FigureBase | None, width: float, height: float) -> FigureBase:
    """The caller's figure, or a new one of this size in inches."""
    if figure is not None:
        if not isinstance(figure, FigureBase):
            raise TypeError(f"figure must be a Figure or SubFigure, got {type(figure).__name__}")
        return figure
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def one_axes(ax: Axes | None, width: float = 6.0, height: float = 3.8) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    ax = canvas(None, width, height).subplots() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def root(artist: Any) -> Figure:
    """The whole figure that holds some axes or a subfigure."""
    while not isinstance(artist, Figure):
        artist = artist.figure
    return artist


def arrangement(count: int) -> tuple[int, int]:
    """Rows and columns for ``count`` panels, with few gaps."""
    rows = math.ceil(count / (5 if count <= 25 else math.ceil(math.sqrt(count))))
    return rows, math.ceil(count / rows)


def name_axes(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    """Label the axes with names from the data."""
    if x is not None:
        ax.set_xlabel(textwrap.fill(shorten(x, 60), 32), **PLAIN)
    if y is not None:
        ax.set_ylabel(textwrap.fill(shorten(y, 60), 32), **PLAIN)


def caption(ax: Axes, text: str) -> None:
    """Say in small print, above the axes, how to read them."""
    ax.set_title(text, loc="left", fontsize="small", color="0.35", **PLAIN)


def palette(count: int) -> np.ndarray:
    """Colours for so many lines, ``(count, 4)``."""
    return LINE_COLOURS(np.linspace(0, 1, count)) if count > 1 else to_rgba_array(INK)


def title_panel(ax: Axes, label: str, remark: str = "", dashed: bool = False) -> None:
    """Title a panel, with a remark in its corner and a dashed frame for an extrapolation."""
    ax.set_title(textwrap.fill(label, 30), fontsize="medium", **PLAIN)
    if remark:
        ax.text(
            0.04,
            0.96,
            remark.replace(", ", "\n"),
            transform=ax.transAxes,
            va="top",
            color=ALERT,
            fontsize="small",
            style="italic",
        )
    if dashed:
        for spine in ax.spines.values():
            spine.set(color=ALERT, linestyle=DASHES, linewidth=1.1)


class Key:
    """A colour and line style for each item, and the legend or colour bar that explains them."""

    def __init__(self, items: Items) -> None:
        self.items = items
        numeric = {
            name: np.array(column, np.float64)
            for name, column in items.queries.items()
            if all(isinstance(value, numbers.Real) for value in column)
        }
        self.is_legend = len(items) <= MOST_IN_LEGEND
        self.name = next(iter(numeric), None)
        values = np.arange(len(items)) if self.name is None else numeric[self.name]
        if self.is_legend:
            # Ranks keep close queries apart; the legend gives their values.
            ranks = values.argsort().argsort()
            values = ranks if len(items.queries) == 1 else np.arange(len(items))
        self.scale = ScalarMappable(Normalize(values.min(), values.max()), LINE_COLOURS)
        self.colours = self.scale.to_rgba(values) if len(items) > 1 else [INK]

    def line(self, index: int) -> dict[str, Any]:
        """The keywords with which to draw an item."""
        return {
            "color": self.colours[index],
            "linestyle": DASHES if self.items.extrapolated[index] else "solid",
            "linewidth": 1.8 if self.is_legend else 1.0,
        }

    @property
    def lines(self) -> list[dict[str, Any]]:
        """Those of every item."""
        return [self.line(index) for index in range(len(self.items))]

    def draw(self, ax: Axes, bar_beside: Any = None, **placement: Any) -> None:
        """Add the legend to ``ax``, or the colour bar beside it or beside ``bar_beside``."""
        items, title = self.items, None
        if self.is_legend:
            if not (items.label(0) or items.remark(0)):
                return
            labels = [items.label(k) for k in range(len(items))]
            if len(items.queries) == 1:
                ((name, labels),) = items.spelt.items()
                title = shorten(name)
            entries = [
                (self.line(k), f"{label} ({items.remark(k)})" if items.remark(k) else label)
                for k, label in enumerate(labels)
            ]
        else:
            beside = ax if bar_beside is None else bar_beside
            bar = ax.figure.colorbar(self.scale, ax=beside, aspect=30, pad=0.02)
            self._label_bar(bar)
            grey = {"color": "0.3", "linewidth": 1.0}
            entries = [(grey | {"linestyle": DASHES}, "extrapolated")] * any(items.extrapolated)
            for word in sorted({word for words in items.faults for word in words}):
                count = sum(word in words for words in items.faults)
                entries.append(({"linestyle": "none"}, f"{count} {word}"))
        if entries:
            legend(ax, entries, title, **placement)

    def _label_bar(self, bar: Colorbar) -> None:
        items = self.items
        if items.queries and self.name is None:
            shown = range(0, len(items), math.ceil(len(items) / _MOST_LABELS))
            bar.set_label(shorten(", ".join(items.queries)), **PLAIN)
            bar.set_ticks(shown, labels=[items.values(k) for k in shown], **PLAIN)
            return
        bar.set_label(shorten(self.name or "item"), **PLAIN)
        bar.ax.ticklabel_format(useOffset=False)
        if self.name in items.date_units:
            tick_dates(bar.ax.yaxis, items.queries[self.name], items.date_units[self.name])


def tick_dates(axis: Axis, years: Sequence[float], unit: str) -> None:
    """Mark an axis that spans these decimal years with whole years, or a few dates to this unit."""
    first, last = min(years), max(years)
    if not 1 <= first <= last < YEARS_END:
        return
    if last - first >= 4:
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        return
    ends = as_dates([first, last])
    for step in ("M", "D", "h", "m", "s"):
        low, high = ends.astype(f"M8[{step}]")
        starts = np.arange(low, high + np.timedelta64(1, step))
        starts = starts[starts >= ends[0]]
        if len(starts) >= 3 or step == unit:
            break
    # More would run into each other along a horizontal axis.
    most = 5 if unit in ("M", "D") else 3
    stride = math.ceil(len(starts) / most) or 1
    if step == "M" and stride > 4:
        # The same months of every year, so that a season can be read.
        starts, stride = starts[starts.astype(int) % (6 if stride <= 6 else 12) == 0], 1
    ticks = decimal_years(starts[::stride].astype("M8[us]"))
    axis.set_ticks(ticks, spell_dates(ticks.tolist(), unit))


def legend(
    ax: Axes, entries: list[tuple[dict[str, Any], str]], title: str | None = None, **placement: Any
) -> None:
    """A legend of line styles whose labels are plain text, even if they start with ``_``."""
    handles = [Line2D([], [], **style) for style, _ in entries]
    box = ax.legend(
        handles,
        ["-"] * len(entries),
        title=title,
        frameon=False,
        fontsize="small",
        alignment="left",
        **placement,
    )
    box.get_title().set(**PLAIN)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **PLAIN)
