"""The kernels K_h of a local model: their weights, and the bandwidths worth trying."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, namespace
from cwb.crossvalidation import CANDIDATES
from cwb.models.least_squares import linear_weights

# Kernels that vanish outside [-1, 1], as functions of |u| inside it.
COMPACT_KERNELS = {
    "epanechnikov": lambda u: 1 - u**2,
    "quartic": lambda u: (1 - u**2) ** 2,
    "triangular": lambda u: 1 - u,
    "uniform": lambda u: 1 + 0 * u,
}
KERNELS = ("gaussian", "gausvar", *COMPACT_KERNELS)
R_NAMES = {"gauss": "gaussian", "epan": "epanechnikov", "quar": "quartic", "rect": "uniform"}


class LocalLinear(NamedTuple):
    """Least squares under the kernel of this name."""

    kernel: str

    @np.errstate(all="ignore")
    def weights(
        self,
        x: Float[AnyArray, "n p"],
        at: Float[AnyArray, "k p"],
        multiplicity: Float[AnyArray, "#k n"],
        bandwidth: Float[AnyArray, "*p"],
    ) -> Float[AnyArray, "k n"]:
        """The weights at each query, with each observation counted ``multiplicity`` times."""
        xp = namespace(x, at, bandwidth, multiplicity)
        distance = xp.abs(x - at[:, None]) / xp.where(bandwidth > 0, bandwidth, np.nan)
        return linear_weights(x, at, _kernel_masses(self.kernel, distance, multiplicity))

    def candidates(self, x: jax.Array) -> jax.Array:
        """``(p, CANDIDATES)`` bandwidths for ``(n, p)`` predictors, from local to nearly global.

        The narrowest still reaches two distinct values from anywhere in the predictor's range, so
        that windows between the observations are not empty either.
        """

        def ladder(column: jax.Array) -> jax.Array:
            values = jnp.unique(column, size=len(column), fill_value=column.max())
            span, gaps = values[-1] - values[0], jnp.diff(values)
            last_gap = gaps[jnp.maximum(jnp.count_nonzero(gaps) - 1, 0)]
            reach = jnp.maximum(
                jnp.max(gaps[1:] + gaps[:-1], initial=0) / 2, jnp.maximum(gaps[0], last_gap)
            )
            if self.kernel in COMPACT_KERNELS:
                low, high = 1.02 * reach, 4 * span
            else:
                low, high = jnp.maximum(reach / 6, span / len(column) / 2), 2 * span
            return jnp.where(span > 0, low * (high / low) ** jnp.linspace(0, 1, CANDIDATES), 1)

        return jax.vmap(ladder)(x.T)


def _kernel_masses(
    name: str, distance: Float[AnyArray, "k n p"], multiplicity: Float[AnyArray, "#k n"]
) -> Float[AnyArray, "k n"]:
    """The product kernel at distances in bandwidths, up to a factor for each query."""
    xp = namespace(distance, multiplicity)
    if name in COMPACT_KERNELS:
        # Points on the window's rim must not fall in or out by rounding.
        slack = 1e-10 if distance.dtype == np.float64 else 4e-6
        outside = distance > (1 + slack if name == "uniform" else 1 - slack)
        return multiplicity * xp.where(outside, 0, COMPACT_KERNELS[name](distance)).prod(axis=-1)
    exponent = xp.where(multiplicity > 0, -0.5 * (distance**2).sum(axis=-1), -np.inf)
    peak = exponent.max(axis=-1, keepdims=True)
    # Beyond about 38 bandwidths the kernel is zero even in float64: the window is empty.
    mass = multiplicity * xp.exp(exponent - peak) * (peak > -708)
    return mass * (5 - distance**2).prod(axis=-1) if name == "gausvar" else mass
