"""The default tests, on groups that differ in size or noise."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cwb

TIME = np.linspace(0, 1, 24)
SIZES = np.geomspace(300, 10, 24).round()
THIRDS = np.arange(24) // 8
pytestmark = pytest.mark.filterwarnings("ignore:Every group counts equally")


def sampled(rng, sizes=SIZES, shifts=0 * TIME, spreads=1 + 0 * TIME):
    rows = [
        a + b * rng.gamma(4, 0.5, int(m)) for m, a, b in zip(sizes, shifts, spreads, strict=True)
    ]
    return cwb.from_samples(rows, levels=30)


def rejections(draw, tests, runs=100):
    rng = np.random.default_rng(0)
    pvalues = [tests(draw(rng), jax.random.key(run)) for run in range(runs)]
    return (np.array(pvalues) <= 0.051).mean(axis=0)


def all_tests(y, key):
    line, curve = (cwb.fit(TIME, y, model, sizes=SIZES) for model in (cwb.Global(), cwb.Local(1.5)))
    groups = cwb.anova(y, THIRDS, key, permutations=99, sizes=SIZES)
    change = cwb.change_point(y, key, permutations=99, sizes=SIZES)
    tests = [cwb.permutation_test(fit, key, 99) for fit in (line, curve)] + [groups, change]
    return [test.pvalue for test in tests] + [groups.pvalue_means]


def test_falling_sizes_are_no_effect():
    def tests(y, key):
        exact = cwb.permutation_test(cwb.fit(TIME, y), key, 99, exchangeable=True)
        return [exact.pvalue, *all_tests(y, key)]

    exact, *defaults = rejections(sampled, tests)
    # A valid test exceeds 11 in 100 less than once in 200 seeds.
    assert exact > 0.3 and max(defaults) <= 0.11


def test_a_shift_of_six_standard_errors_is_found():
    centred = TIME - np.average(TIME, weights=SIZES)
    shifts = 6 * centred / np.sqrt(SIZES @ centred**2)
    assert rejections(lambda rng: sampled(rng, shifts=shifts), all_tests, 30).min() >= 0.8


def test_a_spread_that_goes_with_the_sizes_is_found(key):
    sizes, arm = np.where(TIME < 0.5, 200, 100), 1.0 * (TIME > 0.5)
    y = sampled(np.random.default_rng(0), sizes, -2 * 0.2 * arm, 1 + 0.2 * arm)
    assert cwb.permutation_test(cwb.fit(arm, y, sizes=sizes), key).pvalue < 0.005


def test_noisy_ends_are_no_effect(shifts):
    def tests(y, key):
        fit = cwb.fit(TIME, y)
        return [cwb.permutation_test(fit, key, 99, exchangeable=e).pvalue for e in (True, False)]

    noise = 1 + 3 * (2 * TIME - 1) ** 2
    exact, default = rejections(lambda rng: shifts(noise * rng.normal(size=24)), tests, 300)
    assert exact > 0.1 and default <= 0.09


def test_equal_sizes_change_no_statistic(data, key):
    equal = np.full(24, 50)
    for test in (
        lambda **given: cwb.permutation_test(cwb.fit(data.t, data.y, **given), key, 99),
        lambda **given: cwb.anova(data.y, THIRDS, key, permutations=99, **given),
        lambda **given: cwb.change_point(data.y, key, permutations=99, **given),
    ):
        assert_allclose(test(sizes=equal).statistic, test().statistic, rtol=1e-4)


@pytest.mark.slow
def test_traced_tests_equal_concrete_ones(key):
    y = sampled(np.random.default_rng(3))
    assert_allclose(jax.jit(all_tests)(y, key), all_tests(y, key), atol=0.021)

    def statistic(values):
        return cwb.anova(cwb.Quantiles(values), THIRDS, key, sizes=SIZES).statistic

    with pytest.raises(NotImplementedError, match="anova with sizes has no derivative"):
        jax.grad(statistic)(y.values)
    bad = jax.jit(lambda sizes: cwb.permutation_test(cwb.fit(TIME, y, sizes=sizes), key, 99))
    assert bad(SIZES - 20).status == cwb.Status.BAD_INPUT


def test_equal_weights_get_a_note_only_where_they_cost_much():
    rng, sizes = np.random.default_rng(0), np.where(np.arange(24) % 5, 3, 1000)
    with pytest.warns(UserWarning, match=r"from 3 to 1,000.*weights=x.sizes"):
        fit = cwb.fit(TIME, sampled(rng, sizes), sizes=sizes)
    assert any("weights=x.sizes" in note for note in fit.summary().notes)
    far_apart = sampled(rng, sizes, 10 * rng.normal(size=24))
    with warnings.catch_warnings(action="error"):
        cwb.fit(TIME, fit.y, weights=sizes, sizes=sizes)
        cwb.fit(TIME, far_apart, sizes=sizes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": SIZES[1:]}, "one number for each of 24"),
        ({"sizes": SIZES - 10}, "entry 23 of sizes .* positive"),
        ({"weights": -SIZES}, "0 or more"),
        ({"weights": np.nan * SIZES}, "not a finite number"),
        ({"weights": 0 * SIZES}, "all zero"),
        ({"weights": "size"}, "such as x.sizes"),
    ],
)
def test_bad_sizes_and_weights_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        cwb.fit(TIME, data.y, **options)


def test_a_category_of_one_hides_no_other_effect(data, shifts, key):
    rare = np.arange(24) == 0
    fit = cwb.fit({"age": data.t, "rare": rare}, shifts(data.means + 30 * rare))
    assert cwb.permutation_test(fit, key).pvalue < 0.05
    with pytest.warns(UserWarning, match="category of one"):
        assert cwb.permutation_test(fit, key, predictors="rare").pvalue == 1


def test_sizes_follow_the_columns_into_a_dict():
    table = pd.DataFrame({"dose": [1] * 3 + [2] * 4, "hours": np.arange(7)})
    x, y = cwb.from_table(table, "dose", "hours", levels=30)
    assert cwb.fit({"log dose": np.log(x)}, y).sizes.tolist() == [3, 4]
