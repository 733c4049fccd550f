"""Tests and intervals under serially correlated noise, with and without allowing for it."""

import functools
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import pandas as pd
from pydantic import Field

import cwb
from experiments.base import Distinct
from experiments.inference.designs import Simulation, Space, moments, rate, symmetric
from experiments.output import Output


class Config(Simulation):
    """Responses at even times in [0, 1], with no trend, or with one of `trend` in the first mean.

    The means, the log spreads and the correlation's Fisher z each follow an AR(1) series with
    each of `coefficients`. Intervals are for the first axis, at the last time, and contrasts are
    between the last time and the first. `without_serial` also runs each without the allowance.
    """

    coefficients: Distinct[Annotated[float, Field(gt=-1, lt=1)]]
    trend: float
    resamples: int = Field(ge=39)
    level: float = Field(gt=0, lt=1)
    without_serial: bool = True

    def run(self, output: Output) -> None:
        rows = []
        for space in self.spaces:
            one_run = functools.partial(self.one_run, space)
            for name, hits in output.study(space, one_run, self.runs).values.items():
                for coefficient, each in zip(self.coefficients, hits.T, strict=True):
                    labels = {"space": space, "coefficient": coefficient, "statistic": name}
                    rows.append(labels | rate(each))
        output.table(pd.DataFrame(rows))

    def one_run(self, space: Space, key: jax.Array) -> dict[str, jax.Array]:
        """For each coefficient: 1 if a test rejects or an interval covers, 0 if not, else NaN."""
        return jax.lax.map(
            lambda each: self._outcomes(space, each, key), jnp.array(self.coefficients)
        )

    def _outcomes(self, space: Space, coefficient: jax.Array, key: jax.Array) -> dict:
        noise_key, key = jax.random.split(key)
        time, noise = jnp.linspace(0, 1, self.n), _series(noise_key, coefficient, (self.n, 5))
        y, count = self._at(space, noise, 0 * time), self.resamples
        solver = cwb.Linear() if space == "densities" else None
        fit = cwb.fit(time, y, solver=solver)
        curve = cwb.fit(time, y, cwb.Local(), solver)
        moved = cwb.fit(time, self._at(space, noise, self.trend * (time - 0.5)), solver=solver)
        pvalues, outcomes = {}, {}
        for serial in [False] * self.without_serial + [True]:
            end = ", serial" * serial
            for name, each in (("global", fit), ("local", curve), ("power", moved)):
                pvalues[name + end] = cwb.permutation_test(each, key, count, serial=serial).pvalue
            change = cwb.change_point(y, key, permutations=count, serial=serial)
            pvalues["change point" + end] = change.pvalue
            options: dict[str, Any] = {
                "resamples": count,
                "level": 1 - self.level,
                "serial": serial,
            }
            interval = cwb.bootstrap(fit, 1.0, key, **options)
            outcomes["interval" + end] = _holds_zero(interval.low[0], interval.high[0])
            contrast = cwb.contrast(fit, 1.0, 0.0, key, moments, **options)
            for name in contrast.low:
                outcomes[f"{name} contrast{end}"] = _holds_zero(
                    contrast.low[name], contrast.high[name]
                )
        for name, pvalue in pvalues.items():
            outcomes[name] = jnp.where(jnp.isnan(pvalue), jnp.nan, pvalue <= self.level + 1e-6)
        return outcomes

    def _at(self, space: Space, noise: jax.Array, shift: jax.Array) -> Any:
        first, second = jnp.exp(0.08 * noise[:, 2:4]).T
        mixed = jnp.tanh(0.1 * noise[:, 4]) * first * second
        means = (0.15 * noise[:, :2]).at[:, 0].add(shift)
        return self.responses(space, means, symmetric(first**2, mixed, second**2))


def _series(key: jax.Array, coefficient: jax.Array, shape: tuple[int, int]) -> jax.Array:
    """Stationary AR(1) series of variance 1 along the first axis."""
    draws = jax.random.normal(key, (shape[0] + 1, shape[1]))

    def step(last: jax.Array, draw: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (coefficient * last + jnp.sqrt(1 - coefficient**2) * draw,) * 2

    return jax.lax.scan(step, draws[0], draws[1:])[1]


def _holds_zero(low: jax.Array, high: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(low), jnp.nan, (low <= 0) & (high >= 0))
