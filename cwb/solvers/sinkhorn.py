"""The paper's estimator for densities."""

import math
from typing import Any, Self

import equinox as eqx

from cwb.arrays import AnyArray
from cwb.grid import Grid
from cwb.modules import Fields
from cwb.result import Result
from cwb.solvers.grids import GridSolver, GridState
from cwb.spaces.densities import Densities
from cwb.spaces.embedding import Embedding
from cwb.transport.numerics.fixed_point import DEFAULT_MAX_ITERATIONS, DEFAULT_TOL


class Sinkhorn(GridSolver):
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
        # Imported late, since they load ott-jax.
        from cwb.transport.grid import entropic
        from cwb.transport.grid.geometry import check_product

        state, count = GridState(y, grid or y.grid), math.prod(y.grid.shape)
        if self.geometry is None:
            setting = entropic.setting_for(y.grid, state.target, self.blur)
            return GridState(y, state.target, entropic.prepare(y.mass, setting))
        if tuple(self.geometry.shape) != (count, count):
            raise ValueError(
                f"the geometry has shape {tuple(map(int, self.geometry.shape))}, but the grid has "
                f"{count} points"
            )
        if state.target != y.grid:
            raise ValueError(
                "a geometry fixes the points of the answer, so it excludes another grid"
            )
        check_product(self.geometry)
        return state

    def masses(
        self, state: GridState, weights: AnyArray, differentiated: bool, spent: AnyArray = 0
    ) -> Result:
        """The barycenter as an array, once ``spent`` of the iterations have gone elsewhere."""
        from cwb.transport.grid import entropic

        settings = weights, self.tol, self.max_iterations - spent, differentiated
        if self.geometry is None:
            return entropic.barycenter(state.prepared, *settings)
        return entropic.on_geometry(self.geometry, state.y.mass, state.domains()[0], *settings)

    def embed(self, y: Densities) -> Embedding:
        if self.geometry is not None:
            raise ValueError(
                "tests, intervals and the choice of a bandwidth work in the embedding, which needs "
                "the squared distance, but this solver has a geometry of its own"
            )
        return super().embed(y)

    def settled(self, y: Densities) -> Self:
        return self if self.geometry is not None else super().settled(y)

    def may_gain_from_float64(self, result: Result) -> AnyArray:
        return self.geometry is None and super().may_gain_from_float64(result)

    def to_fields(self) -> Fields:
        if self.geometry is not None:
            raise ValueError(
                "a fit with its own ott geometry cannot be saved, since a geometry may hold code. "
                "Save cwb.fit(fit.x, fit.y, fit.model), and fit its x, y and model with the "
                "geometry again"
            )
        return super().to_fields()
