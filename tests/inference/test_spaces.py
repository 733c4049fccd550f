"""Gaussians and densities on the plane, whose correlation alone depends on the predictor."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cwb

X = np.linspace(0, 1, 12)
GRID = cwb.Grid([(-5, 5), (-5, 5)], (33, 33))


def correlation(y):
    covariance = y.covariance()
    return covariance[0, 1] / (covariance[0, 0] * covariance[1, 1]) ** 0.5


@pytest.fixture(scope="module")
def gaussians():
    rng = np.random.default_rng(0)
    rho = 0.8 * (X - 0.5) + 0.05 * rng.normal(size=12)
    covariances = 1.2 * (np.eye(2) + rho[:, None, None] * (1 - np.eye(2)))
    return cwb.Gaussians(0.08 * rng.normal(size=(12, 2)), covariances)


@pytest.fixture(scope="module")
def fits(gaussians):
    return cwb.fit(X, gaussians), cwb.fit(X, gaussians.to_densities(GRID), solver=cwb.Linear())


def test_r_squared_has_its_closed_form(gaussians, fits, hat):
    # These covariances commute, so the means and principal spreads are Euclidean coordinates.
    spreads = np.sqrt(1.2 + np.asarray(gaussians.covariances)[:, 0, 1, None] * [1, -1])
    vectors = np.c_[gaussians.means, spreads]
    expected = 1 - np.sum((vectors - hat(X) @ vectors) ** 2) / (12 * vectors.var(axis=0).sum())
    assert_allclose(cwb.r_squared(fits[0]).value, expected, atol=1e-4)
    assert_allclose(cwb.r_squared(fits[1], embedded=True).value, expected, atol=0.03)
    assert_allclose(cwb.r_squared(fits[1]).value, expected, atol=0.03)


def test_the_joint_test_sees_what_the_marginals_miss(fits, key):
    exact, gridded = (cwb.permutation_test(fit, key) for fit in fits)
    assert exact.pvalue < 0.01 and gridded.pvalue < 0.01
    assert_allclose(gridded.statistic, exact.statistic, rtol=0.1)
    for axis in (0, 1):
        assert cwb.permutation_test(cwb.fit(X, fits[0].y.marginal(axis)), key).pvalue > 0.05


def test_intervals_for_a_correlation_agree(fits, key):
    exact, gridded = (cwb.bootstrap(fit, 0.9, key, correlation, resamples=39) for fit in fits)
    assert exact.low < 0.32 < exact.high < exact.low + 0.2
    assert_allclose([gridded.low, gridded.high], [exact.low, exact.high], atol=0.03)


def test_an_unconverged_embedding_gives_no_numbers(fits, key):
    embedding, stalled = fits[1].embedding, cwb.Status.OUT_OF_ITERATIONS
    reference = dataclasses.replace(embedding.reference, status=embedding.reference.status + 1)
    fit = dataclasses.replace(
        fits[1], embedding=dataclasses.replace(embedding, reference=reference)
    )
    for statistic, field in [
        (lambda: cwb.r_squared(fit), "value"),
        (lambda: cwb.permutation_test(fit, key), "pvalue"),
        (lambda: cwb.bootstrap(fit, 0.9, key, correlation, resamples=39), "low"),
        (lambda: cwb.backtest(fit, embedded=True), "model"),
    ]:
        with pytest.warns(cwb.ConvergenceWarning, match="did not converge"):
            found = statistic()
        assert found.status == stalled and np.isnan(getattr(found, field))
    with pytest.warns(cwb.ConvergenceWarning):
        assert "No p-value: a solve that it needs ended with status OUT_OF" in str(fit.summary())
