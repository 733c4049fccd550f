"""Cross-validation over a ladder of models, from the simplest up. It runs in NumPy."""

import numpy as np
from jaxtyping import Bool, Float

from cwb.grouping import Codes, codes_of, count_of, group_totals

FOLDS = 10


def held_out(x: Float[np.ndarray, "n p"], units: Codes, folds: int) -> Bool[np.ndarray, "folds n"]:
    """The responses of each fold, which takes whole units in turn along the predictors."""
    # Rounded as a trace would have them, so that the same values tie.
    ranks = np.lexsort(x.astype(np.float32).T[::-1]).argsort()
    total, count = group_totals(np.stack([ranks, np.ones(len(x))]), units)[:, units]
    folds = min(folds, count_of(units))
    return codes_of(total / count, units) % folds == np.arange(folds)[:, None]


def simplest_of_the_best(errors: Float[np.ndarray, "models n"], units: Codes) -> int:
    """The first model whose held-out error is within a standard error of the least.

    That is the standard error of their difference, so noise that both models meet cancels.
    """
    totals = group_totals(errors, units)
    excess = totals - totals[totals.sum(axis=1).argmin()]
    margins = excess.std(axis=1, ddof=1) / excess.shape[1] ** 0.5 + 1e-10 * totals[0].mean()
    return int(np.argmax(excess.mean(axis=1) <= margins))
