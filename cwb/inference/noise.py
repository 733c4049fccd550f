"""What a fit's residuals say of its noise: how well it is known, and how persistent it is."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cwb.arrays import AnyArray, as_numbers, namespace
from cwb.inference.geometry import embedding_of
from cwb.inference.resampling import residual_weights
from cwb.inference.serial import SerialNoise, components
from cwb.inference.sizes import mean_deviations, size_variances
from cwb.models.design import Design
from cwb.models.least_squares import basis
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit

# Below this, Student's interval for one dominant residual is far wider than it need be.
_LEAST_BY_SIZE = 4


def leverage_and_freedom(
    fit: Fit, vectors: Float[Array, "n size"], rows: Float[AnyArray, "k n"], kept: AnyArray
) -> tuple[Array, Array, Array]:
    """`residual_weights` for a fit, with less freedom where a few small groups make the noise."""
    design = fit.design
    factors, freedom, blind = residual_weights(rows, kept, design.variances)
    if fit.weights is None and fit.sizes is not None:
        variances = size_variances(vectors, basis(design.columns()), fit.sizes)
        by_size = residual_weights(rows, kept, variances)[1]
        freedom = jnp.minimum(freedom, jnp.maximum(by_size, _LEAST_BY_SIZE))
    return factors, freedom, blind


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
    design, means = fit.design, mean_deviations(fit.y)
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


def order_note(fit: Fit) -> str | None:
    """A sentence if a concrete fit's means persist along something other than the rows' order."""
    design, n = fit.design, len(fit.y)
    roots = root_of(or_ones(design.precision, n))[:, None]
    errors = np.nan_to_num(np.asarray(design.residuals(mean_deviations(fit.y))[0], float)) * roots
    # What rounding leaves of a perfect fit may well have a pattern.
    rounding = 1e-10 * (mean_deviations(fit.y) ** 2).sum(axis=0) + 1e-300

    def correlation(rows: np.ndarray, lag: int = 1) -> np.ndarray:
        return (rows[lag:] * rows[:-lag]).sum(axis=0) / ((rows**2).sum(axis=0) + rounding)

    others = {f"{lag} rows apart": correlation(errors, lag) for lag in range(2, min(n // 4, 60))}
    for name, column in zip(design.schema.names, design.predictors.T, strict=True):
        others[f"neighbours in {name}"] = correlation(errors[np.argsort(column, kind="stable")])
    own = np.maximum(correlation(errors), 0)
    where = max(others, key=lambda name: (others[name] - own).max())
    axis = (others[where] - own).argmax()
    if others[where][axis] - own[axis] < max(3 / n**0.5, 0.1):
        return None
    return (
        f"Residuals that are {where} have a correlation of {others[where][axis]:.2f}, and those of "
        "adjacent rows less, but serial=True allows only for the latter. Sort the responses by "
        "series and then by time, and put any season in the model."
    )
