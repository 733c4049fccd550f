"""Other libraries' barycenters at their best correct settings, in float64."""

from collections.abc import Callable

import jax
import numpy as np

import cwb

# Takes a row of weights and a stopping threshold; returns the masses.
Peer = Callable[[np.ndarray, float], np.ndarray]


def ott_jax(y: cwb.Densities, blur: float) -> Peer:
    """``FixedBarycenter`` on a ``Grid`` in scaling mode, from its default start, under jit."""
    from ott.geometry.grid import Grid
    from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
    from ott.solvers.linear.discrete_barycenter import FixedBarycenter

    masses = _masses(y).reshape(len(y), -1)

    @jax.jit
    def solve(masses: jax.Array, weights: jax.Array, threshold: float) -> jax.Array:
        geometry = Grid(x=[jax.numpy.asarray(x) for x in y.grid.axes], epsilon=2 * blur**2)
        solver = FixedBarycenter(threshold=threshold, lse_mode=False, inner_iterations=5)
        return solver(FixedBarycenterProblem(geometry, masses, weights)).histogram

    return lambda weights, stop: np.asarray(solve(masses, weights, stop)).reshape(y.grid.shape)


def pot(y: cwb.Densities, blur: float) -> Peer:
    """``convolutional_barycenter2d``, whose default ``stabThr`` is wrong with negative weights."""
    from ot.bregman import convolutional_barycenter2d

    masses = _masses(y)
    return lambda weights, stop: convolutional_barycenter2d(
        masses, 2 * blur**2, weights, stopThr=stop, stabThr=1e-300, numItermax=500, warn=False
    )


def loosest_threshold(peer: Peer, rows: np.ndarray, exact: np.ndarray, start: float) -> float:
    """Halve the threshold until every row is within 1e-3 in L1; NaN if that never happens."""
    threshold = start
    for index in np.argsort(-np.abs(rows).sum(axis=1)):
        while not np.abs(peer(rows[index], threshold) - exact[index]).sum() <= 1e-3:
            threshold /= 2
            if threshold < 1e-4 * start:
                return float("nan")
    return threshold


def _masses(y: cwb.Densities) -> np.ndarray:
    # Scaling mode divides by what it has smoothed, so exact zeros would give it NaN.
    masses = np.asarray(y.mass, np.float64) + 1e-100
    return masses / masses.sum(axis=(1, 2), keepdims=True)
