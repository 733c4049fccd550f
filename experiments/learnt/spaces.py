"""The same normal distributions of two variables, in each of the four spaces."""

from typing import Any, Literal

import numpy as np

import cwb

Space = Literal["quantiles", "gaussians", "densities", "samples"]

_GRID, _POINTS = cwb.Grid([(-10, 10)] * 2, 41), 100


def normals(
    space: Space, means: np.ndarray, spreads: Any, correlations: Any, rng: np.random.Generator
) -> Any:
    """With these ``(n, 2)`` means and standard deviations. Quantiles are of the variables' mean."""
    spreads = np.broadcast_to(spreads, means.shape)
    correlations = np.broadcast_to(correlations, len(means))[:, None, None]
    covariances = np.where(np.eye(2), 1, correlations) * spreads[:, None] * spreads[..., None]
    if space == "quantiles":
        variances = covariances.mean(axis=(1, 2), keepdims=True)
        return cwb.Gaussians(means.mean(axis=1, keepdims=True), variances).to_quantiles(100)
    if space == "samples":
        draws = rng.normal(size=(len(means), _POINTS, 2))
        return cwb.Samples(means[:, None] + draws @ np.linalg.cholesky(covariances).mT)
    y = cwb.Gaussians(means, covariances)
    return y.to_densities(_GRID) if space == "densities" else y


def mean_error(fit: cwb.Fit, at: Any, observed: Any) -> float:
    """The mean squared distance from the predictions to held-out responses."""
    return float(np.mean(cwb.squared_distance(cwb.predict(fit, at).value, observed).value))
