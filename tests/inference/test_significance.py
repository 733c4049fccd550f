"""The test among random orders. Those of the default test are in test_unequal.py."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cwb

exact_test = functools.partial(cwb.permutation_test, exchangeable=True)


def f_ratio(values, full, reduced):
    squares = [np.sum((values - matrix @ values) ** 2) for matrix in (reduced, full)]
    freedom = [np.sum((np.eye(len(values)) - matrix) ** 2) for matrix in (reduced, full)]
    return (squares[0] - squares[1]) / (freedom[0] - freedom[1]) / (squares[1] / freedom[1])


def freedman_lane(vectors, full, reduced):
    rng, fitted = np.random.default_rng(0), reduced @ vectors
    observed = f_ratio(vectors, full, reduced)
    others = [
        f_ratio(fitted + rng.permutation(vectors - fitted), full, reduced) for _ in range(1500)
    ]
    return observed, np.mean(np.array(others) >= observed)


def test_shifts_give_the_f_test_of_least_squares(data, shifts, key):
    means = data.means - 0.35 * data.t
    found, line = (
        exact_test(cwb.fit(data.t, shifts(means)), key),
        stats.linregress(data.t, means),
    )
    assert_allclose(found.statistic, (line.slope / line.stderr) ** 2, rtol=1e-4)
    assert_allclose(found.pvalue, line.pvalue, atol=0.05)


def test_tied_orders_count_as_in_the_exact_test(shifts, key):
    x, means = np.array([0, 0, 0, 1, 1, 1]), np.array([0.1, 0.7, 0.3, 2.3, 1.9, 2.1])
    gaps = [abs(np.array(order) @ (x - 0.5)) for order in itertools.permutations(means)]
    exact = np.mean(np.array(gaps) >= gaps[0] - 1e-12)
    assert_allclose(exact_test(cwb.fit(x, shifts(means)), key).pvalue, exact, atol=0.025)


def test_a_predictor_given_the_rest(data, hat, key):
    fit = cwb.fit(pd.DataFrame(data.x, columns=["cause", "bystander"]), data.y)
    found = exact_test(fit, key, predictors="bystander")
    statistic, pvalue = freedman_lane(data.vectors, hat(data.x), hat(data.t))
    assert_allclose(found.statistic, statistic, rtol=1e-4)
    assert_allclose(found.pvalue, pvalue, atol=0.05)
    assert exact_test(fit, key, predictors=[1]).pvalue == found.pvalue
    assert exact_test(fit, key, predictors=["cause"]).pvalue < 0.02
    assert exact_test(fit, jax.random.key(1), predictors=1).pvalue != found.pvalue


def test_a_local_model_tests_a_predictor_given_the_rest(data, key):
    model = cwb.Local(1.5)
    full, reduced = (np.asarray(cwb.weights(x, x, model), float) for x in (data.x, data.t))
    found = exact_test(cwb.fit(data.x, data.y, model), key, predictors=1)
    statistic, pvalue = freedman_lane(data.vectors, full, reduced)
    assert_allclose(found.statistic, statistic, rtol=1e-3)
    assert_allclose(found.pvalue, pvalue, atol=0.05)


def test_a_chosen_bandwidth_finds_a_curve_that_the_line_misses(data, shifts, key):
    x = np.linspace(-1, 1, 24)
    y = shifts(x**2 + 0.2 * (data.means - 0.5 * data.t))
    assert exact_test(cwb.fit(x, y), key).pvalue > 0.2
    assert exact_test(cwb.fit(x, y, cwb.Local()), key).pvalue < 0.005


def test_a_categorical_name_stands_for_its_levels(data, hat, key):
    male = (data.x[:, 1] > 0).astype(float)
    fit = cwb.fit(pd.DataFrame({"age": data.t, "sex=f": 1 - male, "sex=m": male}), data.y)
    expected = f_ratio(data.vectors, hat(data.t, male), hat(data.t))
    assert_allclose(exact_test(fit, key, predictors="sex").statistic, expected, 1e-4)
    with pytest.raises(ValueError, match="collinear with the rest"):
        exact_test(fit, key, predictors="sex=m")
    with pytest.raises(ValueError, match=r"no predictor 'sx'.*\['age', 'sex'\]"):
        exact_test(fit, key, predictors="sx")


def test_noiseless_data(data, shifts, key):
    fit = cwb.fit(data.x, shifts(data.t))
    cause, bystander = (exact_test(fit, key, predictors=j) for j in (0, 1))
    assert np.isfinite(cause.statistic) and cause.pvalue == pytest.approx(0.001)
    assert bystander.pvalue == 1


def test_null_p_values_are_uniform_under_vmap(data, key):
    def run(key):
        noise, shuffle = jax.random.split(key)
        y = cwb.Quantiles(jax.random.exponential(noise, (24, 1)) + np.arange(3.0))
        return exact_test(cwb.fit(data.t, y), shuffle, 19).pvalue

    pvalues = jax.jit(jax.vmap(run))(jax.random.split(key, 1000))
    counts = np.bincount(np.rint(20 * pvalues).astype(int), minlength=21)
    assert counts[0] == 0 and stats.chisquare(counts[1:]).pvalue > 0.01
