"""The paper's estimator for densities."""

import math
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float

from cwb.grid import Grid, scaled_axes
from cwb.modules import Fields
from cwb.result import Result
from cwb.solvers.base import Solver
from cwb.solvers.grids import EntropicSettings, GridState, init_on_grid, solve_on_grid
from cwb.spaces.densities import Densities
from cwb.spaces.embedding import Embedding
from cwb.transport.grid.blur import Blur
from cwb.transport.grid.nodes import Domain
from cwb.transport.numerics.fixed_point import DEFAULT_MAX_ITERATIONS, DEFAULT_TOL


class Sinkhorn(EntropicSettings, Solver):
    """The paper's entropic estimator: confined to the domain, and widened by about the blur.

    It minimises ``Σ w_i W²_{2,λ}(y_i, b)`` (Fan and Müller 2021, Section 3), with λ = 1 / ε.

    Args:
        blur: The kernel's standard deviation in the grid's scaled units; ε = 2 blur². ``None``
            chooses it from the grid and the responses.
        tol: The bound on the residual: the L1 errors of the plans' marginals, averaged with the
            absolute weights. The default keeps a result that has not folded within 1e-3 in L1 of
            the exact one.
        max_iterations: The most sweeps to make, on all working grids together.
        geometry: Any ott-jax geometry over the grid's points in C order, in place of the squared
            distance. It carries its own ε, so it excludes ``blur``.

    >>> Sinkhorn(blur=0.025).blur
    0.025
    """

    geometry: Any = eqx.field(default=None, kw_only=True)

    space = Densities
    rows_at_once = 1
    saved_as = "sinkhorn"

    def __init__(
        self,
        blur: float | None = None,
        tol: float = DEFAULT_TOL,
        max_iterations: int = DEFAULT_MAX_ITERATIONS,
        *,
        geometry: Any = None,
    ) -> None:
        super().__init__(blur, tol, max_iterations)
        self.geometry = geometry
        if geometry is not None and blur is not None:
            raise ValueError("give blur or geometry, not both: a geometry has its own epsilon")
        if geometry is not None and not hasattr(geometry, "apply_lse_kernel"):
            raise TypeError(f"geometry must be an ott Geometry, got {type(geometry).__name__}")

    def init(self, y: Densities, grid: Grid | None) -> GridState:
        from cwb.transport.grid.geometry import check_product

        state = init_on_grid(self, y, grid)
        if self.geometry is not None:
            check_product(self.geometry)
        return state

    def solve(self, state: GridState, weights: Float[Array, " n"]) -> Result:
        return solve_on_grid(self, state, weights)

    def iteration(self, source: Grid, target: Grid) -> Any:
        """The array code. It is imported late, since it loads ott-jax."""
        from cwb.transport.grid.entropic import EntropicBarycenter, OnGeometry

        domain, limits = Domain.of(target, source), (self.tol, self.max_iterations)
        if self.geometry is None:
            return EntropicBarycenter(
                scaled_axes(source), domain, Blur.on(source, self.blur), *limits
            )
        count = math.prod(source.shape)
        if tuple(self.geometry.shape) != (count, count):
            raise ValueError(
                f"the geometry has shape {tuple(map(int, self.geometry.shape))}, but the grid has "
                f"{count} points"
            )
        if target != source:
            raise ValueError(
                "a geometry fixes the points of the answer, so it excludes another grid"
            )
        return OnGeometry(self.geometry, domain, *limits)

    def embed(self, y: Densities) -> Embedding:
        if self.geometry is not None:
            raise ValueError(
                "tests, intervals and the choice of a bandwidth work in the embedding, which needs "
                "the squared distance, but this solver has a geometry of its own"
            )
        return super().embed(y)

    def settled(self, y: Densities) -> Self:
        return self if self.geometry is not None else super().settled(y)

    def may_gain_from_float64(self, result: Result) -> bool:
        return self.geometry is None and super().may_gain_from_float64(result)

    def to_fields(self) -> Fields:
        if self.geometry is not None:
            raise ValueError(
                "a fit with its own ott geometry cannot be saved, since a geometry may hold code. "
                "Save cwb.fit(fit.x, fit.y, fit.model), and fit its x, y and model with the "
                "geometry again"
            )
        return super().to_fields()
