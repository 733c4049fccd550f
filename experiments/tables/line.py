"""Table 1: integrated squared Wasserstein error with responses on the line."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import cwb
from experiments.designs import LineDesign
from experiments.models import Model
from experiments.output import Output
from experiments.tables.scoring import Quadrature, Table, value_or_nan


class Config(Table):
    """Global and local fits against the population global model."""

    design: LineDesign = LineDesign()

    def run(self, output: Output) -> None:
        studies = {n: output.study(f"n{n}", self.one_run(n), self.runs) for n in self.sizes}
        output.table(self.layout(studies))

    def one_run(self, n: int) -> Callable[[jax.Array], dict[str, jax.Array]]:
        """The function that draws n responses, fits both models and scores them."""
        quadrature = Quadrature(self.step)
        fits: list[tuple[Model, np.ndarray, cwb.Quantiles]] = [
            (cwb.Global(), quadrature.whole, self.design.truth(quadrature.whole)),
            (self.local.model(), quadrature.inside, self.design.truth(quadrature.inside)),
        ]

        def integrated_errors(key: jax.Array) -> dict[str, jax.Array]:
            x, y = self.design.sample(key, n)
            errors = []
            for model, at, truth in fits:
                estimate = cwb.predict(cwb.fit(x, y, model), at)
                errors.append(value_or_nan(cwb.squared_distance(estimate.value, truth), estimate))
            return quadrature.integrate(jnp.concatenate(errors))

        return integrated_errors
