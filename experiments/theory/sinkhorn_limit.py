"""Theorem 4: the Sinkhorn estimate tends to the Wasserstein estimate as grid and blur shrink.

The responses are the plane design's Gaussians, on a grid wide enough to cut nothing off, so that
the unregularised estimate from the same data is known: it is the Bures barycenter.
"""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

import cwb
from experiments.base import Distinct, Experiment, Interval
from experiments.closed_forms import l1_distance, squared_bures
from experiments.designs import as_gaussians, draw_ellipses
from experiments.drawing import log_axes, panels
from experiments.models import LocalSettings, Model
from experiments.output import Output


class Config(Experiment):
    """Every blur is tried on every grid, for one data set of size n and the point `at`."""

    n: int = Field(ge=2)
    at: float
    local: LocalSettings
    bounds: Interval
    grid_points: Distinct[Annotated[int, Field(ge=5)]]
    blurs: Distinct[PositiveFloat]

    def run(self, output: Output) -> None:
        x, centres, eigenvalues = draw_ellipses(output.key("data"), self.n)
        y = as_gaussians(centres, eigenvalues)
        models: dict[str, Model] = {"global": cwb.Global(), "local": self.local.model()}
        weights = np.stack([cwb.weights(x, self.at, model) for model in models.values()])
        limit = cwb.barycenter(y, weights).value

        frames = []
        for points in self.grid_points:
            grid = cwb.Grid([tuple(self.bounds)] * 2, (points, points))
            responses, limit_on_grid = y.to_densities(grid), limit.to_densities(grid)
            for blur in self.blurs:
                result = cwb.barycenter(responses, weights, cwb.Sinkhorn(blur=blur))
                columns = {
                    "model": list(models),
                    "spacing": float(grid.spacing[0]),
                    "blur": blur,
                    "l1": l1_distance(result.value, limit_on_grid),
                    "squared_bures": squared_bures(result.value, limit),
                    "converged": np.asarray(result.converged),
                }
                frames.append(pd.DataFrame(columns))
        table = pd.concat(frames).sort_values("model", kind="stable")
        output.table(table)

        figure, [axes] = panels(1, 2, sharey=True)
        for ax, model in zip(axes, models, strict=True):
            for spacing, rows in table[table["model"] == model].groupby("spacing"):
                shown = rows["l1"].where(rows["converged"])
                ax.plot(rows["blur"], shown, "o-", label=f"spacing {spacing:.3g}")
            log_axes(ax, self.blurs)
            ax.set(title=f"{model.capitalize()} model", xlabel="blur")
        axes[0].set_ylabel("L1 distance to the limit")
        axes[0].legend()
        output.figure(figure)
