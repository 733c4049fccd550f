"""The predictors' side of a fit: its columns, and those that a user names."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers
from cwb.predictors.names import terms
from cwb.regression import Fit


def columns(fit: Fit) -> Float[AnyArray, "n p"]:
    """The centred predictors as ``(n, p)``."""
    return as_numbers(fit.centred, "x").reshape(len(fit.y), -1)


def select(fit: Fit, predictors: Any) -> np.ndarray:
    """A flag for each column that ``predictors``, by name or number, stands for."""
    count = columns(fit).shape[1]
    grouped = terms(fit.predictor_names, count)
    named = {name: [j] for j, name in enumerate(fit.predictor_names or ())} | grouped
    chosen = np.zeros(count, bool)
    if isinstance(predictors, np.ndarray | jnp.ndarray):
        predictors = predictors.tolist()
    several = hasattr(predictors, "__iter__") and not isinstance(predictors, str)
    for one in predictors if several else [predictors]:
        is_number = isinstance(one, numbers.Integral) and not isinstance(one, bool)
        if isinstance(one, str) and one in named:
            chosen[named[one]] = True
        elif is_number and -count <= one < count:
            chosen[one] = True
        else:
            raise ValueError(
                f"there is no predictor {one!r}; give names from {list(grouped)}, or column "
                f"numbers from 0 to {count - 1}"
            )
    if not chosen.any():
        raise ValueError("name at least one predictor")
    return chosen
