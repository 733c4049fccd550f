"""Is there a trend in a month's daily temperatures, and would it have helped to forecast them?"""

from typing import Annotated

import pandas as pd
from pydantic import Field

import cwb
from experiments.base import Distinct
from experiments.inference.findings import Analysis, means_and_correlation
from experiments.output import Output


class Config(Analysis):
    """`date`, `minimum` and `maximum` name the file's columns. Each year gives one response."""

    date: str
    minimum: str
    maximum: str
    months: Distinct[Annotated[int, Field(ge=1, le=12)]]

    def data_columns(self) -> list[str]:
        return [self.date, self.minimum, self.maximum]

    def run(self, output: Output) -> None:
        assert output.data is not None
        response = [self.minimum, self.maximum][: 1 + self.joint]
        overviews, intervals, backtests = [], [], []
        for month in self.months:
            x, y = cwb.from_table(
                output.data, self.date, response, period="year", months=[month], at=self.at
            )
            fit, key = cwb.fit(x, y), output.key(f"month {month}")
            change = cwb.change_point(y, key, permutations=self.permutations, serial=False)
            year = x[int(change.index)] if change.converged else None
            of_change = {"change_year": year, "change_pvalue": float(change.pvalue)}
            overviews.append({"month": month} | self.overview(fit, key) | of_change)
            intervals.append(self.intervals(fit, key, means_and_correlation).assign(month=month))
            backtests.append(self.backtests(fit).assign(month=month))
        output.table(pd.DataFrame(overviews))
        output.table(pd.concat(intervals), "intervals.csv")
        output.table(pd.concat(backtests), "backtests.csv")
        output.note(self.credit)
