"""Distributions drawn as points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from cwb.plot.items import Items, Pair
from cwb.plot.layout import Style
from cwb.plot.shapes import is_drawable

# Numbers of dots: the most in a panel, and the most and fewest for one distribution.
_MOST_IN_PANEL, _MOST_EACH, _FEWEST_EACH = 3000, 1000, 30
# In square points: the total area of an item's dots, the range of their mean area, and the range of
# any one dot's area.
_TOTAL_AREA, _MEAN_AREA, _ANY_AREA = 1500, (3, 20), (0.5, 250)
_ALPHA = 0.55


class Dots(NamedTuple):
    """The points that stand for one distribution, their masses, and the colours of face and rim."""

    points: np.ndarray
    mass: np.ndarray
    inks: np.ndarray

    def in_plane(self, pair: Pair) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct places in two variables, each with an area for its mass, and the inks."""
        places, owners = np.unique(self.points[:, pair], axis=0, return_inverse=True)
        mean_area = np.clip(_TOTAL_AREA / len(self.mass), *_MEAN_AREA)
        areas = mean_area * np.bincount(owners.ravel(), self.mass) / self.mass.mean()
        # If the largest dot is too big, shrink all in proportion, so that areas stay comparable.
        areas = np.maximum(areas * min(1, _ANY_AREA[1] / areas.max()), _ANY_AREA[0])
        return places, areas, np.broadcast_to(self.inks, (len(areas), 2, 4))


def dots_of(items: Items, axes: list[int], lines: list[Style], total: int) -> list[Dots]:
    """Each sound item's own points, or else draws from it, for a figure of ``total`` items.

    The draws use a fixed key, so that a figure is repeatable. An extrapolation's dots are hollow.
    """
    most = int(np.clip(_MOST_IN_PANEL // total, _FEWEST_EACH, _MOST_EACH))
    points, mass = items.y.own_points() or _draws(items.y, most // 2)
    dots = []
    for k in np.flatnonzero(is_drawable(points, mass) & ~items.is_missing):
        shown, shares = _thinned(mass[k], most)
        inks = np.array([to_rgba(lines[k]["color"], _ALPHA), to_rgba("none")])
        inks = inks[::-1] if items.extrapolated[k] else inks
        dots.append(Dots(points[k, shown][:, axes], shares, inks))
    return dots


def scatter(ax: Axes, dots: Sequence[Dots], pair: Pair) -> None:
    """Draw two variables of some items."""
    parts = zip(*(each.in_plane(pair) for each in dots), strict=True)
    places, areas, inks = map(np.concatenate, parts)
    # Shuffle the dots, or the last item's would cover the others'.
    order = np.random.default_rng(0).permutation(len(areas))
    colours: Style = {"facecolors": inks[order, 0], "edgecolors": inks[order, 1]}
    ax.scatter(places[order, 0], places[order, 1], areas[order], linewidths=0.6, **colours)


def _draws(y: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    if not hasattr(y, "sample"):
        raise TypeError(f"{type(y).__name__} does not define sample, so give points=False")
    points = np.array(jax.device_put(y).sample(jax.random.key(0), count), np.float64)
    return points, np.ones(points.shape[:2])


def _thinned(mass: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Which points to draw, and their masses. Systematic sampling keeps every heavy point."""
    if len(held := np.flatnonzero(mass)) <= most:
        return held, mass[held]
    order = np.random.default_rng(0).permutation(held)
    marks = (np.arange(most) + 0.5) / most * mass.sum()
    return np.unique(order[mass[order].cumsum().searchsorted(marks)], return_counts=True)
