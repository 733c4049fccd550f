"""Predictors and queries as checked numbers, measured from one origin."""

from typing import Any

import jax
import numpy as np

from cwb.arrays import AnyArray, as_numbers, is_concrete, refuse


def centre_predictors(x: Any) -> tuple[AnyArray, AnyArray]:
    """Check predictors and split them into deviations and an origin, in float64 if concrete."""
    x = as_numbers(x, "x")
    if x.ndim not in (1, 2) or x.size == 0:
        raise ValueError(f"x must have shape (n,) or (n, p) and not be empty, got {x.shape}")
    if is_concrete(x):
        refuse(~np.isfinite(x.reshape(len(x), -1)).all(axis=1), "of x is NaN or infinite", "row")
        origin = np.asarray(x.mean(axis=0))
        # An origin that float32 holds exactly loses nothing when a fit is passed through jit.
        origin = np.where(np.abs(origin) < 1e38, origin, 0).astype(np.float32).astype(np.float64)
    else:
        origin = jax.lax.stop_gradient(x.mean(axis=0))
    return x - origin, origin


def centre_queries(at: Any, origin: AnyArray) -> AnyArray:
    """Check queries against the predictors' shape and take them from the same origin."""
    at, origin = as_numbers(at, "at"), as_numbers(origin, "x")
    batch_rank = at.ndim - origin.ndim
    if batch_rank not in (0, 1) or at.shape[batch_rank:] != origin.shape or at.size == 0:
        expected = f"({origin.size},) or (k, {origin.size})" if origin.ndim else "() or (k,)"
        raise ValueError(f"at must have shape {expected} to match x, got {at.shape}")
    if is_concrete(at):
        finite = np.isfinite(at).all(axis=-1) if origin.ndim else np.isfinite(at)
        refuse(~finite, "in `at` is NaN or infinite", "query")
    return at - origin
