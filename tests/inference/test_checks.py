"""Data that allow no answer get the same clear refusal from every statistic."""

import numpy as np
import pytest

import cwb

OF_A_FIT = {
    "r_squared": lambda fit, key: cwb.r_squared(fit),
    "permutation_test": cwb.permutation_test,
    "bootstrap": lambda fit, key: cwb.bootstrap(fit, getattr(fit, "x", [0])[0], key),
    "backtest": lambda fit, key: cwb.backtest(fit, along=0),
}


@pytest.mark.parametrize("statistic", OF_A_FIT.values(), ids=OF_A_FIT)
def test_a_fit_with_nothing_to_measure(data, key, statistic):
    for fit, message in [
        (cwb.fit([0, 1], data.y[:2]), "too few responses"),
        (cwb.fit(data.x[:3], data.y[:3]), "too few"),
        (cwb.fit(np.full(24, 1999.9), data.y), "predictor is constant"),
        (cwb.fit(data.t, data.y[[3] * 24]), "responses are identical"),
    ]:
        with pytest.raises(ValueError, match=message):
            statistic(fit, key)
    with pytest.raises(TypeError, match="takes the Fit"):
        statistic(data.y, key)


def test_responses_with_nothing_to_measure(data, key):
    same = data.y[[3] * 24]
    with pytest.raises(ValueError, match="responses are identical"):
        cwb.anova(same, [0, 1] * 12, key)
    with pytest.raises(ValueError, match="responses are identical"):
        cwb.change_point(same, key)
    with pytest.raises(ValueError, match="too few responses"):
        cwb.change_point(data.y[:3], key)


def test_keys_and_counts(data, key):
    fit = cwb.fit(data.t, data.y)
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        cwb.permutation_test(fit, 0)
    with pytest.raises(ValueError, match="permutations must be a whole number"):
        cwb.permutation_test(fit, key, 0)
