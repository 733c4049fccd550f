"""`Autoregressive`, against dense generalised least squares."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import cwb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KEY = jax.random.key(0)
GAPPED = np.array([3, 0, 1, 2, 7, 8, 4, 12, 13, 14.0])


def shifts(means):
    return cwb.Quantiles(np.asarray(means)[:, None] + np.linspace(-1, 1, 6))


def series(seed, phi, n=60):
    lags = abs(np.arange(n)[:, None] - np.arange(n))
    factor = np.linalg.cholesky(phi**lags / (1 - phi**2)) if phi < 1 else np.tri(n)
    return factor @ np.random.default_rng(seed).normal(size=n)


def best_linear(terms, wanted, covariance, with_query):
    """The weights of the best linear unbiased prediction."""
    inverse = np.linalg.inv(covariance)
    operator = np.linalg.solve(terms.T @ inverse @ terms, terms.T @ inverse)
    return wanted @ operator + with_query @ inverse @ (np.eye(len(terms)) - terms @ operator)


@pytest.mark.parametrize("phi", [-0.5, 0.3, 0.95])
def test_weights_with_gaps_before_among_and_after_the_data(phi):
    at = np.array([-2, 4, 5, 10, 15, 20.0])
    terms, wanted = np.vander(GAPPED, 2), np.vander(at, 2)
    covariances = (phi ** abs(times[:, None] - GAPPED) for times in (GAPPED, at))
    expected = best_linear(terms, wanted, *covariances)
    model = cwb.Autoregressive(coefficient=phi)
    assert_allclose(cwb.weights(GAPPED, at, model), expected, atol=1e-6)
    assert_allclose(
        jax.jit(cwb.weights)(2000 + 5 * GAPPED, 2000 + 5 * at, model), expected, atol=2e-5
    )


def test_it_runs_from_global_to_a_random_walk_with_drift():
    at, ends = np.array([4.5, 15, 24]), np.eye(10)[[1, -1]]
    assert_allclose(
        cwb.weights(GAPPED, at, cwb.Autoregressive(coefficient=0)),
        cwb.weights(GAPPED, at),
        atol=1e-6,
    )
    expected = ends[1] + (at[1:, None] - 14) / 14 * (ends[1] - ends[0])
    for weights in (cwb.weights, jax.jit(cwb.weights)):
        assert_allclose(
            weights(GAPPED, at[1:], cwb.Autoregressive(coefficient=1)), expected, atol=1e-4
        )


@pytest.mark.parametrize("formula", ["site + year", "year"])
def test_each_unit_of_an_unbalanced_panel_starts_from_its_own_last_response(formula):
    site, year = np.array(list("abcabcabab")), np.array([0, 0, 0, 1, 1, 1, 2, 2, 4, 3])
    at = {"site": np.array(list("abc")), "year": np.array([5, 5, 6])}

    def terms(site, year):
        levels = (
            site[:, None] == np.array(list("abc")) if "site" in formula else np.ones((len(site), 1))
        )
        return np.column_stack([levels, year])

    def covariance(sites, years):
        return (sites[:, None] == site) * 0.8 ** abs(years[:, None] - year)

    expected = best_linear(
        terms(site, year), terms(**at), covariance(site, year), covariance(*at.values())
    )
    found = cwb.weights({"site": site, "year": year}, at, cwb.Autoregressive(formula, 0.8))
    assert_allclose(found, expected, atol=1e-6)


def test_months_are_whole_steps():
    months = pd.period_range("2001-01", periods=14, freq="M")
    model = cwb.Autoregressive("harmonic(date, 1)", 0.5)
    found = cwb.weights({"date": months}, ["2002-03", "2002-05"], model)
    angles = (
        2
        * np.pi
        * (pd.period_range("2001-01", periods=17, freq="M").start_time.day_of_year - 1)
        / 365
    )
    terms = np.column_stack([np.ones(17), np.sin(angles), np.cos(angles)])
    covariance = 0.5 ** abs(np.arange(17)[:, None] - np.arange(14))
    expected = best_linear(terms[:14], terms[[14, 16]], covariance[:14], covariance[[14, 16]])
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("phi", [0.2, 0.7, 0.9])
def test_the_coefficient_has_the_greatest_restricted_likelihood(phi):
    time, means = np.arange(60.0), series(3, phi)
    terms = np.vander(time, 2)

    def deviance(phi):
        inverse = np.linalg.inv(phi ** abs(time[:, None] - time))
        gram = terms.T @ inverse @ terms
        left = means - terms @ np.linalg.solve(gram, terms.T @ inverse @ means)
        logs = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(inverse)[1]
        return 58 * np.log(left @ inverse @ left) + logs

    def estimate(y):
        return cwb.fit(time, y, cwb.Autoregressive()).model.coefficient

    expected = minimize_scalar(deviance, bounds=(0, 0.9999)).x
    assert_allclose(
        [estimate(shifts(means)), jax.jit(estimate)(shifts(means))], expected, atol=0.01
    )


@pytest.mark.parametrize("formula", [None, "spline(x, 3)"])
def test_a_backtest_estimates_the_coefficient_at_each_origin(formula):
    time, means = np.arange(40), np.append(series(0, 0.1, 34), 4 * np.ones(6))
    model = cwb.Autoregressive(formula)
    test = cwb.backtest(cwb.fit(time, shifts(means), model), forecasts=8, horizon=2)
    fits = [cwb.fit(time[: t - 1], shifts(means[: t - 1]), model) for t in range(32, 40)]
    forecasts = [
        cwb.predict(fit, t).value.mean()[0] for fit, t in zip(fits, range(32, 40), strict=True)
    ]
    assert np.ptp([fit.model.coefficient for fit in fits]) > 0.3
    assert_allclose(test.errors[0], (np.array(forecasts) - means[32:]) ** 2, rtol=1e-3, atol=1e-4)


def test_a_backtest_and_a_forecast_are_the_same_under_jit():
    def answers(y):
        fit = cwb.fit(np.arange(30), y, cwb.Autoregressive())
        new = cwb.bootstrap(fit, 32, KEY, resamples=99, new_response=True)
        return cwb.backtest(fit, forecasts=5, embedded=True).model, new.low[0], new.high[0]

    y = shifts(series(1, 0.8, 30))
    assert_allclose(jax.jit(answers)(y), answers(y), rtol=2e-3)


@pytest.mark.parametrize("phi", [0.7, 1.0])
def test_intervals_cover_the_next_responses_and_the_slope(phi):
    def outcomes(seed):
        means, key = series(seed, phi, 65), jax.random.key(seed)
        fit = cwb.fit(np.arange(60), shifts(means[:60]), cwb.Autoregressive())
        new = cwb.bootstrap(fit, [60, 64], key, resamples=199, new_response=True)
        low, high = np.ravel(new.low), np.ravel(new.high)
        slope = fit.summary(permutations=39, key=key).to_pandas().pvalue[0]
        return *((low < means[[60, 64]]) & (means[[60, 64]] < high)), slope > 0.05, *(high - low)

    *covered, near, far = np.mean([*map(outcomes, range(60))], axis=0)
    assert min(covered) >= 0.85
    deviations = np.sqrt(np.cumsum(phi ** (2 * np.arange(5))))[[0, 4]]
    assert_allclose([near, far], 2 * 1.96 * deviations * 1.1, rtol=0.12)


def test_predictive_widens_with_the_horizon():
    fit = cwb.fit(np.arange(400), shifts(series(0, 1.0, 400)), cwb.Autoregressive(coefficient=1))
    own = fit.y.covariance()[0, 0, 0]
    added = cwb.predictive(fit, [400, 408]).value.covariance().ravel() - own
    assert_allclose(added, [1, 9], rtol=0.2)


def test_r_squared_is_of_forecasts_one_step_ahead():
    means = series(0, 1.0)
    fit = cwb.fit(np.arange(60), shifts(means), cwb.Autoregressive(coefficient=1))
    steps = np.diff(means)
    assert_allclose(cwb.r_squared(fit).residuals[1:], abs(steps - steps.mean()), atol=2e-3)


@pytest.mark.parametrize("space", ["gaussians", "densities", "samples"])
def test_every_space_is_forecast(space):
    means = np.c_[np.cumsum(np.random.default_rng(0).normal(0.1, 0.2, 12)), np.zeros(12)]
    y = cwb.Gaussians(means, [np.eye(2)] * 12)
    if space == "densities":
        y = y.to_densities(cwb.Grid([(-5, 6), (-5, 5)], (33, 33)))
    elif space == "samples":
        cloud = np.random.default_rng(0).normal(size=(64, 2))
        y = cwb.Samples(means[:, None] + cloud - cloud.mean(axis=0))
    fit = cwb.fit(np.arange(12), y, cwb.Autoregressive())
    on_line = cwb.fit(np.arange(12), shifts(means[:, 0]), cwb.Autoregressive())
    assert fit.model.coefficient == pytest.approx(on_line.model.coefficient, abs=0.02)
    forecast, expected = (cwb.predict(each, 13).value.mean()[0] for each in (fit, on_line))
    assert_allclose(forecast, expected, atol=0.01)


def test_it_is_saved_with_its_coefficient(tmp_path):
    x = {"dose": np.arange(30) % 3, "visit": np.arange(30)}
    fit = cwb.fit(x, shifts(series(0, 0.8, 30)), cwb.Autoregressive("dose + visit", along="visit"))
    cwb.save(fit, tmp_path / "fit.npz")
    again = cwb.load(tmp_path / "fit.npz")
    assert again.model == fit.model and "(estimated)" in str(again.summary(permutations=19))
    assert cwb.backtest(again, forecasts=4).model == cwb.backtest(fit, forecasts=4).model


def test_what_it_cannot_do_is_refused_with_the_cause():
    y, year = shifts(series(0, 0.5, 12)), np.arange(12) // 2
    with pytest.raises(ValueError, match=r"share their 'x'.*cluster="):
        cwb.fit(year, y, cwb.Autoregressive())
    unnamed = cwb.fit(year, y, cwb.Autoregressive(), cluster=np.arange(12) % 2)
    with pytest.raises(ValueError, match="no predictor names the unit"):
        cwb.bootstrap(unnamed, 7, KEY, new_response=True)
    with pytest.raises(ValueError, match="along="):
        cwb.fit({"a": np.arange(12), "b": year}, y, cwb.Autoregressive())
    with pytest.raises(ValueError, match="needs a coefficient"):
        cwb.weights(np.arange(12), 3, cwb.Autoregressive())
    with pytest.raises(ValueError, match="at most 1"):
        cwb.Autoregressive(coefficient=1.2)
    with pytest.raises(ValueError, match="too few responses"):
        cwb.fit([0, 1, 2], y[:3], cwb.Autoregressive())


def test_a_random_walk_has_intervals_between_its_observations():
    means = np.random.default_rng(0).normal(size=40).cumsum()
    fit = cwb.fit(1970 + np.arange(40), shifts(means), cwb.Autoregressive(coefficient=1))
    found = cwb.bootstrap(fit, 1990 + np.linspace(0.1, 0.9, 9), KEY, new_response=True)
    line = np.interp(np.linspace(0.1, 0.9, 9), [0, 1], means[20:22])
    assert_allclose(found.estimate[:, 0], line, atol=1e-3)
    # Halfway, a Brownian bridge has half the standard deviation of a step.
    assert_allclose(found.high[4] - found.low[4], 2 * np.diff(means).std(), rtol=0.2)


def test_intervals_allow_for_innovations_that_persist():
    """Steps are AR(1) with 0.7. Ten then have four times the variance of independent ones."""
    lags = abs(np.arange(70)[:, None] - np.arange(70))
    steps = np.linalg.cholesky(0.7**lags) @ np.random.default_rng(0).normal(size=(70, 100))

    def covers(walk):
        fit = cwb.fit(np.arange(60), shifts(walk[:60]), cwb.Autoregressive(coefficient=1))
        found = cwb.bootstrap(fit, 69, KEY, resamples=199, new_response=True)
        return found.low[0] < walk[69] < found.high[0]

    assert np.mean([*map(covers, steps.cumsum(axis=0).T)]) >= 0.87
