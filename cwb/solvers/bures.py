"""The exact solver for Gaussians."""

from jaxtyping import Array, Float

from cwb.grid import Grid
from cwb.result import Result
from cwb.solvers.base import Solver
from cwb.spaces.gaussians import Gaussians


class Bures(Solver):
    """The mean ``Σ w_i m_i``, and the covariance whose linear maps have ``Σ w_i T_i = I``."""

    space = Gaussians
    is_default = is_exact = True
    rows_at_once = 256

    def solve(self, state: Gaussians, weights: Float[Array, " n"]) -> Result:
        return state.barycenter(weights)

    def working_size(self, y: Gaussians, grid: Grid | None) -> int:
        """Its decompositions cost far more than the size of a covariance says."""
        return 128 * y.dimension**3
