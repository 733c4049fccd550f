"""How blood pressure depends on age and sex, and how far a straight line can be trusted."""

from typing import Any

import jax
import pandas as pd
from pydantic import Field

import cwb
from experiments.inference.findings import Analysis, means_and_correlation
from experiments.output import Output


class Config(Analysis):
    """`age`, `sex`, `systolic` and `diastolic` name the file's columns. Rows are not weighted.

    Each bin of age gives one response, or one for each sex. `high` is the systolic pressure whose
    probability of being exceeded is estimated.
    """

    age: str
    sex: str
    systolic: str
    diastolic: str
    bins: int = Field(ge=6)
    high: float

    def data_columns(self) -> list[str]:
        return [self.age, self.sex, self.systolic, self.diastolic]

    def run(self, output: Output) -> None:
        key, (x, y) = output.key("age"), self._groups(output, [self.age])
        fits = {"global": cwb.fit(x, y), "local": cwb.fit(x, y, cwb.Local())}
        output.table(pd.DataFrame([{"model": k} | self.overview(f, key) for k, f in fits.items()]))
        intervals = [self.intervals(f, key, self._numbers).assign(model=k) for k, f in fits.items()]
        output.table(pd.concat(intervals), "intervals.csv")
        output.table(self.backtests(fits["global"]), "backtests.csv")

        by_sex = cwb.fit(*self._groups(output, [self.age, self.sex]), cwb.Local())
        rows = []
        for name in (self.age, self.sex):
            test = cwb.permutation_test(by_sex, key, self.permutations, name, serial=False)
            rows.append((name, float(test.statistic), float(test.pvalue)))
        output.table(pd.DataFrame(rows, columns=["predictor", "statistic", "pvalue"]), "tests.csv")
        output.note(self.credit)

    def _groups(self, output: Output, predictors: list[str]) -> tuple[Any, Any]:
        assert output.data is not None
        response = [self.systolic, self.diastolic][: 1 + self.joint]
        # A diastolic pressure of 0 is not a usable reading.
        where = [f"{self.diastolic}>0"]
        return cwb.from_table(output.data, predictors, response, bins=self.bins, where=where)

    def _numbers(self, y: Any) -> dict[str, jax.Array]:
        above = y.marginal(0).probability((self.high, None))
        return means_and_correlation(y) | {"probability_high": above}
