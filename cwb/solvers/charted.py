"""What the solvers for samples share: a barycenter as a weighted sum in a chart."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Array, Float

from cwb.arrays import as_host
from cwb.result import Result
from cwb.solvers.base import Solver
from cwb.spaces import padding
from cwb.spaces.samples import Samples


class Charted(Solver):
    """A solver whose state is an `Embedding` that has a `Chart` as its reference."""

    space = Samples
    keeps_embedding = has_own_metric = compiles_itself = True
    rows_at_once = 1

    def solve(self, state: Any, weights: Float[Array, " n"]) -> Result:
        chart = state.reference.value
        # Summed outside the compiled program, which then serves other numbers of responses.
        with jax.default_matmul_precision("highest"):
            vector = weights @ as_host(state.vectors)
        result = chart.points_at(vector, padding.lengthened(weights, len(chart.equal_weights), 0))
        return dataclasses.replace(result, value=state.template.with_points(result.value))
