"""Samples to test on, and measures of them that use nothing of cwb's."""

import numpy as np
import ot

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
    costs = ot.dist(np.asarray(a, float), np.asarray(b, float))
    return ot.emd2(list(masses_a), list(masses_b), costs, numItermax=10**8)


def objective(points, responses, weights):
    return sum(weight * exact(points, y) for y, weight in zip(responses, weights, strict=True))
