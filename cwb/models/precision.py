"""Precision weights: the reciprocal of each response's variance, up to a factor."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace, refuse

# The reciprocal of each response's variance, with a mean of 1; ``None`` if they are all alike.
Precision = Float[AnyArray, " n"] | None


def checked_precision(given: Any, count: int) -> Precision:
    """A user's precision weights. Traced ones that are unusable become NaN."""
    if given is None:
        return None
    if isinstance(given, str):
        raise ValueError("weights must hold a number for each response, such as y.sizes")
    weights = as_numbers(given, "weights")
    if weights.shape != (count,):
        raise ValueError(
            f"weights must hold one number for each of {count} responses, got shape {weights.shape}"
        )
    is_usable = (weights >= 0) & (weights < np.inf)
    if not is_concrete(weights):
        return jnp.where(is_usable.all() & weights.any(), weights, np.nan)
    refuse(~is_usable, "of weights is not a finite number that is 0 or more", "entry")
    if not weights.any():
        raise ValueError("weights are all zero")
    return weights.copy()


def relative(weights: Precision) -> Precision:
    """Weights with a mean of 1, in float64 if they are concrete."""
    if weights is None:
        return None
    weights = as_numbers(weights, "weights")
    with np.errstate(all="ignore"):
        weights = weights / weights.max()
        return weights / weights.mean()


def or_ones(precision: Precision, count: int) -> Float[AnyArray, " n"]:
    """The precision weights, or ones if there are none."""
    return np.ones(count) if precision is None else precision


def variances_of(precision: Float[AnyArray, " n"]) -> Float[AnyArray, " n"]:
    """The reciprocals, with 0 for a response that has no weight and so adds no noise."""
    return (precision != 0) / namespace(precision).where(precision != 0, precision, 1)


def root_of(precision: Float[AnyArray, " n"]) -> Float[AnyArray, " n"]:
    """The square roots, with a finite derivative at 0."""
    xp = namespace(precision)
    return (precision != 0) * xp.sqrt(xp.where(precision != 0, precision, 1))


def keyword(precision: Precision) -> dict[str, AnyArray]:
    """Keyword arguments with ``precision`` only if it is given, since a model need not take it."""
    return {} if precision is None else {"precision": precision}
