"""Proposition 2: the squared distance from a density to its values on a grid is O(spacing²).

The density is the plane design's truth at x = 1, which is correlated and cut by the square.
Its distance to a discrete measure has no closed form, so it is bracketed. The distances between
marginals add up to a lower bound. Any coupling gives an upper bound; here it is Knothe's, which
matches the first coordinates by rank, then the second given the first.
"""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.integrate import cumulative_trapezoid

import cwb
from experiments.base import Distinct, Experiment
from experiments.designs import PlaneDesign, midpoints
from experiments.drawing import log_axes, panels
from experiments.output import Output
from experiments.theory.slopes import log_slope


class Config(Experiment):
    """`resolution` is the number of levels, and of points an axis, that stand for the continuum."""

    grid_points: Annotated[Distinct[Annotated[int, Field(ge=5)]], Field(min_length=3)]
    resolution: int = Field(ge=100)

    def run(self, output: Output) -> None:
        spacing = 1 / (np.array(self.grid_points) - 1)
        table = pd.DataFrame({"grid_points": self.grid_points, "spacing": spacing})
        table[["lower_bound", "upper_bound"]] = self._bounds()
        output.table(table)
        slopes = [
            {"quantity": bound, "theory": 2} | log_slope(spacing, table[bound])
            for bound in ("lower_bound", "upper_bound")
        ]
        output.table(pd.DataFrame(slopes), "slopes.csv")

        figure, [[ax]] = panels(1, 1)
        ax.plot(spacing, table["upper_bound"], "v-", label="upper bound")
        ax.plot(spacing, table["lower_bound"], "^-", label="lower bound")
        ax.plot(spacing, spacing**2 / 6, "k:", label="spacing² / 6")
        log_axes(ax, spacing.tolist())
        ax.set(xlabel="grid spacing", ylabel="squared Wasserstein distance", title="Proposition 2")
        ax.legend()
        output.figure(figure)

    def _bounds(self) -> list[tuple[float, float]]:
        levels = midpoints(self.resolution)
        smooth = _mass(self.resolution)
        first, second = (_smooth_quantiles(smooth.sum(axis=axis), levels) for axis in (1, 0))
        given_first = [_smooth_quantiles(smooth[row], levels) for row in _nearest(first, smooth)]

        bounds = []
        for points in self.grid_points:
            mass = _mass(points)
            step_first, step_second = (_step_quantiles(mass.sum(axis=a), levels) for a in (1, 0))
            step_given = [_step_quantiles(mass[row], levels) for row in _nearest(step_first, mass)]
            along_first = _mean_squared_distance(first, step_first)
            bounds.append(
                (
                    along_first + _mean_squared_distance(second, step_second),
                    along_first + _mean_squared_distance(given_first, step_given),
                )
            )
        return bounds


def _mass(points: int) -> np.ndarray:
    return np.asarray(PlaneDesign(grid_points=points).truth(np.ones(1)).mass[0], float)


def _nearest(positions: np.ndarray, mass: np.ndarray) -> np.ndarray:
    return np.rint(positions * (len(mass) - 1)).astype(int)


def _smooth_quantiles(density: np.ndarray, levels: np.ndarray) -> np.ndarray:
    cumulative = cumulative_trapezoid(density, initial=0)
    return np.interp(levels, cumulative / cumulative[-1], np.linspace(0, 1, len(density)))


def _step_quantiles(mass: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.cumsum(mass) / mass.sum(), levels) / (len(mass) - 1)


def _mean_squared_distance(a: np.ndarray | list, b: np.ndarray | list) -> float:
    distance = cwb.squared_distance(cwb.Quantiles(np.array(a)), cwb.Quantiles(np.array(b)))
    return float(distance.value.mean())
