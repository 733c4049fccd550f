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
    restores_quickly = False

    def solve(self, state: Any, weights: Float[Array, " n"]) -> Result:
        return weighted_points(state, weights)


def weighted_points(embedding: Any, weights: Float[Array, " n"]) -> Result:
    """The samples that a weighted sum of an embedding's vectors stands for."""
    reference = embedding.reference.value
    padded = padding.lengthened(weights, len(reference.equal_weights), 0)
    result = reference.points_at(weighted_vector(embedding, weights), padded)
    return dataclasses.replace(result, value=embedding.template.with_points(result.value))


@jax.default_matmul_precision("highest")
def weighted_vector(embedding: Any, weights: Float[Array, " n"]) -> Float[Array, " size"]:
    """Summed outside the compiled program, which then serves other numbers of responses."""
    return weights @ as_host(embedding.vectors)
