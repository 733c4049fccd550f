"""Predictions as weighted sums of transport maps."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import as_host, namespace
from cwb.grid import Grid
from cwb.modules import Fields
from cwb.result import Result
from cwb.solvers.charted import weighted_points
from cwb.solvers.grids import GridSolver
from cwb.spaces.densities import Densities
from cwb.spaces.embedding import Embedding
from cwb.spaces.samples import Samples


class Linear(GridSolver):
    """Linearised transport: `fit` finds maps once, and each prediction is a weighted sum of them.

    This is the paper's estimator when the maps between responses compose (its condition AD).

    It is the default for `Samples`, whose points it pairs exactly. A prediction then keeps the
    covariance, any linear relation between the variables, and the atoms that the responses share.
    For `Densities`, ``blur``, ``tol`` and ``max_iterations`` are as in `Sinkhorn`.

    >>> import cwb
    >>> y = cwb.Gaussians([[30], [40]], [[[100]], [[25]]]).to_densities(cwb.Grid([(0, 99)], (100,)))
    >>> out = cwb.barycenter(y, [-0.2, 1.2], cwb.Linear())
    >>> print(f"{out.value.mean()[0]:.0f} {out.value.covariance()[0, 0] ** 0.5:.0f}")
    42 4
    """

    space = Densities | Samples  # type: ignore[assignment]
    is_default = keeps_embedding = True
    default_for = Samples
    saved_as = "linear"

    @property
    def has_own_metric(self) -> bool:  # type: ignore[override]
        """On samples, where it has no blur, the embedding serves every statistic."""
        return self.blur is None

    def settled(self, y: Any) -> Self:
        if isinstance(y, Densities):
            return super().settled(y)
        if self.blur is not None:
            raise ValueError("Linear pairs Samples exactly, so leave its blur out")
        return self

    def embed(self, y: Any) -> Embedding:
        return super().embed(y) if isinstance(y, Densities) else Embedding.of(y)

    def working_size(self, y: Any, grid: Grid | None) -> int:
        is_on_grid = isinstance(y, Densities)
        return super().working_size(y, grid) if is_on_grid else 16 * y.answer_size * y.dimension

    def init(self, y: Embedding, grid: Grid | None) -> tuple[Embedding, Grid | None]:
        return y, grid

    def solve(self, state: tuple[Embedding, Grid | None], weights: Float[Array, " n"]) -> Result:
        embedding, grid = state
        if isinstance(embedding.template, Samples):
            return weighted_points(embedding, weights)
        xp, vectors = namespace(weights, embedding), as_host(embedding.vectors)
        with jax.default_matmul_precision("highest"):
            result = embedding.restore(xp.matmul(weights, vectors)[None], grid)
        return jax.tree.map(lambda leaf: leaf[0], as_host(result))

    def to_fields(self) -> Fields:
        return {"blur": self.blur or np.nan, "tol": self.tol, "max_iterations": self.max_iterations}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        blur = fields["blur"]
        return super().from_fields(fields | {"blur": np.where(np.isnan(blur), None, blur)})
