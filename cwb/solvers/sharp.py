"""The default solver for densities."""

from typing import Self

import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import is_concrete
from cwb.grid import Grid, scaled_axes
from cwb.modules import replaced
from cwb.result import Result
from cwb.solvers.base import Solver
from cwb.solvers.grids import EntropicSettings, GridState, init_on_grid, solve_on_grid
from cwb.spaces.densities import Densities
from cwb.transport.grid import monge_ampere
from cwb.transport.grid.blur import cell
from cwb.transport.grid.nodes import Domain
from cwb.transport.grid.unregularised import UnregularisedBarycenter


class Sharp(EntropicSettings, Solver):
    """The unregularised barycenter, in open space. The default for densities.

    An entropic solve gives a start, smooth maps are refined from it with no blur, and the density
    comes from the responses themselves. A result's ``mismatch`` estimates its error.

    Args:
        blur: That of the entropic start, which is widened as far as its working grid needs. It
            has next to no effect on the answer. Tests and intervals use it for their embedding.
        tol: The bound on the residual: the L1 differences between the responses, once moved onto
            the answer and summed against the maps' splines, averaged with the absolute weights.
        max_iterations: The most steps to make, in both stages together.

    >>> import cwb
    >>> y = cwb.Gaussians([[30], [40]], [[[100]], [[25]]]).to_densities(cwb.Grid([(0, 99)], (100,)))
    >>> out = cwb.barycenter(y, [-0.2, 1.2], cwb.Sharp())
    >>> print(f"{out.value.mean()[0]:.0f} {out.value.covariance()[0, 0] ** 0.5:.0f}")
    42 4
    """

    space = Densities
    is_default = True
    rows_at_once = 1
    saved_as = "sharp"

    def init(self, y: Densities, grid: Grid | None) -> GridState:
        return init_on_grid(self, y, grid)

    def solve(self, state: GridState, weights: Float[Array, " n"]) -> Result:
        return solve_on_grid(self, state, weights)

    def iteration(self, source: Grid, target: Grid) -> UnregularisedBarycenter:
        """The array code, in cells, so that determinants stay in range whatever the units."""
        unit, domain = cell(source), Domain.of(target, source)
        axes, points = (
            tuple(x / unit for x in side) for side in (scaled_axes(source), domain.axes)
        )
        domain = domain._replace(axes=points)
        return UnregularisedBarycenter(
            axes, domain, self.blur / unit, self.tol, self.max_iterations
        )

    def for_jit(self) -> Self:
        """No shape depends on this blur, so another one need not compile anew."""
        return replaced(self, _blur=np.array(self.blur, float)) if is_concrete(self) else self

    def working_size(self, y: Densities, grid: Grid | None) -> int:
        return max(super().working_size(y, grid), monge_ampere.working_size(y.dimension))
