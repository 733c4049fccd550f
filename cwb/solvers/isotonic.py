"""The exact solver on the line."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cwb.arrays import matmul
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
        # Measured from one value, rounding in the weights' sum does not multiply a large offset.
        origin = jax.lax.stop_gradient(state.values[0, len(state.levels) // 2])
        mean = matmul(weights, state.values - origin)
        extremes = jnp.stack([state.values.min(axis=0), state.values.max(axis=0)])
        return jax.tree.map(lambda leaf: leaf[0], state.project(mean[None], origin, extremes))
