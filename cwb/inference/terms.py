"""The regressors that a user names, and those that a summary tests."""

import numbers
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np

from cwb.arrays import as_list
from cwb.models.design import Design

# Predictors by name or column number, or terms of a formula.
Selection = str | int | Iterable[str | int]


def select(design: Design, predictors: Selection) -> np.ndarray:
    """A flag for each regressor that the named predictors, or terms of a formula, stand for."""
    if design.expansion is None:
        return select_predictors(design, predictors)
    chosen = np.zeros(design.regressors.shape[1], bool)
    for item in _listed(predictors):
        if not isinstance(item, str):
            item = design.schema.owner(int(select_predictors(design, item).argmax())).name
        chosen[list(design.expansion.select(item))] = True
    return chosen


def testable(design: Design) -> dict[str, np.ndarray]:
    """`select`'s flags for each predictor, and for each term that differs from all of those."""
    named = {each.name: each.columns for each in design.schema.predictors}
    if design.expansion is not None:
        named = dict(design.expansion.predictors)
        for label in design.expansion.terms:
            if set(columns := design.expansion.select(label)) not in map(set, named.values()):
                named[label] = columns
    places = np.arange(design.regressors.shape[1])
    return {name: np.isin(places, columns) for name, columns in named.items()}


def select_predictors(design: Design, predictors: Selection) -> np.ndarray:
    """A flag for each column of x that ``predictors``, by name or number, stands for."""
    schema, count = design.schema, design.origin.size
    chosen = np.zeros(count, bool)
    # Refuse default names, since x1 is column 0 and the two are easily confused.
    takes_names = schema.is_named or count == 1
    for item in _listed(predictors):
        is_number = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        if isinstance(item, str) and takes_names and (predictor := schema.find(item)):
            chosen[list(predictor.columns)] = True
        elif is_number and -count <= int(item) < count:
            chosen[int(item)] = True
        else:
            names = f"names from {[each.name for each in schema.predictors]}, or " * takes_names
            raise ValueError(
                f"there is no predictor {item!r}; give {names}column numbers from 0 to {count - 1}"
            )
    return chosen


def _listed(predictors: Selection) -> list[str | int]:
    if isinstance(predictors, np.ndarray | jnp.ndarray):
        predictors = predictors.tolist()
    if not (listed := as_list(predictors)):
        raise ValueError("name at least one predictor")
    return listed
