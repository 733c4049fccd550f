"""Whether residuals are autocorrelated, and what a user should be told of it."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from cwb.arrays import AnyArray, as_numbers, epsilon, namespace
from cwb.inference.sizes import affine_directions, means_and_variances
from cwb.models.least_squares import residualise, weighted_basis
from cwb.models.panel import time_order
from cwb.models.precision import or_ones, root_of
from cwb.regression import Fit
from cwb.spaces.embedding import Embedding

# The chance that independent noise is taken for serial, which costs some power. It is higher for
# a free curve or a change point, which would take any serial noise that is missed for an effect.
_FALSE_ALARM, _FALSE_ALARM_OF_TERMS = 0.1, 0.05
_PROBES = 64


@jax.default_matmul_precision("highest")
def shows_autocorrelation(
    vectors: Float[AnyArray, "n size"],
    shifts: Float[AnyArray, "d size"],
    residuals: Callable[[AnyArray], AnyArray],
    scales: AnyArray = 1.0,
    false_alarm: float = _FALSE_ALARM,
) -> AnyArray:
    """Whether neighbouring ``residuals`` correlate more than those of independent noise.

    They are judged as a whole and in each variable's mean, which often persists alone. The noise
    has these ``scales``.
    """
    xp, (n, size), count = namespace(vectors, shifts, scales), vectors.shape, len(shifts)
    vectors = vectors / abs(vectors).max()
    probes = scales * np.random.default_rng(n).normal(size=(n, _PROBES))
    series = residuals(xp.hstack([vectors, vectors @ shifts.T, probes]))
    # Rounding is added, so that the residuals of a perfect fit show nothing.
    lagged, squares = _lagged(series), (series**2).sum(axis=0) + n * (64 * epsilon()) ** 2
    parts = slice(size), *range(size, size + count), slice(size + count, None)
    *observed, expected = (lagged[part].sum() / squares[part].sum() for part in parts)
    return namespace(lagged).stack(observed).max() > expected - ndtri(false_alarm / count) / n**0.5


def fit_shows_autocorrelation(fit: Fit, embedding: Embedding, order: AnyArray) -> AnyArray:
    """`shows_autocorrelation` of a fit's weighted residuals, taken in this ``order``."""
    design, n = fit.design, len(fit.y)
    precision = or_ones(design.precision, n)

    def residuals(values: AnyArray) -> AnyArray:
        xp, roots = namespace(values, order, design), root_of(precision)[:, None]
        if design.is_least_squares or fit.search is None:
            return xp.nan_to_num(roots * design.residuals(values)[0])[order]
        # A bandwidth that was searched for fits serial noise as signal. Slow waves do not.
        waves = np.cos(
            np.pi * np.outer(np.arange(n) + 0.5, np.arange(1, min(max(n // 6, 6), 50))) / n
        )
        span = weighted_basis(waves, xp.asarray(precision)[order])
        return residualise(span, xp.asarray(roots * values)[order])

    vectors, scales = as_numbers(embedding.vectors, "y"), root_of(design.variances)[:, None]
    chance = _FALSE_ALARM_OF_TERMS if design.is_least_squares else _FALSE_ALARM
    return shows_autocorrelation(
        vectors, affine_directions(embedding)[0], residuals, scales, chance
    )


def autocorrelation(fit: Fit, vectors: AnyArray, is_sorted: bool) -> float:
    """The lag-1 autocorrelation of a concrete fit's residuals, by time unless it ``is_sorted``."""
    residuals = _unit_residuals(fit, vectors, axis=None)
    return float(_lagged(residuals if is_sorted else residuals[time_order(fit.design)[0]]).sum())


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


def _lagged(residuals: AnyArray, lag: int = 1) -> AnyArray:
    return (residuals[lag:] * residuals[:-lag]).sum(axis=0)
