"""The predictors' side of a fit: its columns, and those that a user names."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers
from cwb.models.whitening import whiten
from cwb.predictors.columns import matches
from cwb.predictors.names import terms
from cwb.regression import Fit


def columns(fit: Fit) -> Float[AnyArray, "n p"]:
    """The centred predictors as ``(n, p)``."""
    return as_numbers(fit.centred, "x").reshape(len(fit.y), -1)


def design(fit: Fit, kept: np.ndarray | None = None) -> Float[AnyArray, "n p"]:
    """The columns that the model works on, made from the ``kept`` predictors or from all."""
    if fit.whitening is None:
        return columns(fit) if kept is None else columns(fit) * kept
    if kept is None:
        return as_numbers(fit.whitening.design, "x")
    if kept.sum() < 2:
        return columns(fit) * kept
    rounding = as_numbers(fit.whitening.rounding, "x")
    return whiten(
        columns(fit) * kept, as_numbers(fit.origin, "x"), rounding, fit.predictor_names
    ).design


def select(fit: Fit, predictors: Any) -> np.ndarray:
    """A flag for each column that ``predictors``, by name or number, stands for."""
    count = columns(fit).shape[1]
    grouped = terms(fit.predictor_names, count)
    named = {name: [j] for j, name in enumerate(fit.predictor_names or ())} | grouped
    # Made-up names count from 1 and numbers from 0, so only the numbers are taken.
    named = named if fit.predictor_names or count == 1 else {}
    chosen = np.zeros(count, bool)
    if isinstance(predictors, np.ndarray | jnp.ndarray):
        predictors = predictors.tolist()
    several = hasattr(predictors, "__iter__") and not isinstance(predictors, str)
    for one in predictors if several else [predictors]:
        is_number = isinstance(one, numbers.Integral) and not isinstance(one, bool)
        found = matches(one, list(named)) if isinstance(one, str) else []
        if len(found) == 1:
            chosen[list(named.values())[found[0]]] = True
        elif is_number and -count <= one < count:
            chosen[one] = True
        else:
            names = f"names from {list(grouped)}, or " if named else ""
            raise ValueError(
                f"there is no predictor {one!r}; give {names}column numbers from 0 to {count - 1}"
            )
    if not chosen.any():
        raise ValueError("name at least one predictor")
    return chosen
