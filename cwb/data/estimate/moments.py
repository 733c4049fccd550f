"""Moments of mass on a grid, in cells, and the least change that corrects them."""

import numpy as np

_TOLERANCE = 1e-4
_NEWTON_STEPS = 25
# The most relative entropy that matching may cost; more would invent a shape that the data lack.
_MAX_DIVERGENCE = 0.25
# The least variance, in cells², that a grid can hold when the mean is halfway between two points.
_LEAST_VARIANCE = 0.25
# The correction's strength at the grid's edge. It rises to 1 at half a standard deviation inside.
_DAMPING_AT_EDGE = 0.2


def moments_on_grid(mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the cell index, under mass that sums to 1."""
    index = np.nonzero(mass)
    points, shares = np.array(index, dtype=np.float64), mass[index]
    mean = points @ shares / shares.sum(dtype=np.float64)
    centred = points - mean[:, None]
    return mean, (centred * shares) @ centred.T


def match_moments(mass: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Restore moments that an edge, a mask or a kernel narrower than a cell has moved.

    The mass is multiplied by the exponential of a quadratic, the smallest such change in relative
    entropy. A quadratic is largest at the edges, so it is damped there to keep the density at a
    bound. Directions too narrow for the grid have only their mean matched.
    """
    variances, directions = np.linalg.eigh(covariance)
    # Whiten, so that one tolerance serves both across a thin ridge and along it.
    whiten = directions / np.sqrt(np.maximum(variances, 1e-6))
    grid_mean, grid_covariance = moments_on_grid(mass)
    excess = whiten.T @ (grid_covariance - covariance) @ whiten
    errors = np.append((grid_mean - mean) @ whiten, excess)
    if np.abs(errors).max() <= _TOLERANCE:
        return mass

    index = np.nonzero(mass)
    points = np.array(index, dtype=np.float64)
    inset = np.minimum(points, np.array(mass.shape)[:, None] - 1 - points)
    deviation = np.sqrt(np.diag(covariance))[:, None]
    depth = np.where(deviation > 0, 2 * inset / np.maximum(deviation, 1e-6), 1).min(axis=0)
    damping = np.interp(depth, [0, 1], [_DAMPING_AT_EDGE, 1])
    standard = whiten.T @ (points - mean[:, None])
    attempts = (tuple(np.flatnonzero(variances > least)) for least in (1e-6, _LEAST_VARIANCE))
    for matched in dict.fromkeys([*attempts, ()]):
        products = [
            standard[i] * standard[j] - (i == j) for i in matched for j in matched if i <= j
        ]
        tilted = _tilt(mass[index], np.array([np.ones_like(depth), *standard, *products]), damping)
        if tilted is not None:
            mass = np.zeros_like(mass)
            mass[index] = tilted / tilted.sum()
            break
    return mass


def _tilt(shares: np.ndarray, features: np.ndarray, damping: np.ndarray) -> np.ndarray | None:
    """Reweigh so that the first feature sums to 1 and the others to 0.

    This is Newton's method on the convex dual of the relative entropy, in which a cell's term is
    divided by its `damping`.
    """
    target = np.eye(len(features))[0]
    divergence = 0.0
    for _ in range(_NEWTON_STEPS):
        residual = target - features @ shares
        if np.abs(residual).max() <= _TOLERANCE:
            return shares
        hessian = (features * (shares * damping)) @ features.T
        step = np.linalg.lstsq(hessian, residual, rcond=1e-12)[0]
        change = damping * (step @ features)
        for length in 0.5 ** np.arange(12):
            # Cap the exponent to avoid overflow; a step that large is refused anyway.
            tilted = shares * np.exp(np.minimum(length * change, 200))
            gain = length * step[0] - ((tilted - shares) / damping).sum()
            if gain > 0:
                break
        divergence += gain
        if gain <= 0 or divergence > _MAX_DIVERGENCE:
            return None
        shares = tilted
    return None
