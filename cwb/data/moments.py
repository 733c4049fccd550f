"""Moments of mass on a grid, in cells, and the least change that corrects them."""

import numpy as np
from scipy.special import logsumexp

_TOLERANCE = 1e-4
_NEWTON_STEPS = 25
# Past this divergence from the estimate, a match would invent a shape that the data lacks.
_MAX_DIVERGENCE = 0.25


def moments_on_grid(mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the cell index, under mass that sums to 1."""
    index = np.nonzero(mass)
    return _moments(np.stack(index, axis=1), mass[index])


def _moments(points: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = shares @ points
    centred = points - mean
    return mean, (centred.T * shares) @ centred


def match_moments(mass: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Restore moments that an edge, a mask or a kernel narrower than a cell has moved.

    The mass is multiplied by the exponential of a quadratic, the smallest such change in relative
    entropy. Where the grid cannot hold the covariance, the mean alone is matched.
    """
    index = np.nonzero(mass)
    shares = mass[index]
    deviation = np.sqrt(np.maximum(np.diag(covariance), 1e-6))
    standard = (np.stack(index, axis=1) - mean) / deviation
    correlation = covariance / np.outer(deviation, deviation)
    offset, held = _moments(standard, shares)
    if max(np.abs(offset).max(), np.abs(held - correlation).max()) <= _TOLERANCE:
        return mass

    rows, columns = np.triu_indices(mean.size)
    products = standard[:, rows] * standard[:, columns] - correlation[rows, columns]
    for features in (np.hstack([standard, products]), standard):
        tilted = _tilt(shares, features)
        if tilted is not None:
            matched = np.zeros_like(mass)
            matched[index] = tilted
            return matched
    return mass


def _tilt(shares: np.ndarray, features: np.ndarray) -> np.ndarray | None:
    """Reweigh so that every feature has mean 0, by Newton's method on the convex dual."""
    log_shares = np.log(shares)
    divergence = 0.0
    for _ in range(_NEWTON_STEPS):
        shares = np.exp(log_shares)
        gradient, hessian = _moments(features, shares)
        if np.abs(gradient).max() <= _TOLERANCE:
            return shares
        change = features @ np.linalg.lstsq(hessian, -gradient, rcond=1e-12)[0]
        for length in 0.5 ** np.arange(12):
            log_total = logsumexp(log_shares + length * change)
            if log_total < 0:
                break
        divergence -= log_total
        if log_total >= 0 or divergence > _MAX_DIVERGENCE:
            return None
        log_shares = log_shares + length * change - log_total
    return None
