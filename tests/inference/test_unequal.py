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


def lognormal(rng, sizes, sigma=1.0):
    return cwb.from_samples([rng.lognormal(0, sigma, int(m)) for m in sizes], levels=30)


def rejections(draw, tests, runs=100):
    rng = np.random.default_rng(0)
    pvalues = [tests(draw(rng), jax.random.key(run)) for run in range(runs)]
    return (np.array(pvalues) <= 0.051).mean(axis=0)


def all_tests(y, key):
    x = pd.DataFrame({"time": TIME})
    line, curve = (cwb.fit(x, y, model) for model in (cwb.Global(), cwb.Local(1.5)))
    groups = cwb.anova(y, THIRDS, key, permutations=99)
    change = cwb.change_point(y, key, permutations=99)
    tests = [cwb.permutation_test(fit, key, 99) for fit in (line, curve)] + [groups, change]
    return [test.pvalue for test in tests] + [groups.pvalue_means]


def test_lognormal_rows_in_sizes_from_300_to_5_are_no_effect():
    def tests(y, key):
        exact = cwb.permutation_test(cwb.fit(TIME, y), key, 99, exchangeable=True)
        return [exact.pvalue, *all_tests(y, key)]

    exact, *defaults = rejections(lambda rng: lognormal(rng, np.geomspace(300, 5, 24)), tests)
    # A valid test exceeds 11 in 100 less than once in 200 seeds.
    assert exact > 0.3 and max(defaults) <= 0.11


@pytest.mark.parametrize("sigma", [0.1, 1.0], ids=["nearly normal", "skewed"])
def test_sizes_of_3_against_200_are_no_difference(sigma):
    def tests(y, key):
        test = cwb.anova(y, THIRDS, key, permutations=99)
        return test.pvalue, test.pvalue_means, test.pvalue_variances

    sizes = np.where(THIRDS == 0, 3, 200)
    # A valid test exceeds 9% of 150 runs once in 60 seeds.
    assert rejections(lambda rng: lognormal(rng, sizes, sigma), tests, 150).max() <= 0.09


def test_a_shift_of_small_samples_is_no_difference_in_variance(key):
    y = sampled(np.random.default_rng(0), np.where(THIRDS == 0, 3, 200), 5.0 * (THIRDS == 0))
    test = cwb.anova(y, THIRDS, key, permutations=99)
    assert test.pvalue_means <= 0.02 and test.pvalue_variances > 0.1


def test_variances_far_beyond_sampling_are_not_put_down_to_the_sizes(shifts, key):
    y = shifts(np.where(THIRDS == 0, 4, 1) * np.tile([-1.1, 1, -0.9, 1], 6))
    y = y.sampled(np.where(THIRDS == 0, 100, 2000))
    assert cwb.anova(y, THIRDS, key, permutations=99).pvalue_variances <= 0.02


def test_centred_samples_are_not_charged_the_noise_of_their_means(key, monkeypatch):
    rng, sizes = np.random.default_rng(0), np.where(THIRDS == 0, 20, 200)
    rows = [rng.normal(0, 1.4 if m == 20 else 1, m) for m in sizes]
    y = cwb.from_samples([each - each.mean() for each in rows], levels=30)
    pvalue = cwb.anova(y, THIRDS, key, permutations=99).pvalue_means
    monkeypatch.setattr("cwb.inference.sizes._LARGE_SAMPLE", 0)
    assert pvalue == cwb.anova(y, THIRDS, key, permutations=99).pvalue_means < 0.1


def test_given_sizes_override_those_of_the_responses(key):
    y = sampled(np.random.default_rng(0))
    for test in (
        lambda y, **given: cwb.anova(y, THIRDS, key, permutations=99, **given),
        lambda y, **given: cwb.change_point(y, key, permutations=99, **given),
    ):
        overridden = test(y.sampled(SIZES[::-1]), sizes=SIZES)
        assert_allclose(jax.tree.leaves(overridden)[:3], jax.tree.leaves(test(y))[:3])
        assert not np.isclose(overridden.statistic, test(y.bare()).statistic, rtol=0.01)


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


def test_equal_sizes_and_any_units_change_no_answer(data, key):
    def answers(y):
        tests = [
            cwb.permutation_test(cwb.fit(data.t, y), key, 99),
            cwb.anova(y, THIRDS, key, permutations=99),
            cwb.anova(y, THIRDS, key, permutations=99, exchangeable=True),
            cwb.change_point(y, key, permutations=99),
            cwb.principal_modes(y).scores,
        ]
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tests)])

    assert_allclose(answers(data.y.sampled(np.full(24, 5), np.arange(24))), answers(data.y))
    with pytest.raises(ValueError, match="responses are identical"):
        cwb.anova(data.y[[3] * 24].sampled(SIZES, np.arange(24)), THIRDS, key)


def test_traced_equal_sizes_change_no_answer(data, key):
    def answers(y):
        tests = (
            cwb.anova(y, THIRDS, key, permutations=99),
            cwb.change_point(y, key, permutations=99),
        )
        return jax.tree.leaves(tests[0])[:4] + jax.tree.leaves(tests[1])[:3]

    assert_allclose(jax.jit(answers)(data.y.sampled(np.full(24, 5))), answers(data.y), rtol=1e-3)


def test_the_statistic_has_a_derivative_with_unequal_sizes(key):
    y = sampled(np.random.default_rng(3))
    change = np.random.default_rng(0).normal(size=(24, 1)) * np.asarray(y.values) / 100

    def statistic(step):
        moved = cwb.Quantiles(y.values + step * change).sampled(SIZES)
        return cwb.anova(moved, THIRDS, key, permutations=99).statistic

    slope = (statistic(0.05) - statistic(-0.05)) / 0.1
    assert_allclose(jax.jit(jax.grad(statistic))(0.0), slope, rtol=0.02)


def test_traced_tests_equal_concrete_ones(key):
    y = sampled(np.random.default_rng(3))
    assert_allclose(jax.jit(all_tests)(y, key), all_tests(y, key), atol=0.021)
    assert_allclose(jax.jit(lambda key: all_tests(y, key))(key), all_tests(y, key), atol=0.021)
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
        ({"weights": "size"}, "such as y.sizes"),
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
