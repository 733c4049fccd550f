import numpy as np
import pytest

import cwb
from tests import reference

GRID = cwb.Grid([(0, 95), (0, 95)], (96, 96))
MEANS = np.array([[44, 46], [50, 48], [47, 50]])
COVARIANCES = np.array([[[70, 25], [25, 55]], [[45, -12], [-12, 60]], [[60, 5], [5, 36]]])
WEIGHTS = np.array([[0.5, 0.3, 0.2], [1.1, 0.2, -0.3], [-0.4, 0.9, 0.5]])


@pytest.mark.parametrize(("solver", "bound"), [(None, 0.02), (cwb.Linear(), 0.03)])
def test_gaussians_that_do_not_commute(solver, bound):
    y = cwb.Gaussians(MEANS, COVARIANCES).to_densities(GRID)
    result = cwb.barycenter(y, WEIGHTS, solver)
    assert result.converged.all()
    for value, weights in zip(result.value, WEIGHTS, strict=True):
        mean, covariance = weights @ MEANS, reference.bures_barycenter(COVARIANCES, weights)
        assert np.linalg.eigvalsh(covariance).min() >= 25
        assert reference.l1(value, reference.bell(GRID, mean, covariance)) < bound
        miss = ((value.mean() - mean) ** 2).sum()
        miss += reference.bures_squared(value.covariance(), covariance)
        assert miss < (1e-4 if solver is None else 3e-4) * np.trace(covariance)


def test_translates_and_dilations_of_two_modes():
    def shape(shift, size):
        modes = [(0.6, [-10, -5], [[30, 0], [0, 30]]), (0.4, [12, 8], [[36, 9], [9, 30]])]
        return sum(
            share * reference.bell(GRID, shift + size * np.array(mean), size**2 * np.array(spread))
            for share, mean, spread in modes
        )

    sizes = np.array([1.0, 1.25, 1.1])
    y = cwb.Densities([shape(*pair) for pair in zip(MEANS, sizes, strict=True)], GRID)
    expected = [shape(weights @ MEANS, weights @ sizes) for weights in WEIGHTS]
    assert reference.l1(cwb.barycenter(y, WEIGHTS).value, expected).max() < 0.03


@pytest.mark.parametrize("width", [1.5, 2, 3, 4.9])
def test_narrow_features_widen_by_under_a_fifth_of_a_cell(width):
    grid = cwb.Grid([(0, 99)], (100,))
    y = cwb.Gaussians([[40], [52.3]], np.full((2, 1, 1), width**2)).to_densities(grid)
    widths = cwb.barycenter(y, [[0.5, 0.5], [-0.5, 1.5]]).value.covariance() ** 0.5
    np.testing.assert_allclose(widths, width, atol=0.2)
