"""The regressors that a user names, and those that a summary tests."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from cwb.models.design import Design


def select(design: Design, predictors: Any) -> np.ndarray:
    """A flag for each regressor that the named predictors, or terms of a formula, stand for."""
    if design.expansion is None:
        return select_predictors(design, predictors)
    chosen = np.zeros(design.regressors.shape[1], bool)
    for one in _listed(predictors):
        if not isinstance(one, str):
            one = design.schema.owner(int(select_predictors(design, one).argmax())).name
        chosen[list(design.expansion.select(one))] = True
    return chosen


def testable(design: Design) -> dict[str, np.ndarray]:
    """The same flags for each predictor, and for each term that is less than a predictor."""
    named: dict[str, Any] = {each.name: each.columns for each in design.schema.predictors}
    if design.expansion is not None:
        named = dict(design.expansion.predictors)
        for label in design.expansion.terms:
            if set(own := design.expansion.select(label)) not in map(set, named.values()):
                named[label] = own
    places = np.arange(design.regressors.shape[1])
    return {name: np.isin(places, own) for name, own in named.items()}


def select_predictors(design: Design, predictors: Any) -> np.ndarray:
    """A flag for each column of x that ``predictors``, by name or number, stands for."""
    schema, count = design.schema, design.origin.size
    chosen = np.zeros(count, bool)
    # Made-up names count from 1 and numbers from 0, so only the numbers are taken.
    takes_names = schema.is_named or count == 1
    for one in _listed(predictors):
        is_number = isinstance(one, numbers.Integral) and not isinstance(one, bool)
        if isinstance(one, str) and takes_names and (predictor := schema.find(one)):
            chosen[list(predictor.columns)] = True
        elif is_number and -count <= one < count:
            chosen[one] = True
        else:
            names = f"names from {[each.name for each in schema.predictors]}, or " * takes_names
            raise ValueError(
                f"there is no predictor {one!r}; give {names}column numbers from 0 to {count - 1}"
            )
    return chosen


def _listed(predictors: Any) -> list[Any]:
    if isinstance(predictors, np.ndarray | jnp.ndarray):
        predictors = predictors.tolist()
    several = hasattr(predictors, "__iter__") and not isinstance(predictors, str)
    if not (listed := list(predictors) if several else [predictors]):
        raise ValueError("name at least one predictor")
    return listed
