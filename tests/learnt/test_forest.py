"""The forest, against scikit-learn's and against what is known of its data."""

import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor

import cwb

KEY, SHAPE, FOREST = jax.random.key(0), np.linspace(-1, 1, 8), cwb.Forest(50)
RNG = np.random.default_rng(0)
X, AT = RNG.random((120, 3)), RNG.random((30, 3))
MEANS = np.sin(6 * X[:, 0]) + 0.3 * RNG.normal(size=120)


def shifts(means):
    return cwb.Quantiles(np.asarray(means)[:, None] + SHAPE)


@pytest.fixture(scope="module")
def fit():
    return cwb.fit(X, shifts(MEANS), FOREST)


def test_on_shifts_its_means_and_its_r_squared_are_scikit_learns():
    # With several predictors, rounding chooses among splits that part the same responses.
    fit = cwb.fit(X[:, 0], shifts(MEANS), FOREST)
    peer = RandomForestRegressor(50, min_samples_leaf=2, oob_score=True, random_state=0)
    peer.fit(X[:, :1], MEANS)
    assert_allclose(
        cwb.predict(fit, AT[:, 0]).value.mean()[:, 0], peer.predict(AT[:, :1]), atol=1e-5
    )
    goodness = cwb.r_squared(fit)
    assert_allclose([goodness.value, goodness.adjusted], peer.oob_score_, atol=1e-5)


def test_whole_numbers_and_units_of_measurement_choose_the_same_sides():
    x, at = np.round(20 * X[:, 0]), np.arange(0, 20, 0.5)
    peer = RandomForestRegressor(50, min_samples_leaf=2, random_state=0).fit(x[:, None], MEANS)
    for scale, offset in ((1, 1990), (1e-9, 0)):
        fit = cwb.fit(scale * x + offset, shifts(MEANS), FOREST)
        found = cwb.predict(fit, scale * at + offset).value.mean()[:, 0]
        assert_allclose(found, peer.predict(at[:, None]), atol=1e-5)


def test_an_outlier_or_a_long_tail_hides_no_split():
    for x in (np.r_[np.linspace(0, 1, 39), 1e9], np.logspace(-9, 0, 40)):
        fit = cwb.fit(x, shifts(5 * (np.arange(40) > 7)), FOREST)
        assert_allclose(cwb.predict(fit, x[[1, 15]]).value.mean()[:, 0], [0, 5], atol=0.1)


@pytest.mark.parametrize("model", [FOREST, cwb.Lasso()], ids=repr)
def test_on_a_panel_a_new_responses_interval_is_about_as_wide_as_the_errors(model):
    unit, year = np.divmod(np.arange(120), 12)
    x = {"state": np.array(list("abcdefghij"))[unit], "year": year, "z": X[:, 0]}
    fit = cwb.fit(x, shifts(2 * unit + 0.5 * year + MEANS), model)
    found = cwb.bootstrap(fit, {"state": "b", "year": 5, "z": 0.5}, KEY, new_response=True)
    error = np.sqrt(np.mean(cwb.r_squared(fit).residuals ** 2))
    assert found.low < 4.6 < found.high and found.high - found.low < 10 * error


def test_it_predicts_under_jit_and_from_a_file_without_scikit_learn(fit, tmp_path, monkeypatch):
    wanted = cwb.predict(fit, AT).value.values
    cwb.save(fit, tmp_path / "fit.npz")
    monkeypatch.setitem(sys.modules, "sklearn.tree", None)
    loaded = cwb.load(tmp_path / "fit.npz")
    assert_allclose(jax.jit(cwb.predict)(loaded, AT).value.values, wanted, atol=1e-5)
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(ImportError, match=r"cwb\[forest\]"):
        cwb.fit(X, fit.y, FOREST)


def test_importance_finds_a_category_that_acts_on_the_spread():
    kind = np.array(list("abc"))[np.arange(120) % 3]
    y = cwb.Quantiles(0.1 * MEANS[:, None] + np.outer(1 + (kind == "b"), SHAPE))
    fit = cwb.fit({"noise": X[:, 1], "kind": kind}, y, FOREST)
    # Shuffling the only predictor that matters doubles the variance.
    assert_allclose(fit.model.importances, [0, 2, 2, 2], atol=0.25)
    text = str(fit.summary())
    assert text.index("kind ") < text.index("noise ") and "out of bag" in text


def test_units_leave_the_bag_together():
    unit = np.arange(120) // 6
    x, y = X[unit] + 0.01 * X, shifts(MEANS[40 + unit] + 0.05 * MEANS)
    assert cwb.r_squared(cwb.fit(x, y, FOREST)).value > 0.5
    assert cwb.r_squared(cwb.fit(x, y, FOREST, cluster=unit)).value < 0.05


def test_precision_weights_count_within_a_leaf():
    y, weights = shifts(np.arange(40) % 2), 1 + 8 * (np.arange(40) % 2)
    fit = cwb.fit(np.arange(40), y, cwb.Forest(50, 40), weights=weights)
    assert cwb.predict(fit, 3).value.mean()[0] == pytest.approx(0.9, abs=0.02)


def test_intervals_allow_for_the_bias(fit):
    truth = np.sin(6 * AT[:, :1])
    found = cwb.bootstrap(fit, AT, KEY, resamples=199)
    assert np.mean((found.low < truth) & (truth < found.high)) >= 0.9
    new = cwb.bootstrap(fit, AT, KEY, resamples=199, new_response=True)
    assert np.median(new.high - new.low) == pytest.approx(2 * 1.96 * 0.35, rel=0.25)
    added = cwb.predictive(fit, AT[:4]).value.covariance() - SHAPE.var()
    assert added.mean() == pytest.approx(0.35**2, rel=0.5)


def test_a_backtest_grows_the_trees_on_the_past_alone():
    fit = cwb.fit(np.arange(12), shifts([0] * 10 + [5, 5]), cwb.Forest(30, 1))
    errors = cwb.backtest(fit, forecasts=2).errors[0]
    assert errors[0] == pytest.approx(25) and errors[1] < 10


def test_refusals(fit):
    with pytest.raises(ValueError, match="used these responses to grow its trees"):
        cwb.permutation_test(fit, KEY)
    with pytest.raises(ValueError, match="learns its weights from the responses"):
        cwb.weights(X, AT, FOREST)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda y: cwb.fit(X, y, FOREST))(fit.y)
    with pytest.raises(ValueError, match="trees must be a whole number, 30 or more"):
        cwb.Forest(5)
