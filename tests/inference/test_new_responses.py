"""One new observation, and one new response."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cwb

LEVELS = (np.arange(200) + 0.5) / 200
ARM = np.arange(400) % 2
# Normal quantiles, so that each arm's shifts have just this spread.
SHIFTS = 5 * ARM + np.where(ARM, 3, 1) * np.repeat(stats.norm.ppf(LEVELS), 2)


@pytest.fixture(scope="module")
def fit():
    return cwb.fit(ARM, cwb.Quantiles(SHIFTS[:, None] + 2 * stats.norm.ppf(LEVELS)))


def test_the_variances_within_and_between_groups_add(fit):
    found = cwb.predictive(fit, [0, 1])
    expected = stats.norm.ppf(LEVELS, [[0], [5]], np.sqrt([[4 + 1], [4 + 9]]))
    assert found.converged.all()
    assert_allclose(found.value.values[:, 5:-5], expected[:, 5:-5], atol=0.25)


def test_a_new_responses_interval_is_that_of_its_own_arm(fit, key):
    found = cwb.bootstrap(fit, [0, 1], key, new_response=True, resamples=3999)
    assert_allclose((found.high - found.low)[:, 0], 2 * 1.96 * np.array([1, 3]), rtol=0.12)


def test_gaussians_get_the_pools_moments():
    means = np.random.default_rng(0).multivariate_normal([0, 0], [[2, 1], [1, 1]], 400)
    y = cwb.Gaussians(means, np.broadcast_to(np.diag([1.0, 3.0]), (400, 2, 2)))
    found = cwb.predictive(cwb.fit(ARM, y), 0.5).value
    assert_allclose(found.covariance(), np.cov(means.T) + np.diag([1, 3]), atol=0.06)


def test_atoms_and_bounds_survive_and_empty_windows_are_flagged(data):
    y = cwb.Quantiles(np.maximum(np.asarray(data.y.values), 0), lower=0)
    with pytest.warns(cwb.ConvergenceWarning, match="item 1 has degenerate weights"):
        found = cwb.predictive(cwb.fit(data.t, y, cwb.Local(1.5, "epan")), [0.0, 30.0])
    assert found.converged.tolist() == [True, False]
    assert found.value.values[0].min() == 0 and (np.diff(found.value.values[0]) >= 0).all()


def test_densities_agree_with_gaussians():
    means = np.random.default_rng(0).normal(0, 0.7, (24, 2))
    y = cwb.Gaussians(means, np.broadcast_to([[1, 0.5], [0.5, 1]], (24, 2, 2)))
    on_grid = y.to_densities(cwb.Grid([(-6, 6)] * 2, (32, 32)))
    exact, found = (cwb.predictive(cwb.fit(ARM[:24], each), 0).value for each in (y, on_grid))
    assert_allclose(found.covariance(), exact.covariance(), atol=0.06)


def test_a_density_keeps_its_own_edges():
    grid, shifts = cwb.Grid([(0, 99)], 100), np.arange(24)
    boxes = [abs(abs(grid.axes[0] - 30 - shift) - 10) <= 5 for shift in shifts]
    found = cwb.predictive(cwb.fit(shifts, cwb.Densities(boxes, grid)), 30).value
    assert abs(found.mass - np.roll(boxes[0], 30) / 22).sum() < 0.03


def test_a_density_is_moved_onto_a_wider_and_finer_grid():
    y = cwb.Gaussians(np.c_[:12], np.linspace(1, 2, 12)[:, None, None] ** 2)
    fit = cwb.fit(range(12), y.to_densities(cwb.Grid([(-6, 22)], 100)))
    wider = cwb.Grid([(0, 44)], 400)
    wanted = cwb.Gaussians([22], [[9]]).to_densities(wider)
    assert abs(cwb.predictive(fit, 22, grid=wider).value.mass - wanted.mass).sum() < 0.06


def test_a_new_densitys_interval_for_a_probability(key):
    means = np.random.default_rng(0).normal(0, 0.5, (200, 1))
    y = cwb.Gaussians(means, np.ones((200, 1, 1))).to_densities(cwb.Grid([(-7, 7)], 100))
    fit = cwb.fit(ARM[:200], y)
    found = cwb.bootstrap(fit, 0.5, key, lambda y: y.probability((0, None)), new_response=True)
    wanted = stats.norm.cdf(np.quantile(means, [0.025, 0.975]))
    assert_allclose([found.low, found.high], wanted, atol=0.03)


@pytest.mark.parametrize("slope", [0.02, 0.3])
def test_counts_follow_their_trend(slope):
    rates = 5 + slope * np.arange(30)
    y = cwb.Quantiles(stats.poisson.ppf(LEVELS, rates[:, None]))
    found = cwb.predictive(cwb.fit(np.arange(30), y), 45).value
    assert found.mean()[0] == pytest.approx(5 + slope * 45, abs=0.05)
