"""The coefficients of least squares on the responses' means, with their standard errors."""

from typing import NamedTuple

import numpy as np

from cwb.inference.distances import embedding_of
from cwb.inference.noise import Noise
from cwb.inference.sizes import means_and_variances
from cwb.models.design import Design
from cwb.models.panel import own_effects, regressors_of
from cwb.phrases import distinct, shown_names
from cwb.predictors.schema import Predictor
from cwb.predictors.times import time_predictors
from cwb.regression import Fit


class Effect(NamedTuple):
    """What one unit of a term does to one variable's mean. NaN is what the data cannot tell."""

    term: str
    response: str
    estimate: float
    standard_error: float
    low: float
    high: float
    pvalue: float
    freedom: float


def fixed_effects(design: Design, noise: Noise) -> list[Predictor]:
    """The predictors that give each unit an effect, and with those any that give each time one."""
    own = [p for p in own_effects(design) if noise.clusters and regressors_of(design, p).any()]
    coded = {} if design.expansion is None else design.expansion.coded
    times = [each for each in time_predictors(design.schema) if each.levels or each in coded]
    return own + times if own and not _main_effects(design, own + times).all() else own


def mean_effects(fit: Fit, noise: Noise, left_out: list[Predictor]) -> list[Effect]:
    """A row for each readable term and variable of a concrete fit; none but for least squares."""
    design = fit.design
    if not design.is_least_squares:
        return []
    is_hidden = _main_effects(design, left_out)
    steps = {name: step for name, step in _unit_steps(design).items() if not step[is_hidden].any()}
    if not steps:
        return []
    means = means_and_variances(fit.y)[0]
    rows = _coefficient_weights(design, np.array(list(steps.values())))
    # Scale the weights to length 1, so that their squares stay within float32's range.
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows, shares = rows / lengths, design.residuals(means)[1]
    df, is_unknown = noise.degrees_of_freedom(fit, embedding_of(fit), shares, rows)
    df = design.with_coefficient_error(df)
    error, margin, pvalue = noise.coefficient_errors(design, means, rows, df)
    estimate, error, margin = (
        lengths * each for each in (rows @ design.innovations(means), error, margin)
    )
    columns = error, estimate - margin, estimate + margin, pvalue, df[:, None]
    numbers = np.stack(np.broadcast_arrays(*columns), axis=-1)
    numbers[is_unknown | np.isnan(lengths[:, 0])] = np.nan
    return [
        Effect(label, name, float(estimate[j, k]), *numbers[j, k].tolist())
        for j, label in enumerate(steps)
        for k, name in enumerate(shown_names(fit.y.names, fit.y.dimension, "y"))
    ]


def _main_effects(design: Design, fixed: list[Predictor]) -> np.ndarray:
    """Flags for the regressors of the first ``fixed`` effect, and of the others by themselves."""
    flags = np.zeros(design.regressors.shape[1], bool)
    if fixed:
        others = [regressors_of(design, p) for p in design.schema.predictors if p not in fixed]
        flags = regressors_of(design, fixed[0]) | ~np.any([flags, *others], axis=0)
    return flags


def _unit_steps(design: Design) -> dict[str, np.ndarray]:
    """For each coefficient that can be read alone, the step in the regressors that it measures."""
    axes = np.eye(design.regressors.shape[1])
    if design.expansion is not None:
        return {label: unit * axes[j] for j, label, unit in design.expansion.coefficients()}
    steps: dict[str, np.ndarray] = {}
    names = distinct(design.schema.names)
    for predictor in design.schema.predictors:
        first, *others = predictor.columns
        # Compare each level with the first, unless x already omits a baseline level.
        if others and np.ptp(design.predictors[:, predictor.columns].sum(axis=1)) < 1e-6:
            steps |= {names[j]: axes[j] - axes[first] for j in others}
        else:
            steps |= {names[j]: axes[j] for j in predictor.columns}
    return steps


def _coefficient_weights(design: Design, steps: np.ndarray) -> np.ndarray:
    """The change in the fit's weights over each step, which is NaN if that is not estimable."""
    centre, spreads = design.regressors.mean(axis=0), design.regressors.std(axis=0)
    # Stretch each step to the regressors' spread, so that rounding and tolerances cannot hide it.
    stretch = (spreads * (steps != 0)).max(axis=1) / abs(steps).max(axis=1)
    stretch = np.where(stretch > 0, stretch, np.nan)[:, None]
    rows = design.weights_at_columns(design.whitened(np.vstack([centre, centre + stretch * steps])))
    return (rows[1:] - rows[0]) / stretch
