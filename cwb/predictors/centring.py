"""Predictors and queries as checked numbers, measured from one origin."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import COARSEST, AnyArray, as_numbers, is_concrete, refuse, rounding_of
from cwb.data.notes import DataWarning
from cwb.predictors.compensated import parts, total
from cwb.warnings import warn_caller


def centre_predictors(x: Any) -> tuple[AnyArray, AnyArray]:
    """Check predictors and split them into deviations and an origin, in float64 if concrete.

    Traced predictors whose rounding is over 1% of their spread become NaN.
    """
    single_precision = is_float32(x)
    x = as_numbers(x, "x")
    if x.ndim not in (1, 2) or x.size == 0:
        raise ValueError(f"x must have shape (n,) or (n, p) and not be empty, got {x.shape}")
    origin: AnyArray
    if not is_concrete(x):
        # Round the origin explicitly, or XLA may subtract a more precise value than it returns.
        kind, mean = jnp.finfo(x.dtype), jax.lax.stop_gradient(x.mean(axis=0))
        origin = jax.lax.reduce_precision(mean, kind.nexp, kind.nmant - 1)
        return jnp.where(is_coarse(x, x), np.nan, x - origin), origin
    refuse(~np.isfinite(x.reshape(len(x), -1)).all(axis=1), "of x is NaN or infinite", "row")
    if single_precision and is_coarse(x, x).any():
        warn_of_float32("x")
    origin = np.asarray(x.mean(axis=0))
    # Round the origin to float32, so that passing the fit through jit does not change it.
    origin = np.where(np.abs(origin) < 1e38, origin, 0).astype(np.float32).astype(np.float64)
    return x - origin, origin


def centre_queries(at: AnyArray, centred: AnyArray, origin: AnyArray) -> AnyArray:
    """Checked queries minus the predictors' origin; NaN if traced and too coarsely rounded."""
    if is_concrete(at, origin):
        return at - as_numbers(origin, "x")
    if is_concrete(at):
        return total(parts(at), -origin[None])[0]
    deviation = at - origin
    return jnp.where(is_coarse(at, centred, deviation), np.nan, deviation)


def is_float32(given: Any) -> bool:
    """Whether a user's concrete array has been rounded to single precision already."""
    return getattr(given, "dtype", None) == np.float32 and is_concrete(given)


def warn_of_float32(name: str) -> None:
    """Say that the argument ``name`` has lost digits that matter."""
    warn_caller(
        f"{name} is float32, whose rounding is over {COARSEST:.0%} of the predictors' spread. Give "
        "NumPy float64, or subtract an origin first.",
        DataWarning,
    )


def is_coarse(values: AnyArray, x: AnyArray, deviation: AnyArray = 0) -> AnyArray:
    """Whether the rounding of ``values`` is over 1% of x's spread plus their ``deviation``."""
    spread = (x - x[0]).std(axis=0)
    return (spread > 0) & (rounding_of(values) > COARSEST * (spread + abs(deviation)))
