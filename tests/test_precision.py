"""Predictors that cancel: a fit must answer alike inside and outside jit, or say that it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cwb
from cwb.data.notes import DataWarning

YEARS = np.arange(2000.0, 2025)
KEY = jax.random.key(0)

pytestmark = pytest.mark.filterwarnings("error")


def powers(years, degree):
    return np.asarray(years, float)[..., None] ** np.arange(1, degree + 1)


def shifts(means):
    return cwb.Quantiles(np.asarray(means)[:, None] + [-1, 1])


def mean_at(fit, at):
    return cwb.predict(fit, at).value.mean()[..., 0]


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_powers_of_years_are_all_kept(degree):
    fit = cwb.fit(powers(YEARS, degree), shifts(((YEARS - 2012) / 6) ** degree))
    at = powers(2030, degree)

    def answers(fit):
        return mean_at(fit, at), cwb.r_squared(fit).value, cwb.backtest(fit, along=0).model

    for found in (answers(fit), jax.jit(answers)(fit), answers(jax.jit(lambda fit: fit)(fit))):
        np.testing.assert_allclose(found, [3**degree, 1, 0], rtol=1e-4, atol=1e-4)


def test_the_highest_power_is_tested_as_least_squares_would():
    t = (YEARS - 2012) / 6
    means = t**3 + np.random.default_rng(0).normal(size=25)
    left = [np.polyfit(t, means, degree, full=True)[1][0] for degree in (2, 3)]
    fit = cwb.fit(powers(YEARS, 3), shifts(means))

    def statistic(fit):
        return cwb.permutation_test(fit, KEY, 19, 2).statistic

    for found in (statistic(fit), jax.jit(statistic)(fit)):
        np.testing.assert_allclose(found, (left[0] / left[1] - 1) * 21, rtol=2e-3)


@pytest.mark.parametrize("model", [cwb.Global(), cwb.Local((20.0, 8e4))])
def test_traced_predictors_keep_a_square_and_refuse_a_cube(model):
    y = shifts(((YEARS - 2012) / 6) ** 2)
    found = jax.jit(lambda x, at: mean_at(cwb.fit(x, y, model), at))(
        powers(YEARS, 2), powers(2030, 2)
    )
    np.testing.assert_allclose(found, 9, rtol=1e-3)
    cubic = jax.jit(lambda x: cwb.predict(cwb.fit(x, y), x[0]))(powers(YEARS, 3))
    assert not cubic.converged


def test_a_traced_query_that_lost_its_digits_has_a_status():
    fit = cwb.fit(powers(YEARS, 3), shifts(YEARS - 2012))
    assert not jax.jit(cwb.predict)(fit, powers(2023, 3)).converged


def test_a_direction_that_is_dropped_is_reported():
    with pytest.warns(DataWarning, match="'x1'.*left out"):
        cwb.fit(powers(YEARS, 6), shifts(YEARS))
    with pytest.warns(DataWarning, match="left out"):
        cwb.fit(powers(YEARS, 3), shifts(YEARS), cwb.Local(1e12))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exact_collinearity_is_no_fault(dtype):
    rng = np.random.default_rng(0)
    celsius, group = rng.normal(15, 5, 30), np.arange(30) % 2
    x = np.c_[celsius, 1.8 * celsius + 32, group, 1 - group, np.full(30, 7)].astype(dtype)
    means = rng.normal(size=30)
    design = np.c_[celsius, group, 1 - group]
    expected = design @ np.linalg.lstsq(design, means)[0]

    def fitted(x):
        return mean_at(cwb.fit(x, shifts(means)), x)

    for found in (fitted(x), jax.jit(fitted)(x)):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("model", [cwb.Global(), cwb.Local(200.0)])
def test_a_large_origin_keeps_its_digits(model):
    steps = np.arange(12)
    fit = cwb.fit(1.7e9 + 60 * steps, shifts(steps), model)
    np.testing.assert_allclose(jax.jit(lambda f: mean_at(f, 1.7e9 + 600))(fit), 10, rtol=1e-5)
    assert not jax.jit(cwb.predict)(fit, 1.7e9 + 600).converged
    with pytest.warns(DataWarning, match="float32"):
        cwb.fit(jnp.asarray(fit.x), fit.y, model)


def test_derivatives_pass_through_the_whitening():
    x = np.random.default_rng(0).normal(size=(8, 2))
    fit = cwb.fit(x, shifts(x @ [2, -3]))
    np.testing.assert_allclose(jax.grad(mean_at, 1)(fit, jnp.ones(2)), [2, -3], rtol=1e-4)
    # Moving every predictor one way is moving the query the other.
    gradient = jax.jit(jax.grad(lambda x: mean_at(cwb.fit(x, fit.y), np.ones(2))))(x)
    np.testing.assert_allclose(gradient.sum(axis=0), [-2, 3], rtol=1e-4)


def test_a_degenerate_query_is_told_its_own_cause():
    line = cwb.fit([0, 1, 2], shifts([0, 1, 2]))
    with pytest.warns(cwb.ConvergenceWarning, match="far from the data") as caught:
        cwb.predict(line, 1e30)
    assert "collinear" not in str(caught[0].message)
    with pytest.warns(cwb.ConvergenceWarning, match="collinear") as caught:
        cwb.predict(cwb.fit([[0, 0], [1, 2], [2, 4]], line.y), [1, 0])
    assert "bandwidth" not in str(caught[0].message)


def test_an_atom_at_a_bound_is_not_an_extrapolation():
    rng = np.random.default_rng(0)
    rain = rng.gamma(0.8, 6, (20, 90)) * (rng.random((20, 90)) > 0.6)
    y = cwb.Quantiles(np.sort(rain), lower=0)
    result = cwb.predict(cwb.fit(range(20), y), [1, 3, 17, 19])
    assert (result.value.values >= 0).all() and result.folded.max() < 0.05


def test_a_fold_among_the_data_is_not_blamed_on_extrapolation():
    y = cwb.Quantiles([[0, 0, 0, 0, 1], [0, 0, 0, 0, 1], [0, 5, 6, 7, 8]])
    with pytest.warns(cwb.ExtrapolationWarning, match="among the data"):
        cwb.predict(cwb.fit(range(3), y), 0)


@pytest.mark.parametrize(
    "times", [np.float32(2020 + np.arange(36) / 12), 1.7e9 + np.arange(120.0)], ids=["32", "64"]
)
def test_a_square_that_hides_in_rounding_is_reported(times):
    x, y = np.c_[times, times**2], shifts((times - times.mean()) ** 2)
    with pytest.warns(DataWarning, match="left out"):
        cwb.fit(x, y)
    assert not jax.jit(lambda x: cwb.predict(cwb.fit(x, y), x[0]))(x).converged


def test_a_float32_query_that_lost_its_digits_warns():
    with pytest.warns(DataWarning, match="at is float32"):
        cwb.weights(powers(YEARS, 4), jnp.asarray(powers(2021, 4)))
    with pytest.warns(DataWarning, match="at is float32"):
        cwb.weights(1.7e9 + 60 * np.arange(12), jnp.asarray(1.7e9 + 600))


def test_shares_printed_to_six_decimals_still_sum_to_one():
    shares = np.random.default_rng(0).dirichlet([3, 3, 3], 30).round(6)
    fit = cwb.fit(shares, shifts(shares @ [1, 2, 3]))
    np.testing.assert_allclose(jax.jit(mean_at)(fit, np.array([0.2, 0.3, 0.5])), 2.3, rtol=1e-4)


def test_traced_julian_days_are_exact():
    def predicted(days):
        return mean_at(cwb.fit(days, shifts(np.arange(14))), 2460007)

    optimised = jax.jit(predicted, compiler_options={"xla_backend_optimization_level": 2})
    np.testing.assert_allclose(optimised(2460000.0 + np.arange(14)), 7, rtol=1e-5)


@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
def test_a_failed_item_has_no_derivative_and_spoils_no_other(differentiate):
    fit = cwb.fit(range(6), shifts(2 * np.arange(6)), cwb.Local(1.5, "epan"))
    slopes = jax.jit(differentiate(lambda s: mean_at(fit, s + np.array([2, 50]))))(0.0)
    np.testing.assert_allclose(slopes, [2, np.nan], rtol=1e-5)

    def sound_item(s):
        value = cwb.predict(fit, s + np.array([2, 50])).value
        return value.mean()[0, 0] + value.covariance()[0, 0, 0]

    np.testing.assert_allclose(jax.jit(differentiate(sound_item))(0.0), 2, rtol=1e-5)
