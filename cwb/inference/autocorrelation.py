"""The autocorrelation of a concrete fit's residuals, and what a user should be told of it."""

import numpy as np

from cwb.arrays import AnyArray
from cwb.inference.records import epsilon
from cwb.inference.sizes import means_and_variances
from cwb.models.precision import or_ones, root_of
from cwb.phrases import shown_names
from cwb.regression import Fit


def autocorrelation(fit: Fit, vectors: AnyArray) -> float:
    """The lag-1 autocorrelation of the residuals of the embedded responses."""
    residuals = _unit_residuals(fit, vectors, axis=None)
    return float(_lagged(residuals).sum())


def serial_advice(fit: Fit, overall: float) -> str | None:
    """Advice to use serial=True, if an autocorrelation is over about two standard errors."""
    names = [f" for mean {name}" for name in shown_names(fit.y.names, fit.y.dimension, "y")]
    of_means, n = _lagged(_unit_residuals(fit, means_and_variances(fit.y)[0], axis=0)), len(fit.y)
    correlations = {"": overall} | dict(zip(names, of_means, strict=True))
    subject = max(correlations, key=lambda name: round(correlations[name], 1))
    if correlations[subject] < (2 * n**0.5 - 2) / n:
        return None
    return (
        f"Neighbouring residuals have a correlation of {correlations[subject]:.2f}{subject}. If "
        "the order is time, p-values are too small and intervals too short; use serial=True "
        "(--serial). The model may also be missing a curve or a season."
    )


def order_note(fit: Fit) -> str | None:
    """A note if residuals correlate more at a longer lag, or along a predictor, than at lag 1."""
    residuals, n = _unit_residuals(fit, means_and_variances(fit.y)[0], axis=0), len(fit.y)
    others = {f"{lag} rows apart": _lagged(residuals, lag) for lag in range(2, min(n // 4, 60))}
    for name, column in zip(fit.schema.names, fit.design.predictors.T, strict=True):
        others[f"neighbours in {name}"] = _lagged(residuals[np.argsort(column, kind="stable")])
    adjacent = np.maximum(_lagged(residuals), 0)
    where = max(others, key=lambda name: (others[name] - adjacent).max())
    axis = (others[where] - adjacent).argmax()
    if others[where][axis] - adjacent[axis] < max(3 / n**0.5, 0.1):
        return None
    return (
        f"Residuals that are {where} have a correlation of {others[where][axis]:.2f}, and those of "
        "adjacent rows less, but serial=True allows only for the latter. Sort the responses by "
        "series and then by time, and put any season in the model."
    )


def _unit_residuals(fit: Fit, values: AnyArray, axis: int | None) -> np.ndarray:
    """The weighted residuals of ``values``, scaled to a sum of squares of 1 along ``axis``."""
    roots = root_of(or_ones(fit.design.precision, len(values)))[:, None]
    residuals = roots * np.nan_to_num(np.asarray(fit.design.residuals(values)[0], float))
    # Add rounding error to the divisor, so that a perfect fit's residuals show no correlation.
    rounding = 64 * epsilon() * np.asarray(values, float)
    return residuals / np.sqrt((residuals**2 + rounding**2).sum(axis=axis) + 1e-300)


def _lagged(residuals: np.ndarray, lag: int = 1) -> np.ndarray:
    return (residuals[lag:] * residuals[:-lag]).sum(axis=0)
