"""Noise that is correlated along the responses' order."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import cwb
from cwb.models.panel import is_in_order

TIME = np.arange(60.0)
COVARIANCE = toeplitz(0.7**TIME)


def series(seed):
    return np.linalg.cholesky(COVARIANCE) @ np.random.default_rng(seed).normal(size=60)


def test_tests_and_intervals_allow_for_it(shifts):
    def outcomes(seed):
        fit, key = cwb.fit(TIME, shifts(series(seed))), jax.random.key(seed)
        plain, serial = (cwb.permutation_test(fit, key, 99, serial=s).pvalue for s in (False, True))
        slope = cwb.contrast(fit, 1.0, 0.0, key, resamples=99, serial=True)
        covered = slope.low[0] < 0 < slope.high[0]
        return plain <= 0.051, serial <= 0.051, covered, (slope.high - slope.low)[0]

    *hits, widths = np.transpose([outcomes(seed) for seed in range(80)])
    plain, serial, covered = np.mean(hits, axis=1)
    assert plain > 0.3 and serial <= 0.11 and covered >= 0.88
    row = np.linalg.pinv(np.vander(TIME, 2))[0]
    # The coefficient is unknown, which costs width, but not twice that of knowing it.
    assert 1 < np.median(widths) / (2 * 1.96 * np.sqrt(row @ COVARIANCE @ row)) < 2


def test_the_summary_says_when_to_use_it(shifts, key):
    means = series(1) + 0.15 * TIME
    fit = cwb.fit(TIME, shifts(means))
    plain, serial = (fit.summary(embedded=True, permutations=99, serial=s) for s in (False, True))
    left = means - np.polyval(np.polyfit(TIME, means, 1), TIME)
    assert_allclose(plain.autocorrelation, left[1:] @ left[:-1] / (left @ left), atol=1e-4)
    assert "use serial=True" in " ".join(plain.notes) and "serial=" not in str(serial)
    assert serial.test.pvalue < 0.05
    assert serial.to_pandas().standard_error[0] > 1.5 * plain.to_pandas().standard_error[0]
    white, order = (
        f(60)
        for f in (np.random.default_rng(1).standard_normal, np.random.default_rng(0).permutation)
    )
    assert "serial=" not in str(
        cwb.fit(TIME, shifts(white)).summary(embedded=True, permutations=99)
    )
    shuffled = cwb.fit(TIME[order], shifts(means[order])).summary(embedded=True, permutations=99)
    assert shuffled.autocorrelation is None
    with pytest.raises(ValueError, match="not exchangeable"):
        cwb.permutation_test(fit, key, serial=True, exchangeable=True)


def test_a_change_point_allows_for_it(shifts, key):
    def pvalue(means, serial):
        return cwb.change_point(shifts(means), key, permutations=99, serial=serial).pvalue

    plain, serial = np.mean(
        [[pvalue(series(k), s) <= 0.051 for s in (False, True)] for k in range(80)], 0
    )
    assert plain > 0.4 and serial <= 0.11
    assert np.median([pvalue(series(k) + 5 * (TIME > 25), True) for k in range(9)]) <= 0.051


def test_traced_answers_equal_concrete_ones(shifts, key):
    def answers(y):
        line, curve = (cwb.fit(TIME, y, model) for model in (cwb.Global(), cwb.Local(20.0)))
        tests = [cwb.permutation_test(fit, key, 99, serial=True).pvalue for fit in (line, curve)]
        return *tests, cwb.bootstrap(line, 30.0, key, resamples=99, serial=True).high[0]

    assert_allclose(jax.jit(answers)(shifts(series(0))), answers(shifts(series(0))), atol=0.021)


def test_rows_that_are_not_one_series_in_order_get_a_warning(shifts, key):
    order = np.random.default_rng(0).permutation(60)
    with pytest.warns(UserWarning, match="neighbours in x have a correlation"):
        cwb.permutation_test(cwb.fit(TIME[order], shifts(series(1)[order])), key, 99, serial=True)
    two_sites = np.column_stack([series(1)[:30], series(1)[30:]]).ravel()
    with pytest.warns(UserWarning, match="2 rows apart"):
        cwb.contrast(
            cwb.fit(TIME // 2, shifts(two_sites)), 1.0, 0.0, key, resamples=99, serial=True
        )


SITES = np.array(["a", "b"] * 30)


def test_the_default_allows_for_it_if_the_residuals_show_it(shifts, key):
    def chosen(x, means):
        fit = cwb.fit(x, shifts(means))
        default = cwb.permutation_test(fit, key, 99), cwb.bootstrap(fit, x[:1], key, resamples=99)
        is_serial = bool(default[0].serial)
        assert default[0].pvalue == cwb.permutation_test(fit, key, 99, serial=is_serial).pvalue
        asked = cwb.bootstrap(fit, x[:1], key, resamples=99, serial=is_serial)
        assert (default[1].serial, default[1].high) == (is_serial, asked.high)
        return is_serial

    white = np.random.default_rng(0).normal(size=(40, 60))
    assert np.mean([chosen(TIME, means) for means in white]) <= 0.2
    assert all(chosen(TIME, series(seed)) for seed in range(10))
    assert not chosen(np.random.default_rng(0).permutation(TIME), series(0))
    summary = str(cwb.fit(TIME, shifts(series(0))).summary(permutations=19))
    assert "serial, AR(1)" in summary and "serial=False" in summary
    assert cwb.change_point(shifts(series(0)), key, permutations=19).serial


def test_a_named_time_puts_shuffled_and_interleaved_series_in_order(shifts, key):
    x = pd.DataFrame({"site": np.sort(SITES), "year": TIME % 30})
    order = np.random.default_rng(0).permutation(60)
    first, second = (
        cwb.contrast(cwb.fit(x.iloc[rows], shifts(series(1)[rows])), "a,9", "a,0", key)
        for rows in (np.arange(60), order)
    )
    assert first.serial and second.serial
    assert_allclose([first.low, first.high], [second.low, second.high], rtol=0.02)


def test_the_choice_is_the_same_under_jit_and_only_serial_intervals_lack_a_derivative(shifts, key):
    def answers(x, means):
        fit = cwb.fit(x, cwb.Quantiles(means[:, None] + np.arange(3)))
        test, interval = (
            cwb.permutation_test(fit, key, 99),
            cwb.bootstrap(fit, 9.0, key, resamples=199),
        )
        return interval.high[0], (test.serial, test.pvalue, interval.serial)

    traced = jax.jit(jax.value_and_grad(answers, 1, has_aux=True))
    for means, is_serial in [(series(0), True), (np.random.default_rng(1).normal(size=60), False)]:
        (high, choices), slopes = traced(TIME, means)
        expected = answers(TIME, means)
        assert choices[0] == choices[2] == expected[1][0] == is_serial
        assert_allclose([high, choices[1]], [expected[0], expected[1][1]], atol=0.021)
        # Shifting every response shifts the interval.
        assert_allclose(slopes.sum(), np.nan if is_serial else 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        ({"date": pd.date_range("2001", periods=30).repeat(2), "site": SITES}, True),
        ({"year": 1 + TIME // 12, "month": TIME % 12}, True),
        ({"depth": -TIME}, True),
        ({"dose": 2000 + TIME // 2, "site": SITES}, False),
        ({"site": np.sort(SITES)}, False),
    ],
)
def test_the_order_of_time_is_not_guessed_from_a_numbers_size(shifts, x, expected):
    assert is_in_order(cwb.fit(x, shifts(series(0))).design) == expected
