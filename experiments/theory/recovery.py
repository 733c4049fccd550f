"""Theorem 1 and Corollary 1: the global model recovers a geodesic, and its extension."""

from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

import cwb
from experiments.base import Distinct
from experiments.closed_forms import (
    GeodesicExperiment,
    gaussian_geodesic,
    l1_distance,
    squared_bures,
)
from experiments.drawing import panels
from experiments.models import SOLVERS, SolverName
from experiments.output import Output
from experiments.reporting import diagnostics


class Config(GeodesicExperiment):
    """Responses lie on the geodesic from `start` to `end`, at times t spread over [0, 1].

    Their predictors are the vectors `origin + t * direction`. A size of 2 is the corollary.
    """

    origin: list[float] = Field(min_length=1)
    direction: list[float]
    sizes: Distinct[Annotated[int, Field(ge=2)]]
    solvers: Distinct[SolverName]

    @model_validator(mode="after")
    def _describes_a_line(self) -> Self:
        if len(self.direction) != len(self.origin) or not any(self.direction):
            raise ValueError("direction must be as long as origin, and not zero")
        return self

    def run(self, output: Output) -> None:
        table = pd.concat([frame for n in self.sizes for frame in self._errors(n)])
        output.table(table, "points.csv")
        table["extended"] = (table["t"] < 0) | (table["t"] > 1)
        worst = table.groupby(["n", "solver", "extended"], sort=False, as_index=False).agg(
            l1=("l1", "max"),
            relative_bures=("relative_bures", "max"),
            converged=("converged", "all"),
        )
        output.table(worst)

        figure, [axes] = panels(1, len(self.sizes), sharey=True)
        for ax, n in zip(axes, self.sizes, strict=True):
            for solver, rows in table[table["n"] == n].groupby("solver", sort=False):
                ax.semilogy(rows["t"], rows["l1"], "o-", label=solver)
            ax.axvspan(0, 1, color="0.92", zorder=0)
            ax.set(title=f"{n} responses on the geodesic", xlabel="t (observed range shaded)")
        axes[0].set_ylabel("L1 error")
        axes[0].legend(loc="center", bbox_to_anchor=(0.5, 0.4), ncols=2)
        output.figure(figure)

    def _errors(self, n: int) -> list[pd.DataFrame]:
        grid = self.grid
        times, at = np.linspace(0, 1, n), np.sort(self.at)
        x, queries = (np.outer(t, self.direction) + self.origin for t in (times, at))
        y, truth = (gaussian_geodesic(self.start, self.end, t) for t in (times, at))
        fits = {"gaussians": cwb.fit(x, y)}
        fits |= {
            name: cwb.fit(x, y.to_densities(grid), solver=SOLVERS[name]()) for name in self.solvers
        }

        variance = np.linalg.trace(np.asarray(truth.covariance()))
        frames = []
        for name, fit in fits.items():
            result = cwb.predict(fit, queries)
            on_grid = result.value.to_densities(grid) if name == "gaussians" else result.value
            errors = {
                "l1": l1_distance(on_grid, truth.to_densities(grid)),
                "relative_bures": squared_bures(result.value, truth) / variance,
            }
            frames.append(
                pd.DataFrame({"n": n, "solver": name, "t": at} | errors | diagnostics(result))
            )
        return frames
