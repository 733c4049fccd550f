"""What the solvers for samples share: a barycenter as a weighted sum in a chart."""

import numbers
from typing import Any

from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.result import Result
from cwb.spaces.embedding import Embedding


def solve_in_chart(embedding: Embedding, weights: Float[Array, " n"]) -> Result:
    """The sample at the weighted sum of the responses' vectors."""
    vector = matmul(weights, embedding.vectors)
    return embedding.reference.value.sample_at(embedding.template, vector, weights)


def check_count(count: Any, name: str) -> None:
    """Refuse a setting that is not a positive whole number."""
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
        raise ValueError(f"{name} must be a whole number, 1 or more, got {count!r}")
