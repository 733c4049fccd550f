"""Each POT row of docs/migrating.md, and each difference that the page states."""

import numpy as np
import ot
import pytest
from ott.geometry.geometry import Geometry

import cwb
from tests import reference

GRID = cwb.Grid([(0, 1), (0, 1)], (24, 20))
POINTS = reference.points(GRID).reshape(-1, 2)
M = ot.dist(POINTS, POINTS)
IMAGES = np.array(
    [
        reference.bell(GRID, [0.38, 0.42], [[0.010, 0.003], [0.003, 0.012]]),
        reference.bell(GRID, [0.62, 0.55], [[0.014, -0.004], [-0.004, 0.009]]),
    ]
)
HISTOGRAMS = IMAGES.reshape(2, -1)
Y = cwb.Densities(IMAGES, GRID)
BLUR = 0.08
REG = 2 * BLUR**2
EQUAL, UNEQUAL = np.array([0.5, 0.5]), np.array([0.8, 0.2])

MEANS = np.array([[0.0, 1.0], [2.0, -1.0], [1.0, 3.0]])
COVARIANCES = np.array([[[2, 0.5], [0.5, 1]], [[1, -0.3], [-0.3, 3]], [[4, 1.5], [1.5, 2]]])
GAUSSIANS = cwb.Gaussians(MEANS, COVARIANCES)


def gap(result, theirs):
    """The L1 distance between two barycenters."""
    assert result.converged
    return np.abs(np.ravel(result.value.mass) - theirs.ravel()).sum()


def entropic(weights):
    return cwb.barycenter(Y, weights, cwb.Sinkhorn(BLUR))


def pots(weights, method="sinkhorn"):
    return ot.bregman.barycenter(HISTOGRAMS.T, M, REG, weights, method, stopThr=1e-6)


def test_the_convolutional_barycenter_agrees():
    theirs = ot.bregman.convolutional_barycenter2d(IMAGES, REG, UNEQUAL, stopThr=1e-6)
    assert gap(entropic(UNEQUAL), theirs) < 1e-3


def test_pots_default_barycenter_agrees_only_at_equal_weights():
    assert gap(entropic(EQUAL), pots(EQUAL)) < 1e-3
    assert gap(entropic(UNEQUAL), pots(UNEQUAL, "sinkhorn_log")) < 1e-3
    assert gap(entropic(UNEQUAL), pots(UNEQUAL)) > 0.1


def test_it_is_pots_default_that_misses_the_minimum():
    def objective(centre):
        centre = np.ravel(centre).astype(float)
        plans = [ot.sinkhorn(each, centre / centre.sum(), M, REG) for each in HISTOGRAMS]
        return UNEQUAL @ [(plan * (M + REG * np.log(plan + 1e-300))).sum() for plan in plans]

    assert objective(entropic(UNEQUAL).value.mass) < objective(pots(UNEQUAL)) - 1e-3


def test_a_cost_matrix_agrees():
    solver = cwb.Sinkhorn(geometry=Geometry(M, epsilon=REG))
    assert gap(cwb.barycenter(Y, UNEQUAL, solver), pots(UNEQUAL, "sinkhorn_log")) < 1e-3


def test_the_debiased_barycenter_is_near_sharps():
    theirs = ot.bregman.convolutional_barycenter2d_debiased(IMAGES, REG, UNEQUAL, stopThr=1e-6)
    assert gap(cwb.barycenter(Y, UNEQUAL), theirs) < 0.02


def test_sinkhorn2_is_the_entropic_cost():
    ours = cwb.entropic_cost(Y[0], Y[1], blur=BLUR).value
    assert ours == pytest.approx(ot.sinkhorn2(*HISTOGRAMS, M, REG), rel=1e-3)


def test_emd2_moves_atoms_and_we_move_cells():
    masses, line = np.array([[1, 0], [0.5, 0.5]]), cwb.Grid([(0, 1)], (2,))
    assert ot.emd2(*masses, np.array([[0.0, 1], [1, 0]])) == pytest.approx(1 / 2)
    assert cwb.squared_distance(*cwb.Densities(masses, line)).value == pytest.approx(1 / 3)


def test_emd2_exceeds_the_divergence_by_a_share_of_a_cell():
    excess = ot.emd2(*HISTOGRAMS, M) - cwb.squared_distance(Y[0], Y[1]).value
    assert 0 < excess < np.square(GRID.spacing).sum() / 4


def test_the_distance_between_samples_agrees():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=30), rng.gamma(2, size=17)
    ours = cwb.squared_distance(cwb.Quantiles(np.sort(u)), cwb.Quantiles(np.sort(v)))
    assert ours.value == pytest.approx(ot.wasserstein_1d(u, v, p=2), rel=1e-5)


def test_the_gaussian_barycenter_agrees():
    weights = np.array([0.5, 0.3, 0.2])
    mean, covariance = ot.gaussian.bures_wasserstein_barycenter(MEANS, COVARIANCES, weights)
    ours = cwb.barycenter(GAUSSIANS, weights).value
    np.testing.assert_allclose(ours.means, mean, atol=1e-5)
    np.testing.assert_allclose(ours.covariances, covariance, atol=1e-4)


def test_pot_compares_all_pairs_of_gaussians_and_we_compare_in_step():
    order = [1, 2, 0]
    batches = MEANS, MEANS[order], COVARIANCES, COVARIANCES[order]
    a, b = GAUSSIANS, GAUSSIANS[np.array(order)]
    paired = ot.gaussian.bures_wasserstein_distance(*batches, paired=True)
    np.testing.assert_allclose(cwb.squared_distance(a, b).value, paired**2, rtol=1e-5)
    every = ot.gaussian.bures_wasserstein_distance(*batches)
    assert every.shape == (3, 3)
    np.testing.assert_allclose(cwb.squared_distance(a[:, None], b).value, every**2, atol=1e-4)


def test_the_gaussian_map_agrees():
    theirs = ot.gaussian.bures_wasserstein_mapping(*MEANS[:2], *COVARIANCES[:2])
    for ours, expected in zip(cwb.transport_map(*GAUSSIANS[:2]).value, theirs, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-5)
