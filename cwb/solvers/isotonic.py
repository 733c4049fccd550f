"""The exact solver on the line."""

import jax
from jaxtyping import Array, Float

from cwb.result import Result
from cwb.solvers.base import Solver
from cwb.spaces.quantiles import Quantiles


class Isotonic(Solver):
    """Proposition 1 of Fan and Müller (2021).

    The barycenter's quantile function is the non-decreasing Q that minimises
    ``‖Q - Σ w_i F_i⁻¹‖₂``. It keeps to the bounds, and to any atom that all the responses share.
    """

    space = Quantiles
    is_default = is_exact = True

    def solve(self, state: Quantiles, weights: Float[Array, " n"]) -> Result:
        return jax.tree.map(lambda leaf: leaf[0], state.weighted(state.values, weights))
