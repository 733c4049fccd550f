"""The exact solver for Gaussians."""

from jaxtyping import Array, Float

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
