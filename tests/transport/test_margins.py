import jax
import numpy as np
from scipy import stats

from cwb.transport.gaussian import linear_maps
from cwb.transport.grid import quantile_start

AXIS, BLUR = np.linspace(0, 60, 1201), 0.05


def start(densities, weights, maps, z):
    mass = densities / densities.sum(axis=1, keepdims=True)

    @jax.jit
    def potentials(mass, weights, maps):
        return quantile_start.potentials(
            quantile_start.centred_quantiles(mass, (AXIS,)), weights, maps, BLUR, [z]
        )

    return np.asarray(potentials(mass, weights, maps[:, None, None]))


def test_it_matches_the_quantiles_of_skewed_responses():
    laws, weights = [stats.gamma(3, 5), stats.norm(30, 1.5)], np.array([1.3, -0.3])
    levels = (np.arange(4000) + 0.5) / 4000
    quantiles = np.array([law.ppf(levels) - law.mean() for law in laws])
    points = weights @ quantiles
    maps = quantiles @ points / (points @ points)
    z = np.linspace(-2, 5, 71)
    found = start(np.array([law.pdf(AXIS) for law in laws]), weights, maps, z)
    middles = (z[1:] + z[:-1]) / 2
    images = middles - BLUR**2 * np.diff(found) / np.diff(z)
    expected = np.array([np.interp(middles, points, each) for each in quantiles])
    np.testing.assert_allclose(images, expected, atol=0.03)
    assert abs(maps[:, None] * middles - expected).max() > 0.5


def test_a_fold_keeps_the_gaussian_start():
    densities = np.array([stats.gamma(3, 5).pdf(AXIS), stats.norm(30, 4).pdf(AXIS)])
    maps, z = np.array([2.0, 3.0]), np.linspace(-1, 1, 21)
    found = start(densities, np.array([3.0, -2.0]), maps, z)
    np.testing.assert_allclose(
        found, linear_maps.potentials(maps[:, None, None], BLUR, [z]), atol=0.01
    )
