"""Drawing one joint density, as a heat map or as probability contours."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize

from cwb.plot import shapes

# White at zero, so that empty space costs no ink; grey marks what lies outside a mask.
_HEAT = LinearSegmentedColormap.from_list(
    "cwb", ["white", *mpl.colormaps["YlGnBu"](np.linspace(0.15, 1, 8))]
).with_extremes(bad="0.9")
PROBABILITIES = (0.5, 0.9)


class Surfaces:
    """The joint densities of two axes for a batch, with one range and one colour scale."""

    def __init__(self, y: Any, axes: tuple[int, int], share_in_view: float = 0.97) -> None:
        self.first, self.second, self.values = shapes.surface(y, axes)
        seen = np.zeros(self.values.shape[1:], bool)
        for density in np.nan_to_num(self.values):
            if density.any():
                seen |= density >= shapes.region_heights(density, np.array(share_in_view))
        self.limits = [_range(self.first, seen.any(axis=1)), _range(self.second, seen.any(axis=0))]
        peak = np.nan_to_num(self.values).max()
        self.norm = Normalize(0, peak or 1)

    def heat(self, ax: Axes, index: int) -> None:
        """Draw an item in colour, with thin contours round half and nine tenths of its mass."""
        extent = [
            end
            for points in (self.first, self.second)
            for end in (1.5 * points[0] - 0.5 * points[1], 1.5 * points[-1] - 0.5 * points[-2])
        ]
        ax.imshow(
            self.values[index].T,
            origin="lower",
            extent=(extent[0], extent[1], extent[2], extent[3]),
            aspect="auto",
            cmap=_HEAT,
            norm=self.norm,
            interpolation="bilinear",
            interpolation_stage="data",
        )
        self.outline(ax, index, np.array(PROBABILITIES), color="0.15", linewidth=0.5, alpha=0.6)

    def outline(self, ax: Axes, index: int, probabilities: np.ndarray, **line: Any) -> None:
        """Draw the rims of an item's smallest regions with these probabilities, inner ones bold."""
        density = np.nan_to_num(self.values[index])
        if density.max() > density.min():
            heights = np.unique(shapes.region_heights(density, probabilities))
            shares = np.linspace(1, 0.55, len(heights))[::-1]
            ax.contour(
                self.first,
                self.second,
                density.T,
                heights,
                colors=[line["color"]],
                linewidths=line["linewidth"] * shares,
                linestyles=[line.get("linestyle", "solid")],
                alpha=line.get("alpha"),
            )
        ax.set(xlim=self.limits[0], ylim=self.limits[1])

    def colour_bar(self, axes: Any) -> None:
        """Add the shared scale beside some axes."""
        axes = list(np.ravel(axes))
        rows = len({ax.get_subplotspec().rowspan.start for ax in axes})
        scale = ScalarMappable(self.norm, _HEAT)
        bar = axes[0].figure.colorbar(scale, ax=axes, pad=0.015, aspect=20 * rows)
        bar.set_label("density")
        bar.ax.locator_params(nbins=5)
        bar.outline.set_linewidth(0.5)


def _range(points: np.ndarray, seen: Any) -> tuple[float, float]:
    """The span of the points that must be seen, with a margin where the domain has room."""
    low, high = (points[seen] if seen.any() else points)[[0, -1]]
    margin = max(0.07 * (high - low), 2 * (points[1] - points[0]))
    return max(low - margin, points[0]), min(high + margin, points[-1])
