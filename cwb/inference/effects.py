"""The coefficients of least squares on the responses' means, with their standard errors."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from cwb.inference.geometry import embedding_of
from cwb.inference.noise import leverage_and_freedom, serial_noise
from cwb.inference.resampling import serial_draws, student_scales
from cwb.inference.sizes import mean_deviations
from cwb.models.design import Design
from cwb.models.precision import or_ones
from cwb.models.whitening import LEAST_SPREAD
from cwb.phrases import shown_names
from cwb.regression import Fit

LEVEL = 0.95
_DRAWS = 3999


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


def mean_effects(fit: Fit, key: jax.Array, serial: bool) -> list[Effect]:
    """A row for each readable term and variable of a concrete fit; none but for least squares."""
    design = fit.design
    if not design.is_least_squares:
        return []
    labels, rows = _coefficient_weights(design)
    if not labels:
        return []
    means = mean_deviations(fit.y)
    errors, kept = design.residuals(means)
    # Their squares could leave float32's range.
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    units = rows / lengths
    found = leverage_and_freedom(fit, embedding_of(fit).vectors, units, kept)
    factors, freedom, blind = map(np.asarray, found)
    estimate = rows @ means
    if serial:
        noise, unweighted, _ = serial_noise(design, errors, np.eye(means.shape[1]), key)
        draws = np.asarray(serial_draws(key, units * unweighted, noise, _DRAWS))
        draws = abs(draws[..., : means.shape[1]]) * lengths
        # The draws have long tails, so the error is the half-width that holds 68% of them.
        error = np.quantile(draws, 2 * ndtr(1) - 1, axis=0)
        draws *= np.stack([student_scales(each, _DRAWS) for each in freedom], axis=1)[..., None]
        reach = np.quantile(draws, LEVEL, axis=0)
        pvalue = (1 + (draws >= abs(estimate)).sum(axis=0)) / (1 + _DRAWS)
    else:
        error = np.sqrt((rows * factors) ** 2 @ np.asarray(errors, np.float64) ** 2)
        reach = error * stdtrit(freedom, (1 + LEVEL) / 2)[:, None]
        with np.errstate(all="ignore"):
            pvalue = 2 * stdtr(freedom[:, None], -abs(estimate) / error)
    columns = error, estimate - reach, estimate + reach, pvalue, freedom[:, None]
    numbers = np.stack(np.broadcast_arrays(*columns), axis=-1)
    numbers[blind | np.isnan(lengths[:, 0])] = np.nan
    return [
        Effect(label, name, float(estimate[j, k]), *numbers[j, k].tolist())
        for j, label in enumerate(labels)
        for k, name in enumerate(shown_names(fit.y.names, fit.y.dimension, "y"))
    ]


def _coefficient_weights(design: Design) -> tuple[list[str], np.ndarray]:
    """Each readable coefficient's label and weights, which are NaN if others can stand for it."""
    columns, readings = _readable(design)
    if not readings:
        return [], columns[:0]
    roots = np.sqrt(or_ones(design.precision, len(columns)))[:, None]
    columns = roots * (columns - np.average(columns, axis=0, weights=roots[:, 0] ** 2))
    lengths = np.linalg.norm(columns, axis=0)
    lengths[lengths == 0] = 1
    left, spreads, right = np.linalg.svd(columns / lengths, full_matrices=False)
    # The fit has already judged which thin directions are rounding.
    count = min(int(np.any(design.columns(), axis=0).sum()), int((spreads > LEAST_SPREAD).sum()))
    left, spreads, right = left[:, :count], spreads[:count], right[:count]
    rows = (right.T / spreads) @ (roots * left).T / lengths[:, None]
    rows[(right**2).sum(axis=0) < 1 - 1e-6] = np.nan
    places, labels, factors = zip(*readings, strict=True)
    return list(labels), rows[list(places)] * np.array(factors)[:, None]


def _readable(design: Design) -> tuple[np.ndarray, list[tuple[int, str, float]]]:
    """The regressors, and for those that can be read alone their place, label and unit."""
    if design.expansion is not None:
        return design.regressors, design.expansion.coefficients()
    names = design.schema.names
    # A category's levels are read against its first.
    chosen = [
        j
        for own in (list(each.columns) for each in design.schema.predictors)
        for j in own[_is_whole(design, own) :]
    ]
    return design.predictors[:, chosen], [(k, names[j], 1.0) for k, j in enumerate(chosen)]


def _is_whole(design: Design, indicators: list[int]) -> bool:
    return len(indicators) > 1 and bool(np.ptp(design.predictors[:, indicators].sum(axis=1)) < 1e-6)
