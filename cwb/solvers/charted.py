"""What the solvers for samples share: a barycenter as a weighted sum in a chart."""

from jaxtyping import Array, Float

from cwb.arrays import matmul
from cwb.result import Result
from cwb.spaces.embedding import Embedding


def solve_in_chart(embedding: Embedding, weights: Float[Array, " n"]) -> Result:
    """The sample at the weighted sum of the responses' vectors."""
    vector = matmul(weights, embedding.vectors)
    return embedding.reference.value.sample_at(embedding.template, vector, weights)
