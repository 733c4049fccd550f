"""Distributions as predictors: their scores on their principal modes, as many as help."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_count, as_numbers, is_concrete, namespace
from cwb.compiling import in_numpy
from cwb.grouping import count_of
from cwb.models.design import Design
from cwb.models.folds import FOLDS, held_out, standard_errors
from cwb.models.learnt import Learner
from cwb.models.panel import held_out_together
from cwb.models.precision import or_ones
from cwb.predictors.schema import Schema
from cwb.result import Result
from cwb.spaces.base import Distributions
from cwb.spaces.components import components
from cwb.spaces.embedding import Embedding, coordinates
from cwb.spaces.stacking import is_distributions, stack
from cwb.transport.numerics.nan_derivatives import without_derivative

# Cross-validation tries no more modes than this, nor than half the responses.
_MOST_MODES = 32
# Any model but least squares also gets the modes with this share of the variance; a local one, few.
_GREAT, _MOST_IN_A_WINDOW = 0.01, 3


class Modes(NamedTuple):
    """The distributions ``x``, whose vectors times the ``loadings`` are the modes' directions."""

    x: Distributions
    embedding: Embedding
    loadings: Float[AnyArray, "n count"]

    @classmethod
    def of(cls, x: Distributions, count: int | None) -> tuple["Modes", Float[AnyArray, "n count"]]:
        """With the scores of ``x``, on ``count`` modes or else on all that might be chosen."""
        x = without_derivative(x.bare(), "a fit in its distributions x")
        embedding = Embedding.of(x)
        most = min(len(x) // 2 or 1, _MOST_MODES) if count is None else as_count(count, "modes")
        found = components(x, embedding.vectors, min(most, *embedding.vectors.shape))
        if is_concrete(found) and not found.rank:
            raise ValueError("the distributions x are identical, so they can predict nothing")
        if is_concrete(found) and count and found.rank < count:
            raise ValueError(
                f"modes is {count}, but the number of ways in which x varies is {found.rank}"
            )
        is_real = np.arange(len(found.deviations)) < found.rank
        standard, deviations = found.standard * is_real, found.deviations
        kept = slice(found.rank if is_concrete(found) else None)
        loadings = standard / (len(x) * namespace(found).where(is_real, deviations, 1))
        return cls(x, embedding, loadings[:, kept]), (standard * deviations)[:, kept]

    @jax.default_matmul_precision("highest")
    def scores(self, given: Any) -> Any:
        """The scores of distributions. Any other query is taken for scores already."""
        given = given.value if isinstance(given, Result) else given
        if not is_distributions(given):
            return given
        new = given if isinstance(given, Distributions) else stack(given)
        vectors, loadings = (
            as_numbers(each, "x") for each in (self.embedding.vectors, self.loadings)
        )
        return self.embedding.vectors_of(new) @ (vectors.T @ loadings)


def schema_of_modes(count: int) -> Schema:
    """Columns named ``mode1``, ``mode2`` and so on."""
    return Schema.from_names([f"mode{k + 1}" for k in range(count)], count)


def with_chosen_modes(design: Design, embed: Callable[[], Embedding]) -> Design:
    """The design on its first modes: as few as predict held-out responses about as well as any.

    A shape cannot be traced, so under a trace the other modes stay, with scores of zero.
    """
    if design.expansion is not None:
        return design  # A formula names its modes.
    scores, n, units = design.predictors, len(design.centred), held_out_together(design)
    data = scores, coordinates(embed().vectors), or_ones(design.precision, n)
    count = in_numpy(_best_count, {"count": ()}, *data, np.arange(n) if units is None else units)[
        "count"
    ]
    if not design.is_least_squares:
        # The search fitted lines, which miss a mode whose effect is a curve.
        variances = scores.var(axis=0)
        most = None if isinstance(design.model, Learner) else _MOST_IN_A_WINDOW
        is_great = (variances > _GREAT * variances.sum())[:most]
        count = namespace(count, is_great).maximum(count, is_great.sum())
    is_used = np.arange(scores.shape[1]) < count
    kept = slice(count if is_concrete(count) else None)
    centred, origin, loadings = (
        (each * is_used)[..., kept] for each in (scores, design.origin, design.modes.loadings)
    )
    schema = design.schema.take(range(len(origin)))
    chosen = Design.of(design.model, schema, centred, origin, design.given_weights)
    modes = design.modes._replace(loadings=loadings)
    return dataclasses.replace(chosen, units=design.units, modes=modes)


def _best_count(
    scores: np.ndarray, points: np.ndarray, precision: np.ndarray, units: np.ndarray
) -> dict:
    units, errors = units.astype(int), np.zeros(scores.shape[::-1])
    if count_of(units) < 3:
        return {"count": 1}
    terms = np.column_stack([np.ones(len(scores)), scores / abs(scores).max(axis=0).clip(1e-300)])
    for is_out in held_out(scores, units, FOLDS):
        roots = np.sqrt(precision * ~is_out)
        for count, row in enumerate(errors, start=2):
            weights = (
                terms[is_out, :count] @ np.linalg.pinv(terms[:, :count] * roots[:, None]) * roots
            )
            row[is_out] = ((weights @ points - points[is_out]) ** 2).sum(axis=1)
    # Further modes must gain two standard errors, so chance seldom adds one and tests stay valid.
    excess = precision * (errors - errors[(errors @ precision).argmin()])
    margins = 2 * standard_errors(excess, units) + 1e-10 * errors[0] @ precision
    return {"count": 1 + np.argmax(excess.sum(axis=1) <= margins)}
