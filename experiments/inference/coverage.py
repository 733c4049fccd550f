"""How often bootstrap intervals and bands cover the truth, under a correct global model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from pydantic import Field

import cwb
from experiments.base import Distinct
from experiments.inference.designs import (
    Simulation,
    Space,
    covers,
    moments,
    perturbed,
    principal,
    rate,
)
from experiments.output import Output


class Config(Simulation):
    """The true barycenter moves along a geodesic as x goes from 0 to 1, and the noise grows.

    The statistics are the first axis's mean, standard deviation and probability above
    `threshold`, and on the plane the correlation. There is also a band for that axis's quantile
    function, except on a grid, where it would double the study's time.
    """

    resamples: int = Field(ge=39)
    level: float = Field(gt=0, lt=1)
    at: Distinct[float]
    threshold: float

    def run(self, output: Output) -> None:
        rows = []
        for space in self.spaces:
            one_run = functools.partial(self.one_run, space)
            for name, covered in output.study(space, one_run, self.runs).values.items():
                for at, hits in zip(self.at, covered.T, strict=True):
                    rows.append({"space": space, "statistic": name, "at": at} | rate(hits))
        output.table(pd.DataFrame(rows))

    def one_run(self, space: Space, key: jax.Array) -> dict[str, jax.Array]:
        """For each statistic and query: 1 if it was covered, 0 if not, NaN if the run failed."""
        x_key, noise_key, resample_key = jax.random.split(key, 3)
        x, at = jax.random.uniform(x_key, (self.n,)), jnp.array(self.at)
        fit = cwb.fit(x, self.responses(space, *perturbed(noise_key, *_truth(x), 0.7 + 0.6 * x)))
        truth = self.responses(space, *_truth(at))

        def outcomes(statistic: Any, simultaneous: bool) -> dict[str, jax.Array]:
            options: dict[str, Any] = {"resamples": self.resamples, "level": self.level}
            options["serial"] = False
            intervals = cwb.bootstrap(
                fit, at, resample_key, statistic, simultaneous=simultaneous, **options
            )
            return covers(intervals, jax.vmap(statistic)(truth))

        covered = outcomes(self._numbers, False)
        return (
            covered if space == "densities" else covered | outcomes(self._quantile_function, True)
        )

    def _numbers(self, y: Any) -> dict[str, jax.Array]:
        return moments(y) | {"probability": y.marginal(0).probability((self.threshold, None))}

    def _quantile_function(self, y: Any) -> dict[str, jax.Array]:
        return {"band": y.marginal(0).to_quantiles(self.levels).values}


def _truth(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return (x[:, None] - 0.5) * jnp.array([0.8, -0.4]), principal(1 + 0.25 * x, 1 - 0.1 * x)
