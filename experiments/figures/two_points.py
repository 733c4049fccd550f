"""The global model through two Gaussians: a geodesic, extended past its ends."""

import numpy as np
import pandas as pd
from pydantic import PositiveFloat

import cwb
from cwb.solvers import Solver
from experiments.closed_forms import GeodesicExperiment, gaussian_geodesic, l1_distance
from experiments.drawing import heat_maps
from experiments.output import Output
from experiments.reporting import diagnostics


class Config(GeodesicExperiment):
    """`start` is observed at x = 0 and `end` at x = 1. `mixture` adds the L² geodesic."""

    blur_cells: PositiveFloat
    mixture: bool = False

    def run(self, output: Output) -> None:
        grid = self.grid
        x, at = np.array([0.0, 1.0]), np.array(self.at)
        y = gaussian_geodesic(self.start, self.end, x).to_densities(grid)
        truth = gaussian_geodesic(self.start, self.end, at).to_densities(grid)
        solvers: dict[str, Solver] = {
            "Sinkhorn": cwb.Sinkhorn(blur=self.blur_cells * float(grid.spacing[0])),
            "Sharp": cwb.Sharp(),
        }
        results = {name: cwb.predict(cwb.fit(x, y, solver=s), at) for name, s in solvers.items()}

        rows = {"Exact": truth} | {name: result.value for name, result in results.items()}
        if self.mixture:
            mixed = np.tensordot(np.stack([1 - at, at], axis=1), y.mass, axes=1)
            rows["L² geodesic"] = cwb.Densities(np.maximum(mixed, 0), grid)
        output.figure(heat_maps(rows, [f"x = {point:g}" for point in at]))
        frames = [
            pd.DataFrame(
                {"solver": name, "x": at, "l1": l1_distance(result.value, truth)}
                | diagnostics(result)
            )
            for name, result in results.items()
        ]
        output.table(pd.concat(frames))
