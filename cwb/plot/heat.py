"""Drawing one joint density, as a heat map or as probability contours."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from scipy.interpolate import interpn

from cwb.plot import shapes

# White at zero, so that empty space costs no ink; grey marks what lies outside a mask.
_HEAT = LinearSegmentedColormap.from_list(
    "cwb", ["white", *mpl.colormaps["YlGnBu"](np.linspace(0.15, 1, 8))]
).with_extremes(bad="0.9")
PROBABILITIES = (0.5, 0.9)
_JUST_BELOW, _FAINTEST = 0.98, 1e-6
# Cropped to less than this share of its range, a constant variable would show only its blur.
_NARROWEST = 0.1


class Surfaces:
    """The joint densities of two axes for a batch, with one range and one colour scale."""

    def __init__(self, y: Any, axes: tuple[int, int], share_in_view: float = 0.97) -> None:
        self.first, self.second, self.values = shapes.surface(y, axes)
        own = y.own_points()
        self.samples = own and (own[0][..., axes], own[1])
        seen = np.zeros(self.values.shape[1:], bool)
        for index, density in enumerate(np.nan_to_num(self.values)):
            if density.any():
                seen |= density >= self._heights(index, np.array(share_in_view))
        self.limits = [_range(self.first, seen.any(axis=1)), _range(self.second, seen.any(axis=0))]
        for k, points in enumerate((self.first, self.second)):
            if own and np.ptp(self.limits[k]) < _NARROWEST * np.ptp(points):
                self.limits[k] = points[0], points[-1]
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
            heights = np.unique(self._heights(index, probabilities))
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

    def _heights(self, index: int, probabilities: np.ndarray) -> np.ndarray:
        """The density at the rims. A sample's own mass is counted, since smoothing spreads it."""
        density = np.nan_to_num(self.values[index])
        if self.samples is None:
            return shapes.region_heights(density, probabilities)
        points, mass = (each[index] for each in self.samples)
        found = interpn((self.first, self.second), density, points, "linear", False, 0)
        rims = np.quantile(found, 1 - probabilities, weights=mass, method="inverted_cdf")
        # An atom is its own peak, and a point out of view has no height.
        return np.clip(_JUST_BELOW * rims, _FAINTEST * density.max(), None)


def checked_probabilities(probabilities: Any) -> np.ndarray:
    """The shares of the mass that contours hold, in ascending order."""
    shares = np.unique(np.asarray(probabilities, np.float64))
    if not shares.size or not ((shares > 0) & (shares < 1)).all():
        raise ValueError(f"probabilities must lie between 0 and 1, got {probabilities!r}")
    return shares


def contour_caption(shares: np.ndarray) -> str:
    """What such contours mean."""
    *others, last = (f"{100 * share:g}%" for share in shares)
    return f"Contours hold {', '.join(others) + ' and ' if others else ''}{last} of the mass"


def _range(points: np.ndarray, seen: Any) -> tuple[float, float]:
    """The span of the points that must be seen, with a margin where the domain has room."""
    low, high = (points[seen] if seen.any() else points)[[0, -1]]
    margin = max(0.07 * (high - low), 2 * (points[1] - points[0]))
    return max(low - margin, points[0]), min(high + margin, points[-1])
