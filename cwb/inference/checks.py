"""Refusals shared by the statistics: an error where values are concrete, else a status."""

import numbers

import jax
import numpy as np

from cwb.arrays import AnyArray, as_host, epsilon, is_concrete, namespace
from cwb.data.notes import DataWarning
from cwb.inference.records import status_if, worst
from cwb.regression import Fit
from cwb.result import Status
from cwb.spaces.base import Distributions
from cwb.warnings import warn_caller


class InsufficientDataError(ValueError):
    """The data are valid, but too few or too uniform for the statistic asked of them."""


def require(condition: AnyArray, problem: str) -> AnyArray:
    """Raise if ``condition`` is known to be false; when it is traced, return a status for it."""
    if not is_concrete(condition):
        return status_if(~condition)
    if not condition:
        raise InsufficientDataError(problem)
    return np.int32(Status.CONVERGED)


def check_fit(fit: Fit, caller: str) -> AnyArray:
    """Refuse what is not one fit with varying predictors and responses."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{caller} takes the Fit that cwb.fit returns, got {type(fit).__name__}")
    if len(fit.y.batch_shape) != 1:
        raise ValueError(f"{caller} takes one fit; use jax.vmap for a batch of them")
    require(len(fit.y) >= 3, f"too few responses: {caller} needs 3 or more, got {len(fit.y)}")
    x = fit.design.columns()
    varies = (x != x[0]).any() & namespace(x).isfinite(x).all()
    return worst(
        check_numbers(fit.weights, fit.sizes),
        require(varies, f"the predictor is constant, so {caller} has no effect to measure"),
        check_variation(fit.y, caller),
    )


def check_numbers(*given: AnyArray) -> AnyArray:
    """A status for traced weights or sizes, which are NaN if they were unusable."""
    sums = [each.sum() for each in as_host(given) if each is not None]
    return require(namespace(sums).isfinite(sum(sums)), "the weights or sizes are not finite")


def check_variation(y: Distributions, caller: str) -> AnyArray:
    """Refuse responses that differ by rounding at most."""
    leaves = as_host(jax.tree.leaves(y.bare()))
    flags = [(abs(leaf - leaf[0]) > 2 * epsilon() * abs(leaf[0])).any() for leaf in leaves]
    problem = f"the responses are identical, so {caller} has no variation to work with"
    return require(namespace(flags).stack(flags).any(), problem)


def warn_of_units(y: Distributions) -> None:
    """Warn if the unit of measurement of one variable decides the distances."""
    if is_concrete(y) and (note := y.unit_note()):
        warn_caller(note, DataWarning)


def check_residual_df(df: AnyArray, n: int, caller: str) -> AnyArray:
    """Refuse a model that leaves its residuals no degrees of freedom."""
    return require(
        df > 0.01,
        f"too few responses for {caller}: the model passes through all {n}, and leaves no "
        "residuals. Use more responses, fewer predictors or a wider bandwidth",
    )


def check_share(share: object, name: str, most: float) -> float:
    """A static number strictly between 0 and ``most``."""
    if not isinstance(share, numbers.Real) or not 0 < float(share) < most:
        raise ValueError(f"{name} must be a number between 0 and {most:g}, got {share!r}")
    return float(share)


def check_flag(flag: object, name: str) -> bool:
    """A static truth value."""
    if not isinstance(flag, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {flag!r}")
    return bool(flag)


def check_key(key: object) -> None:
    """Refuse anything but one JAX random key, typed or raw."""
    if isinstance(key, jax.Array | np.ndarray):
        typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.ndim == 0 if typed else (key.ndim == 1 and key.dtype == np.uint32):
            return
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}")
