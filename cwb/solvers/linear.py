"""Predictions as weighted sums of transport maps."""

import jax
from jaxtyping import Array, Float

from cwb.arrays import as_host, namespace
from cwb.grid import Grid
from cwb.result import Result
from cwb.solvers.grids import GridSolver
from cwb.spaces.embedding import Embedding


class Linear(GridSolver):
    """Linearised transport: `fit` finds maps once, and each prediction is a weighted sum of them.

    Up to its blur this agrees with `Sharp` when the maps between responses compose (the paper's
    condition AD). ``blur``, ``tol`` and ``max_iterations`` are as in `Sinkhorn`.

    >>> import cwb
    >>> y = cwb.Gaussians([[30], [40]], [[[100]], [[25]]]).to_densities(cwb.Grid([(0, 99)], (100,)))
    >>> out = cwb.barycenter(y, [-0.2, 1.2], cwb.Linear())
    >>> print(f"{out.value.mean()[0]:.0f} {out.value.covariance()[0, 0] ** 0.5:.0f}")
    42 4
    """

    keeps_embedding = True
    saved_as = "linear"

    def init(self, y: Embedding, grid: Grid | None) -> tuple[Embedding, Grid | None]:
        return y, grid

    def solve(self, state: tuple[Embedding, Grid | None], weights: Float[Array, " n"]) -> Result:
        embedding, grid = state
        xp, vectors = namespace(weights, embedding), as_host(embedding.vectors)
        with jax.default_matmul_precision("highest"):
            result = embedding.restore(xp.matmul(weights, vectors)[None], grid)
        return jax.tree.map(lambda leaf: leaf[0], as_host(result))
