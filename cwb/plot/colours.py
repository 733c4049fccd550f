"""A colour for each item, and the legend or colour bar that explains them."""

import math
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array

from cwb.phrases import shorten
from cwb.plot.items import Items
from cwb.plot.layout import DASHES, INK, PLAIN, Entries, Style, legend, tick_values

# Viridis without its palest end, which is hard to see on white.
_LINE_COLOURS = ListedColormap(mpl.colormaps["viridis"](np.linspace(0, 0.8, 256)))
MOST_IN_LEGEND = 8
_MOST_LABELS = 15


def palette(count: int) -> np.ndarray:
    """Colours for ``count`` lines, ``(count, 4)``."""
    return _LINE_COLOURS(np.linspace(0, 1, count)) if count > 1 else to_rgba_array(INK)


class Key:
    """A line style for each item, whose colour follows the first numeric predictor."""

    def __init__(self, items: Items) -> None:
        self.items, self.is_legend = items, len(items) <= MOST_IN_LEGEND
        numeric = (p for p, at in items.queries.items() if np.array(at).dtype.kind in "biuf")
        self.predictor = next(numeric, None)
        values = np.array(items.queries[self.predictor] if self.predictor else range(len(items)))
        # Colour by rank, so that close queries differ; the legend gives their values.
        if self.is_legend:
            values = np.argsort(np.argsort(values, stable=True))
        self.scale = ScalarMappable(Normalize(values.min(), values.max()), _LINE_COLOURS)
        colours = self.scale.to_rgba(1.0 * values) if len(items) > 1 else [INK]
        width = 1.8 if self.is_legend else 1.0
        self.lines: list[Style] = [
            {"color": colour, "linestyle": DASHES if is_outside else "solid", "linewidth": width}
            for colour, is_outside in zip(colours, items.extrapolated, strict=True)
        ]

    def draw(self, ax: Axes, bar_beside: Any = None, **placement: Any) -> None:
        """Add the legend to ``ax``, or the colour bar beside it or beside ``bar_beside``."""
        items, title = self.items, None
        entries: Entries = []
        if not self.is_legend:
            beside = ax if bar_beside is None else bar_beside
            self._label_bar(ax.figure.colorbar(self.scale, ax=beside, aspect=30, pad=0.02))
            if items.extrapolated.any():
                entries = [({"color": "0.3", "linewidth": 1, "linestyle": DASHES}, "extrapolated")]
            counts = (f"{flags.sum()} {fault}" for fault, flags in items.faults.items())
            entries += [({"linestyle": "none"}, count) for count in counts]
        elif items.label(0) or items.remark(0):
            label = items.label
            if len(items.queries) == 1:
                label, title = items.values, shorten(next(iter(items.queries)).name)
            entries = [(line, items.with_remark(k, label(k))) for k, line in enumerate(self.lines)]
        if entries:
            legend(ax, entries, title, **placement)

    def _label_bar(self, bar: Colorbar) -> None:
        items, queries = self.items, self.items.queries
        names = [each.name for each in ([self.predictor] if self.predictor else queries)]
        bar.set_label(shorten(", ".join(names) or "item"), **PLAIN)
        if self.predictor:
            tick_values(bar.ax.yaxis, self.predictor, np.array(queries[self.predictor]))
        elif queries:
            shown = range(0, len(items), math.ceil(len(items) / _MOST_LABELS))
            bar.set_ticks(shown, labels=[items.values(k) for k in shown], **PLAIN)
