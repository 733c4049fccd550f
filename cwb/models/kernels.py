"""The kernels K_h of a local model."""

import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, namespace

# Kernels that vanish outside [-1, 1], as functions of |u| inside it.
COMPACT_KERNELS = {
    "epanechnikov": lambda u: 1 - u**2,
    "quartic": lambda u: (1 - u**2) ** 2,
    "triangular": lambda u: 1 - u,
    "uniform": lambda u: 1 + 0 * u,
}
KERNELS = ("gaussian", "gausvar", *COMPACT_KERNELS)
R_NAMES = {"gauss": "gaussian", "epan": "epanechnikov", "quar": "quartic", "rect": "uniform"}


def kernel_masses(
    name: str, distance: Float[AnyArray, "k n p"], multiplicity: Float[AnyArray, "#k n"]
) -> Float[AnyArray, "k n"]:
    """The product kernel at distances in bandwidths, up to a factor for each query."""
    xp = namespace(distance, multiplicity)
    if name in COMPACT_KERNELS:
        # Allow slack, so that rounding does not decide whether a point at the window's edge counts.
        slack = 1e-10 if distance.dtype == np.float64 else 4e-6
        outside = distance > (1 + slack if name == "uniform" else 1 - slack)
        return multiplicity * xp.where(outside, 0, COMPACT_KERNELS[name](distance)).prod(axis=-1)
    exponent = xp.where(multiplicity > 0, -0.5 * (distance**2).sum(axis=-1), -np.inf)
    peak = exponent.max(axis=-1, keepdims=True)
    # Beyond about 38 bandwidths the kernel is zero even in float64: the window is empty.
    mass = multiplicity * xp.exp(exponent - peak) * (peak > -708)
    return mass * (5 - distance**2).prod(axis=-1) if name == "gausvar" else mass
