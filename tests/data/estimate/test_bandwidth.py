import json

import numpy as np
import pytest

import cwb

UNTIED = ["bimodal", "heavy_tailed", "large_offset", "normal", "rounded", "skewed", "small_n"]
TIED = ["tied_heavy", "tied_moderate"]


def reference(shared, name):
    return json.loads((shared / "reference" / "frechet" / f"bandwidth_{name}.json").read_text())


@pytest.mark.parametrize("name", UNTIED + TIED)
def test_rules_agree_with_r(shared, name):
    case = reference(shared, name)
    for rule, tolerance in [("nrd0", 1e-9), ("nrd", 1e-9), ("sj_dpi", 1e-4)]:
        assert cwb.kde_bandwidth(case["sample"], rule) == pytest.approx(case[rule], rel=tolerance)
    if name in UNTIED:
        assert cwb.kde_bandwidth(case["sample"]) == pytest.approx(case["sj_ste"], rel=1e-4)
    else:
        assert cwb.kde_bandwidth(case["sample"]) == pytest.approx(case["sj_dpi"], rel=0.15)


def test_a_large_normal_sample_gets_the_optimal_bandwidth():
    sample = np.random.default_rng(0).normal(size=300_000)
    assert cwb.kde_bandwidth(sample) == pytest.approx((4 / 3 / sample.size) ** 0.2, rel=0.03)


@pytest.mark.parametrize("size", [50, 500, 200_000])
def test_whole_numbers_are_not_left_as_a_comb(size):
    sample = np.round(np.random.default_rng(1).normal(0, 3, size))
    assert 0.5 <= round(cwb.kde_bandwidth(sample), 9) < 2


@pytest.mark.parametrize("rule", ["sj", "sj_dpi", "nrd0", "nrd"])
def test_units_offsets_and_an_outliers_distance_do_not_matter(rule):
    sample = np.random.default_rng(2).normal(size=400)
    plain = cwb.kde_bandwidth(sample, rule)
    assert cwb.kde_bandwidth(1e-60 * sample, rule) / 1e-60 == pytest.approx(plain, rel=1e-6)
    assert cwb.kde_bandwidth(sample + 1e9, rule) == pytest.approx(plain, rel=1e-5)
    near, remote = (cwb.kde_bandwidth([*sample, stray], rule) for stray in (30, 1e12))
    assert remote == pytest.approx(near, rel=1e-4)


def test_a_sample_of_mostly_zeros_has_a_positive_bandwidth():
    rain = np.concatenate([np.zeros(900), np.random.default_rng(3).exponential(5, 100)])
    assert 0.01 * rain.std() < cwb.kde_bandwidth(rain) < rain.std()


@pytest.mark.parametrize(
    ("sample", "rule", "cause"),
    [
        ([1.0], "sj", "two distinct"),
        ([2.0, 2.0], "sj", "two distinct"),
        ([1.0, np.nan], "sj", "Value 1"),
        ([[1.0, 2.0]], "sj", "shape"),
        ([1.0, 2.0], "scott", "nrd0"),
    ],
)
def test_bad_input_is_named(sample, rule, cause):
    with pytest.raises(ValueError, match=cause):
        cwb.kde_bandwidth(sample, rule)
