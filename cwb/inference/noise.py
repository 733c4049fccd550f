"""What a fit's residuals say of how persistent its noise is."""

import jax
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, namespace
from cwb.inference.geometry import embedding_of
from cwb.inference.serial import SerialNoise, components
from cwb.inference.sizes import mean_deviations
from cwb.models.design import Design
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit, design_of


def serial_noise(
    design: Design,
    errors: Float[Array, "n size"],
    shifts: Float[AnyArray, "d size"],
    key: jax.Array,
) -> tuple[SerialNoise, Float[AnyArray, " n"], Float[Array, "c size"]]:
    """The noise of the weighted residuals, what undoes the weights, and each component's vector."""
    precision = or_ones(design.precision, len(errors))
    roots, deviations = root_of(precision)[:, None], root_of(design.variances)

    def weighted(residuals: AnyArray) -> AnyArray:
        return namespace(roots, residuals).where(roots == 0, 0, roots * as_numbers(residuals, "y"))

    def residual(rows: jax.Array) -> jax.Array:
        return weighted(design.residuals(deviations[:, None] * rows)[0])

    scores, loadings = components(weighted(errors), shifts)
    return SerialNoise.of(scores, residual, key), deviations, loadings


def is_in_time_order(design: Design) -> bool:
    """Whether concrete responses follow one predictor, or a year and then the other predictors."""
    x = design.predictors
    steps = np.diff(x, axis=0)
    if (steps > 0).all(axis=0).any() or (steps < 0).all(axis=0).any():
        return True
    values = x + np.reshape(design.origin, -1)
    is_year = (values == values.round()) & (values > 1000) & (values < 3000)
    return bool((is_year.all(axis=0) & (steps >= 0).all(axis=0) & steps.any(axis=0)).any())


def residual_autocorrelations(fit: Fit) -> tuple[float, np.ndarray]:
    """At lag 1: that of a concrete fit's embedded residuals, and that of each variable's mean."""
    design, means = design_of(fit), mean_deviations(fit.y)
    roots = root_of(or_ones(design.precision, len(fit.y)))[:, None]
    found = []
    for rows in (embedding_of(fit).vectors, means):
        errors = np.nan_to_num(np.asarray(design.residuals(rows)[0], np.float64)) * roots
        # What rounding leaves of a perfect fit may well have a trend.
        rounding = (64 * np.finfo(jax.dtypes.result_type(float)).eps) ** 2 * np.sum(
            np.asarray(rows, np.float64) ** 2, 0
        )
        found.append(((errors[1:] * errors[:-1]).sum(axis=0), (errors**2).sum(axis=0) + rounding))
    (lagged, squares), (of_means, their_squares) = found
    return float(lagged.sum() / squares.sum()), of_means / np.maximum(their_squares, 1e-300)
