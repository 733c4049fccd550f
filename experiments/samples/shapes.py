"""Each solver's distance from a known conditional distribution in many variables."""

import itertools
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field, PositiveInt
from scipy import stats
from tqdm.auto import tqdm

from experiments.base import Distinct, Experiment
from experiments.output import Output
from experiments.samples.methods import Method, drawn, predicted, sliced_error

Design = Literal["clusters", "skewed", "gamma", "normal"]

_TRUTH_SIZE = 20_000


def draw(design: Design, x: float, size: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """Points from the distribution at ``x``. Each design moves points on lines as ``x`` grows."""
    fixed = np.random.default_rng(d)
    turn, stretch = np.linalg.qr(fixed.normal(size=(d, d)))[0], 1 + x * np.linspace(1, -0.3, d)
    if design == "clusters":
        centres = 2 * fixed.normal(size=(3, d))[rng.choice(3, size, p=[0.5, 0.3, 0.2])]
        return (1 + x) * centres + rng.gamma(2, 0.4, (size, d)) @ turn
    if design == "gamma":
        scores = np.sqrt(0.5) * (rng.normal(size=(size, d)) + rng.normal(size=(size, 1)))
        return stretch * stats.gamma.ppf(stats.norm.cdf(scores), 1.5)
    noise = rng.gamma(2, 1, (size, d)) if design == "skewed" else rng.normal(size=(size, d))
    return (stretch * noise) @ turn + x


class Config(Experiment):
    """`n` responses of `size` points lie evenly on [0, 1], and are predicted `at` other places.

    The error is the squared sliced distance from the truth over its variance, times 1000. The
    variance is the prediction's total, as a share of the truth's. `slow_runs` is for `Particles`.
    """

    runs: PositiveInt
    slow_runs: PositiveInt
    n: Annotated[int, Field(ge=2)]
    size: PositiveInt
    at: Distinct[float]
    dimensions: Distinct[Annotated[int, Field(ge=2)]]
    designs: Distinct[Design]
    methods: Distinct[Method]

    def run(self, output: Output) -> None:
        cases = list(itertools.product(self.dimensions, self.designs, range(self.runs)))
        runs = pd.DataFrame(row for case in tqdm(cases, disable=None) for row in self._run(*case))
        table = runs.groupby(["design", "d", "at", "method"], sort=False).agg(
            error=("error", "mean"),
            standard_error=("error", "sem"),
            worst=("error", "max"),
            variance=("variance", "mean"),
            least_variance=("variance", "min"),
            converged=("converged", "mean"),
            runs=("error", "size"),
        )
        output.table(table.reset_index())

    def _run(self, d: int, design: Design, run: int) -> list[dict]:
        rng, x = np.random.default_rng([self.seed, d, run]), np.linspace(0, 1, self.n)
        points = np.array([draw(design, each, self.size, d, rng) for each in x])
        truths, rows = [draw(design, at, _TRUTH_SIZE, d, rng) for at in self.at], []
        for method in self.methods:
            if method.startswith("Particles") and run >= self.slow_runs:
                continue
            result = predicted(method, x, points, np.array(self.at))
            for k, (at, truth) in enumerate(zip(self.at, truths, strict=True)):
                y, own = result.value[k], result.value[k].own_points()
                found = drawn(y, rng, _TRUTH_SIZE) if own is None else own[0]
                scores = {
                    "error": 1000 * sliced_error(found, truth, np.random.default_rng(run)),
                    "variance": np.trace(y.covariance()) / truth.var(axis=0).sum(),
                    "converged": bool(result.converged[k]),
                }
                rows.append({"design": design, "d": d, "at": at, "method": method} | scores)
        return rows
