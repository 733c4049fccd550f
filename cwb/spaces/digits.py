"""The warning for values that JAX's float cannot tell apart."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import COARSEST, rounding_of
from cwb.data.notes import DataWarning
from cwb.warnings import warn_caller


def warn_of_lost_digits(
    values: Float[np.ndarray, "k d"], spreads: Float[np.ndarray, " d"], names: tuple[str, ...]
) -> None:
    """Warn if a variable's rounding in float32 is a real share of its spread."""
    if jnp.result_type(float) != np.float32:
        return
    # A bound on the rounding spares ordinary data several copies of themselves.
    largest = np.maximum(values.max(axis=0), -values.min(axis=0))
    if (np.finfo(np.float32).eps * largest <= COARSEST * spreads).all():
        return
    rounding = rounding_of(values).mean(axis=0)
    # Below this, the spread is itself the rounding of float64.
    real = spreads > 1e-7 * rounding
    for j in np.flatnonzero(real & (rounding > COARSEST * spreads))[:1]:
        warn_caller(
            f"Values of {names[j]} near {values[:, j].mean():.6g} with a spread of "
            f"{spreads[j]:.3g} lose digits in floating point. Subtract a round number from them, "
            "or enable jax_enable_x64.",
            DataWarning,
        )
