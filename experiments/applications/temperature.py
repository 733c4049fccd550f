"""Daily temperatures against the year: both marginals, and the joint of minimum and range."""

import calendar
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

import cwb
from experiments.base import Distinct, Experiment, Interval
from experiments.drawing import colour_scale, density_curves, heat_maps, panels
from experiments.output import Output
from experiments.reporting import diagnostics, moments


class Config(Experiment):
    """`date`, `minimum` and `maximum` name the file's columns; `credit` names its publisher.

    The joint densities of all months share the grid `minimum_bounds` × `range_bounds`, in °C.
    """

    date: str
    minimum: str
    maximum: str
    credit: str
    months: Distinct[Annotated[int, Field(ge=1, le=12)]]
    at: Distinct[float]
    levels: int = Field(ge=3)
    minimum_bounds: Interval
    range_bounds: Interval
    grid_shape: list[Annotated[int, Field(ge=5)]] = Field(min_length=2, max_length=2)

    def data_columns(self) -> list[str]:
        return [self.date, self.minimum, self.maximum]

    def run(self, output: Output) -> None:
        days = self._days(output)
        output.table(pd.concat([self._marginals(days, month, output) for month in self.months]))

        grid = cwb.Grid([self.minimum_bounds, self.range_bounds], self.grid_shape)
        joints, frames = {}, []
        for month in self.months:
            x, y = self._yearly(days, ["minimum", "range"], month, grid=grid)
            result = cwb.predict(cwb.fit(x, y), self.at)
            joints[calendar.month_name[month]] = result.value
            columns = moments(result.value, ["minimum", "range"]) | diagnostics(result)
            frames.append(pd.DataFrame({"month": month, "year": self.at} | columns))
        output.table(pd.concat(frames), "joint.csv")
        figure = heat_maps(
            joints,
            [f"{year:g}" for year in self.at],
            axis_names=["daily minimum (°C)", "daily range (°C)"],
            scale_per_row=True,
        )
        figure.suptitle(self.credit, fontsize=9)
        output.figure(figure, "joint.png")
        output.note(self.credit)

    def _days(self, output: Output) -> pd.DataFrame:
        assert output.data is not None
        table = cwb.read_table(output.data).rename(columns=str.casefold)
        days = table[[name.casefold() for name in self.data_columns()]]
        days = days.set_axis(["date", "minimum", "maximum"], axis="columns")
        return days.assign(range=pd.to_numeric(days["maximum"]) - pd.to_numeric(days["minimum"]))

    def _yearly(self, days: pd.DataFrame, response: Any, month: int, **options: Any) -> Any:
        return cwb.from_table(
            days,
            "date",
            response,
            period="year",
            months=[month],
            smoothing="sj",
            shrink=False,
            **options,
        )

    def _marginals(self, days: pd.DataFrame, month: int, output: Output) -> pd.DataFrame:
        figure, axes = panels(2, 2, (4.0, 2.4), sharex=True)
        name, frames = calendar.month_name[month], []
        for (observed, fitted), response in zip(axes, ["maximum", "minimum"], strict=True):
            x, y = self._yearly(days, response, month, levels=self.levels)
            result = cwb.predict(cwb.fit(x, y), self.at)
            years, predicted_years = colour_scale(x), colour_scale(self.at)
            density_curves(observed, y, x, years, linewidth=0.6)
            density_curves(fitted, result.value, self.at, predicted_years)
            observed.set(title=f"{name} {response}, observed", ylabel="density", ylim=(0, None))
            fitted.set(title=f"{name} {response}, global fit", ylim=(0, None))
            figure.colorbar(years, ax=observed)
            figure.colorbar(predicted_years, ax=fitted, ticks=self.at)
            labels = {"month": month, "response": response, "year": np.array(self.at)}
            frames.append(pd.DataFrame(labels | moments(result.value, ["c"]) | diagnostics(result)))
        for ax in axes[-1]:
            ax.set_xlabel("temperature (°C)")
        figure.suptitle(self.credit, fontsize=9)
        output.figure(figure, f"marginals_{name.lower()}.png")
        return pd.concat(frames)
