"""Global and local fits on the unit square, beside the truth."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

import cwb
from experiments.base import Distinct, Experiment
from experiments.closed_forms import l1_distance
from experiments.designs import PlaneDesign
from experiments.drawing import heat_maps
from experiments.models import LocalSettings
from experiments.output import Output
from experiments.reporting import diagnostics, moments


class Config(Experiment):
    """One data set of size n. The local model predicts only where `at` lies in [0, 1]."""

    n: int = Field(ge=2)
    at: Distinct[Annotated[float, Field(gt=-2, lt=2)]]  # Beyond, a true variance is negative.
    blur_cells: PositiveFloat
    local: LocalSettings
    design: PlaneDesign = PlaneDesign()

    def run(self, output: Output) -> None:
        x, y = self.design.sample(output.key("data"), self.n)
        at = np.sort(self.at)
        inside = np.flatnonzero((at >= 0) & (at <= 1))
        shown = {"Global": np.arange(len(at))}
        weights = [cwb.weights(x, at)]
        if len(inside):
            shown["Local"] = inside
            weights.append(cwb.weights(x, at[inside], self.local.model()))
        models = np.concatenate([[model] * len(columns) for model, columns in shown.items()])
        points = np.concatenate([at[columns] for columns in shown.values()])
        solvers: dict[str, cwb.Sinkhorn | cwb.Sharp] = {
            "Sinkhorn": cwb.Sinkhorn(blur=self.blur_cells * self.design.cell),
            "Sharp": cwb.Sharp(),
        }

        rows, places, frames = {"Truth": self.design.truth(at)}, {}, []
        for name, solver in solvers.items():
            # One call for both models compiles the solver once.
            result = cwb.barycenter(y, np.concatenate(weights), solver)
            error = l1_distance(result.value, self.design.truth(points))
            labels = {"solver": name, "model": models, "x": points, "l1": error}
            described = moments(result.value, ["first", "second"]) | diagnostics(result)
            frames.append(pd.DataFrame(labels | described))
            for model, columns in shown.items():
                rows[f"{model}, {name}"] = result.value[np.flatnonzero(models == model)]
                places[f"{model}, {name}"] = columns
        output.figure(heat_maps(rows, [f"x = {point:g}" for point in at], columns=places))
        output.table(pd.concat(frames))
