"""The joint distribution of diastolic and systolic pressure against age."""

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

import cwb
from cwb.solvers import Solver
from experiments.base import Distinct, Experiment, Interval
from experiments.drawing import heat_maps
from experiments.output import Output
from experiments.reporting import diagnostics, moments


class Config(Experiment):
    """`age`, `diastolic` and `systolic` name the file's columns; `credit` names its publisher."""

    age: str
    diastolic: str
    systolic: str
    credit: str
    age_range: Interval
    bins: int = Field(ge=2)
    diastolic_range: Interval
    systolic_range: Interval
    grid_points: int = Field(ge=5)
    blur_cells: PositiveFloat
    at: Distinct[float]

    def data_columns(self) -> list[str]:
        return [self.age, self.diastolic, self.systolic]

    def run(self, output: Output) -> None:
        assert output.data is not None
        bounds = np.array([self.diastolic_range, self.systolic_range])
        # The paper measures lengths in grid cells, which are not square in mm Hg.
        cell = np.ptp(bounds, axis=1) / (self.grid_points - 1)
        grid = cwb.Grid(bounds, (self.grid_points, self.grid_points), scale=cell)
        x, y = cwb.from_table(
            output.data,
            self.age,
            [self.diastolic, self.systolic],
            bins=np.linspace(self.age_range[0], self.age_range[1], self.bins + 1),
            grid=grid,
            smoothing="sj",
            shrink=False,
        )
        solvers: dict[str, Solver] = {
            "Sinkhorn": cwb.Sinkhorn(blur=self.blur_cells),
            "Sharp": cwb.Sharp(),
        }
        results = {
            name: cwb.predict(cwb.fit(x, y, solver=solver), self.at)
            for name, solver in solvers.items()
        }

        names = ["diastolic", "systolic"]
        frames = [
            pd.DataFrame(
                {"solver": name, "age": self.at}
                | moments(result.value, names)
                | diagnostics(result)
            )
            for name, result in results.items()
        ]
        output.table(pd.concat(frames))
        output.table(pd.DataFrame({"age": np.asarray(x)} | moments(y, names)), "observed.csv")
        figure = heat_maps(
            {name: result.value for name, result in results.items()},
            [f"Age {age:g}" for age in self.at],
            axis_names=["diastolic pressure (mm Hg)", "systolic pressure (mm Hg)"],
        )
        figure.suptitle(self.credit, fontsize=9)
        output.figure(figure)
        output.note(self.credit)
