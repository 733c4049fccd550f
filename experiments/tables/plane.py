"""Tables 2 and 3: the paper's entropic score, and the true error, with responses on the plane."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import pandas as pd
from pydantic import Field, PositiveFloat, model_validator

import cwb
from cwb.montecarlo import Study
from experiments.base import Distinct, Settings
from experiments.designs import PlaneDesign
from experiments.models import SOLVERS, SolverName
from experiments.output import Output
from experiments.tables.scoring import Quadrature, Step, Table, value_or_nan

Scores = Callable[[jax.Array], dict[str, Any]]


class TrueError(Settings):
    """The integrated squared Wasserstein error, on the first `percent` percent of the runs."""

    percent: int = Field(ge=0, le=100)
    step: Step
    solvers: Distinct[SolverName]


class Config(Table):
    """`blur_cells` is the paper's 1/ρ: the blur in grid cells, one for each sample size.

    `tol` is the tolerance of the paper's estimator, `Sinkhorn`.
    """

    blur_cells: list[PositiveFloat]
    tol: PositiveFloat
    design: PlaneDesign = PlaneDesign()
    true_error: TrueError

    @model_validator(mode="after")
    def _one_blur_per_size(self) -> Self:
        if len(self.blur_cells) != len(self.sizes):
            raise ValueError("blur_cells must have one value for each of sizes")
        return self

    def run(self, output: Output) -> None:
        solvers = self.true_error.solvers if self._true_runs() else []
        if not self._true_runs():
            output.note(
                f"No true errors: they take {self.true_error.percent}% of the runs, "
                f"which is less than one of {self.runs}."
            )
        # The longest come first, so that none is left to run alone.
        jobs = [(n, name) for n in sorted(self.sizes, reverse=True) for name in (None, *solvers)]
        studies = output.studies(lambda job: self._study(output, *job), jobs)

        table = self.layout({n: studies[n, None] for n in self.sizes})
        table["perfect"] = [studies[n, None].values["perfect"][row][0] for row, n in _cells(table)]
        table["true_runs"] = self._true_runs()
        for name in solvers:
            errors = self.layout({n: studies[n, name] for n in self.sizes})
            table[f"true_{name}"] = errors["value"]
            table[f"true_{name}_standard_error"] = errors["standard_error"]
            table[f"true_{name}_failed"] = errors["failed"]
        output.table(table)

    def one_run(self, n: int) -> Scores:
        """The function that draws n responses, fits both models and scores them as the paper."""
        quadrature = Quadrature(self.step)
        truth = self.design.truth(quadrature.points)

        def integrated_costs(key: jax.Array) -> dict[str, Any]:
            estimate = self._estimate(key, n, quadrature, self._paper_solver(n))
            # Scoring the truth itself in every run costs less than compiling a call for it.
            both = jax.tree.map(lambda *masses: jnp.stack(masses), estimate.value, truth)
            costs = value_or_nan(cwb.entropic_cost(both, truth, blur=self._score_blur(n)))
            scores = quadrature.integrate(jnp.where(estimate.converged, costs[0], jnp.nan))
            return scores | {"perfect": quadrature.integrate(costs[1])}

        return integrated_costs

    def _estimate(self, key: jax.Array, n: int, quadrature: Quadrature, solver: Any) -> cwb.Result:
        x, y = self.design.sample(key, n)
        # One call for both models compiles the solver once.
        weights = jnp.concatenate(
            [
                cwb.weights(x, quadrature.whole),
                cwb.weights(x, quadrature.inside, self.local.model()),
            ]
        )
        return cwb.barycenter(y, weights, solver)

    def _paper_solver(self, n: int) -> cwb.Sinkhorn:
        return cwb.Sinkhorn(
            blur=self.blur_cells[self.sizes.index(n)] * self.design.cell, tol=self.tol
        )

    def _score_blur(self, n: int) -> float:
        # The score's kernel is exp(−ρ·distance²) in unit-square lengths, so 2 blur² = 1/ρ.
        return math.sqrt(self.blur_cells[self.sizes.index(n)] / 2)

    def _true_runs(self) -> int:
        return self.runs * self.true_error.percent // 100

    def _study(self, output: Output, n: int, name: SolverName | None) -> Study:
        """The scores, or with a solver's `name` its true errors on the same data."""
        if name is None:
            return output.study(f"n{n}", self.one_run(n), self.runs)
        solver = self._paper_solver(n) if name == "sinkhorn" else SOLVERS[name]()
        one_run = self._true_error_run(n, solver)
        return output.study(f"n{n}-{name}", one_run, self._true_runs(), stream=f"n{n}")

    def _true_error_run(self, n: int, solver: Any) -> Scores:
        quadrature = Quadrature(self.true_error.step)
        truth = self.design.truth(quadrature.points)

        def integrated_errors(key: jax.Array) -> dict[str, jax.Array]:
            estimate = self._estimate(key, n, quadrature, solver)
            error = cwb.squared_distance(estimate.value, truth)
            return quadrature.integrate(value_or_nan(error, estimate))

        return integrated_errors


def _cells(table: pd.DataFrame) -> list[tuple[str, int]]:
    return list(zip(table["estimator"], table["n"], strict=True))
