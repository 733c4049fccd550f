"""Distributions drawn as points."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from cwb.plot.shapes import is_drawable
from cwb.spaces.base import Distributions

# Too many points hide each other, but an item needs a few to show its shape.
_MOST_IN_PANEL, _MOST_EACH, _FEWEST_EACH = 3000, 1000, 30
# In square points: the total area of an item's dots, and limits on their mean area and on each.
_TOTAL_AREA, _MEAN_AREA, _ANY_AREA = 1500, (3, 20), (0.5, 250)
_ALPHA = 0.55


@dataclasses.dataclass(frozen=True)
class Dots:
    """The points that stand for one distribution, ``(m, d)``, and their positive masses."""

    points: np.ndarray
    mass: np.ndarray

    def areas(self, pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The distinct places in the plane of two variables, and an area that follows the mass."""
        places, owners = np.unique(self.points[:, pair], axis=0, return_inverse=True)
        mean_area = np.clip(_TOTAL_AREA / len(self.mass), *_MEAN_AREA)
        areas = mean_area * np.bincount(owners.ravel(), self.mass) / self.mass.mean()
        # All shrink with the largest, so that atoms can be compared.
        return places, np.maximum(areas * min(1, _ANY_AREA[1] / areas.max()), _ANY_AREA[0])


def dots_of(y: Distributions, total: int) -> list[Dots | None]:
    """Each item's own points, or else draws from it, for a figure of ``total`` items.

    They are the same every time, so that a figure repeats. A failed prediction gives ``None``.
    """
    most = int(np.clip(_MOST_IN_PANEL // total, _FEWEST_EACH, _MOST_EACH))
    points, mass = y.own_points() or _draws(y, most // 2)
    return [
        _thinned(points[k, mass[k] > 0], mass[k, mass[k] > 0], most) if is_sound else None
        for k, is_sound in enumerate(is_drawable(points, mass))
    ]


def scatter(ax: Axes, layers: Sequence[tuple[Dots, tuple[int, int], Any, bool]]) -> None:
    """Draw items, each given with its two variables, its colour and whether it is hollow."""
    parts = []
    for dots, pair, colour, is_hollow in layers:
        places, areas = dots.areas(pair)
        inks = np.array([to_rgba(colour, _ALPHA), to_rgba("none")])[:: -1 if is_hollow else 1]
        parts.append((places, areas, np.broadcast_to(inks, (len(areas), 2, 4))))
    if not parts:
        return
    # Shuffled, or the last item would cover the others.
    order = np.random.default_rng(0).permutation(sum(len(part[0]) for part in parts))
    places, areas, inks = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
    colours: dict[str, Any] = {"facecolors": inks[:, 0], "edgecolors": inks[:, 1]}
    ax.scatter(places[:, 0], places[:, 1], areas, linewidths=0.6, **colours)


def _draws(y: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    if not hasattr(y, "sample"):
        raise TypeError(f"{type(y).__name__} does not define sample, so give points=False")
    points = np.array(jax.device_put(y).sample(jax.random.key(0), count), np.float64)
    # Sampling gives numbers even for a failed prediction.
    points[~np.isfinite(y.host_moments()[0]).all(axis=1)] = np.nan
    return points, np.ones(points.shape[:2])


def _thinned(points: np.ndarray, mass: np.ndarray, most: int) -> Dots:
    """At most ``most`` points, by systematic sampling, which keeps every heavy point."""
    if len(mass) <= most:
        return Dots(points, mass)
    order = np.random.default_rng(0).permutation(len(mass))
    marks = (np.arange(most) + 0.5) / most * mass.sum()
    drawn, counts = np.unique(order[mass[order].cumsum().searchsorted(marks)], return_counts=True)
    return Dots(points[drawn], counts / most)
