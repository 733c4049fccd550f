"""The statistics of a fit to real data, as rows of tables."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from pydantic import Field, PositiveInt

import cwb
from experiments.base import Distinct, Experiment


class Analysis(Experiment):
    """What the analyses of real data share. `credit` names the data's publisher.

    With `joint` off, only the first response is analysed, which is much quicker. `embedded` has
    R² and the backtests measure in the embedding.
    """

    credit: str
    at: Distinct[float]
    horizons: Distinct[PositiveInt]
    permutations: PositiveInt
    resamples: int = Field(ge=39)
    joint: bool = True
    embedded: bool = False

    def overview(self, fit: cwb.Fit, key: jax.Array) -> dict[str, Any]:
        """R², the test of no effect, and a check for serial dependence in the residuals."""
        goodness = cwb.r_squared(fit, embedded=self.embedded)
        test = cwb.permutation_test(fit, key, self.permutations, serial=False)
        serial = cwb.permutation_test(fit, key, self.permutations, serial=True)
        means = np.asarray(fit.y.mean())[:, 0]
        misses = means - np.asarray(cwb.weights(fit.x, fit.x, fit.model)) @ means
        return {
            "n": len(fit.y),
            "bandwidth": getattr(fit.model, "bandwidth", None),
            "r_squared": float(goodness.value),
            "embedded_r_squared": float(cwb.r_squared(fit, embedded=True).value),
            "adjusted": float(goodness.adjusted),
            "pvalue": float(test.pvalue),
            "serial_pvalue": float(serial.pvalue),
            "farthest": float(fit.x[np.argmax(goodness.residuals)]),
            "residual_autocorrelation": np.corrcoef(misses[1:], misses[:-1])[0, 1],
        }

    def backtests(self, fit: cwb.Fit) -> pd.DataFrame:
        """A row for each horizon."""
        rows = []
        for horizon in self.horizons:
            backtest = cwb.backtest(fit, horizon=horizon, embedded=self.embedded)
            names = ("model", "no_trend", "last_observed", "skill")
            scores = {name: float(getattr(backtest, name)) for name in names}
            rows.append({"horizon": horizon, "forecasts": len(backtest.targets)} | scores)
        return pd.DataFrame(rows)

    def intervals(
        self, fit: cwb.Fit, key: jax.Array, statistics: Callable[[Any], dict[str, jax.Array]]
    ) -> pd.DataFrame:
        """A row for each statistic and query."""
        intervals = cwb.bootstrap(
            fit, self.at, key, statistics, resamples=self.resamples, serial=False
        )
        ends = {"estimate": intervals.estimate, "low": intervals.low, "high": intervals.high}
        return pd.concat(
            pd.DataFrame(
                {"statistic": name, "at": self.at}
                | {end: np.asarray(values[name]) for end, values in ends.items()}
            )
            for name in intervals.estimate
        )


def means_and_correlation(y: Any) -> dict[str, jax.Array]:
    """Each variable's mean, and on the plane their correlation."""
    numbers = {f"mean_{name}": y.mean()[axis] for axis, name in enumerate(y.names)}
    if y.dimension == 2:
        covariance = y.covariance()
        numbers["correlation"] = covariance[0, 1] / (covariance[0, 0] * covariance[1, 1]) ** 0.5
    return numbers
