"""Samples to test on, and measures of them that use nothing of cwb's."""

import numpy as np
import ot
from scipy.spatial.distance import cdist

from experiments.samples.methods import sliced_error

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def skewed(places=(0, 0.5, 1), size=64, seed=0):
    """Turned Gamma clouds that move and stretch. Most tests share this shape, to compile once."""
    rng = np.random.default_rng(seed)
    return np.array(
        [(rng.gamma(2, size=(size, 2)) * [1 + x, 1 - x / 4]) @ TURN + x for x in places]
    )


def sliced(a, b):
    return sliced_error(np.asarray(a, float), np.asarray(b, float), np.random.default_rng(0))


def exact(a, b, masses_a=(), masses_b=()):
    costs = cdist(np.asarray(a, float), np.asarray(b, float), "sqeuclidean")
    return ot.emd2(list(masses_a), list(masses_b), costs, numItermax=10**8)


def objective(points, responses, weights):
    return sum(weight * exact(points, y) for y, weight in zip(responses, weights, strict=True))


def convex_maps(dimension, weights, rng, strength=0.3):
    """Gradients of convex functions whose weighted sum is the identity, for standardised points.

    Each adds to the identity some ridges, tanh(u·z + c) u, and a stretch, so none is a product.
    """
    weights, ridges = np.asarray(weights, float), 2 * dimension
    normals = rng.normal(size=(ridges, dimension))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets, gains = rng.normal(size=ridges) / 2, rng.normal(size=(len(weights), 2, ridges))
    gains -= np.tensordot(weights, gains, 1)
    # The Hessians stay above 1 - 2 × strength.
    worst = max(np.linalg.norm(normals.T * g @ normals, 2) for g in abs(gains).sum(axis=1))
    gains *= 2 * strength / worst

    def gradient(gain):
        return lambda z: (
            z + (gain[0] * np.tanh(z @ normals.T + offsets) + gain[1] * (z @ normals.T)) @ normals
        )

    return [gradient(gain) for gain in gains]
