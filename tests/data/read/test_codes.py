"""Numbers that stand for missing values, and honest numbers that look like them."""

import warnings

import numpy as np
import pytest

import cwb
from cwb.data.notes import DataWarning

RNG = np.random.default_rng(0)
RAIN = (RNG.exponential(0.25, 900) * (RNG.random(900) < 0.3)).round(2)
INCOMES = RNG.lognormal(10.4, 0.8, 5000).round()


@pytest.mark.parametrize(
    ("data", "codes"),
    [
        (RAIN, [99.99]),
        (RAIN, [-99.99, 999.9]),
        (RAIN, [float(np.float32(-999.9))]),
        (INCOMES, [999999999]),
        (INCOMES, [999998, 999999]),
        (INCOMES, [9999998]),
        (INCOMES, [999999999999]),
        (INCOMES * 4, [999998, 999999]),
        (RAIN, [-9.99]),
        (INCOMES, [99999999.99]),
        (RNG.integers(40, 200, 300), [777, 999]),
        (RNG.integers(40, 200, 300), [997, 998, 999]),
        (RNG.integers(1, 30, 300) - 0.01, [99999]),
    ],
)
def test_codes_are_missing(data, codes):
    values = data.astype(float)
    values[::30] = np.resize(codes, values[::30].size)
    with pytest.warns(DataWarning, match="as a missing-value code"):
        read = cwb.read_table({"v": values}).v
    np.testing.assert_array_equal(read, np.where(np.arange(data.size) % 30, data, np.nan))


HONEST = {
    "percentages": [*(100 * RNG.beta(2, 1, 500)).round(2), *[99.99] * 5],
    "uptimes": [12.5, 97.2, 99, 99.9, 99.9, 99.95, 99.99, 99.99, 100],
    "percentiles": [50, 99, 99.9, 99.9],
    "prices": [*RNG.choice([0.99, 2.49, 4.99, 5, 9.99, 12.5, 19.99], 200), *[99.99] * 9],
    "whole prices": [29, 49, 49, 79, 129, 199, 250, 999],
    "top-coded ages": np.minimum(RNG.integers(0, 104, 900), 99),
    "two-digit years": [97, 98, 99, 0, 1, 2] * 2,
    "top-coded incomes": np.minimum((40_000 * RNG.pareto(1.2, 3000)).round(), 999_999),
    "a heavy tail": [*RNG.integers(1, 90, 100), 240, 888],
    "round numbers": [1, 5, 20, 1e9],
    "a ceiling": np.minimum(RNG.normal(990, 6, 900).round(), 999),
    "losses": [-120, -99, -35, 4, 250],
}


@pytest.mark.parametrize("name", HONEST)
def test_honest_numbers_stay(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        np.testing.assert_array_equal(cwb.read_table({"v": HONEST[name]}).v, HONEST[name])


def test_a_code_in_doubt_is_kept_with_a_note():
    for values, code in [([1, 2, 3, 4, 5] * 9 + [99] * 3, 99), ([*range(700), *[999] * 9], 999)]:
        with pytest.warns(DataWarning, match=f"Kept {code} in 'v'.*missing={code} "):
            assert cwb.read_table({"v": values}).v.tolist() == values
