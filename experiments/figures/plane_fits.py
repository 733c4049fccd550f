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
from experiments.models import LocalSettings, Model
from experiments.output import Output
from experiments.reporting import diagnostics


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
        models: list[tuple[str, Model, np.ndarray]] = [
            ("Global", cwb.Global(), np.full(len(at), True)),
            ("Local", self.local.model(), (at >= 0) & (at <= 1)),
        ]
        solvers = {
            "Sinkhorn": cwb.Sinkhorn(blur=self.blur_cells * self.design.cell),
            "Sharp": cwb.Sharp(),
        }
        rows, frames, columns = {"Truth": self.design.truth(at)}, [], {}
        for model_name, model, shown in models:
            for solver_name, solver in solvers.items() if shown.any() else ():
                result = cwb.predict(cwb.fit(x, y, model, solver), at[shown])
                label = f"{model_name}, {solver_name}"
                rows[label], columns[label] = result.value, np.flatnonzero(shown)
                error = l1_distance(result.value, self.design.truth(at[shown]))
                names = {"model": model_name, "solver": solver_name, "x": at[shown], "l1": error}
                frames.append(pd.DataFrame(names | diagnostics(result)))
        output.figure(heat_maps(rows, [f"x = {point:g}" for point in at], columns=columns))
        output.table(pd.concat(frames))
