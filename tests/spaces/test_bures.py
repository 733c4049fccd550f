import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import cwb
from tests import reference


def random_covariances(count, size, seed=0):
    factors = np.random.default_rng(seed).normal(size=(count, size, size + 12))
    return factors @ factors.swapaxes(1, 2) / 12


@pytest.mark.parametrize("size", [2, 5, 18])
def test_signed_barycenters_and_distances_match_scipy(size):
    covariances, weights = random_covariances(3, size), [0.7, 0.5, -0.2]
    y = cwb.Gaussians(np.arange(3.0)[:, None] + np.zeros(size), covariances)
    result = cwb.barycenter(y, weights)
    assert result.converged and result.folded == 0
    np.testing.assert_allclose(result.value.means, 0.1, atol=1e-6)
    expected = reference.bures_barycenter(covariances, weights)
    np.testing.assert_allclose(result.value.covariances, expected, atol=1e-4)
    distance = size + reference.bures_squared(*covariances[:2])
    np.testing.assert_allclose(cwb.squared_distance(y[0], y[1]).value, distance, rtol=1e-5)


def test_extrapolation_shrinks_and_then_collapses():
    y = cwb.Gaussians([[0], [0]], [[[4]], [[1]]])
    with pytest.warns(cwb.ExtrapolationWarning):
        result = cwb.geodesic(y[0], y[1], [1.5, 3])
    np.testing.assert_allclose(result.value.covariances.ravel(), [0.25, 0], atol=1e-6)
    assert result.folded.tolist() == [0, 1] and result.converged.all()


@pytest.mark.filterwarnings("ignore::cwb.ExtrapolationWarning")
def test_a_partial_collapse_still_minimises_the_objective():
    covariances = np.array([[[4, 1], [1, 1]], [[1, -0.5], [-0.5, 2]], [[0.6, 0.2], [0.2, 3]]])
    weights = np.array([-1.8, 1.5, 1.3])

    def objective(covariance):
        crossed = np.linalg.eigvals(covariances @ covariance).real.clip(0) ** 0.5
        return np.trace(covariance) - 2 * weights @ crossed.sum(axis=1)

    line = minimize(lambda v: objective(np.outer(v, v)), [0.1, 1], method="Nelder-Mead", tol=1e-9).x
    result = cwb.barycenter(cwb.Gaussians(np.zeros((3, 2)), covariances), weights)
    assert result.converged and result.folded == 1
    np.testing.assert_allclose(result.value.covariances, np.outer(line, line), atol=5e-3)


def test_units_a_thousand_apart_keep_the_small_variance():
    units = np.outer([1, 1000], [1, 1000])
    covariances, weights = random_covariances(3, 2) * units, [0.7, 0.5, -0.2]
    result = cwb.barycenter(cwb.Gaussians(np.zeros((3, 2)), covariances), weights)
    # In the limit the wide axis is transported first, so Cholesky factors average.
    factor = np.tensordot(weights, np.linalg.cholesky(covariances[:, ::-1, ::-1]), 1)
    np.testing.assert_allclose(result.value.covariances, (factor @ factor.T)[::-1, ::-1], rtol=1e-3)


def test_point_masses_and_lines_have_distances():
    y = cwb.Gaussians(np.zeros((3, 2)), [np.zeros((2, 2)), np.diag([4, 0]), np.diag([0, 9])])
    expected = [[0, 4, 9], [4, 0, 13], [9, 13, 0]]
    np.testing.assert_allclose(cwb.squared_distance(y[:, None], y).value, expected, atol=1e-5)


def test_the_map_is_monotone_and_carries_one_to_the_other():
    y = cwb.Gaussians([[0, 1], [2, 5]], random_covariances(2, 2))
    matrix, offset = jax.tree.map(np.asarray, cwb.transport_map(y[0], y[1]).value)
    np.testing.assert_allclose(matrix @ y.covariances[0] @ matrix, y.covariances[1], atol=1e-5)
    np.testing.assert_allclose(matrix @ y.means[0] + offset, y.means[1], atol=1e-5)
    assert np.linalg.eigvalsh(matrix).min() > 0
