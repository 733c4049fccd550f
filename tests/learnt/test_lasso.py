"""The lasso, against scikit-learn's and against what is known of its data."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import MultiTaskLasso

import cwb

KEY, SHAPE = jax.random.key(0), np.linspace(-1, 1, 8)


def data(n=60, p=8, seed=0):
    """The first predictor moves the mean, and the second the spread. All are correlated."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    values = (x[:, :1] + rng.normal(0, 0.3, (n, 1))) + (8 + x[:, 1:2]) * SHAPE
    return x, cwb.Quantiles(values + rng.uniform(0, 0.3, (n, 8)))


@pytest.fixture(scope="module")
def fit():
    return cwb.fit(*data(), cwb.Lasso())


@pytest.mark.parametrize("p", [8, 90])
def test_the_path_and_the_predictions_are_scikit_learns(p):
    x, y = data(p=p)
    z, vectors = (x - x.mean(0)) / x.std(0), np.asarray(y.values, float) / 8**0.5
    fit = cwb.fit(x * np.logspace(-6, 6, p), y, cwb.Lasso(0.02))
    used = np.isfinite(fit.model.penalties)
    for penalty, effects in zip(fit.model.penalties[used], fit.model.path[used], strict=True):
        peer = MultiTaskLasso(penalty, tol=1e-10, max_iter=10**5).fit(z, vectors)
        assert_allclose(effects, np.linalg.norm(peer.coef_, axis=0), atol=0.005)
    assert penalty == 0.02 and (fit.model.selected == peer.coef_.any(axis=0)).all()
    found = cwb.predict(fit, np.asarray(fit.x)[:4]).value.values
    assert_allclose(found, 8**0.5 * peer.predict(z[:4]), atol=1e-4)


def test_it_selects_among_more_predictors_than_responses():
    x, y = data(40, 200)
    fit = cwb.fit(np.column_stack([x, np.ones(40), x[:, 5]]), y, cwb.Lasso())
    assert fit.model.selected[:2].all() and fit.model.selected.sum() < 10
    with pytest.raises(ValueError, match="202 terms with only 40 responses"):
        cwb.bootstrap(fit, fit.x[0], KEY)
    assert cwb.bootstrap(fit, fit.x[0], KEY, new_response=True).converged


def test_a_new_responses_interval_allows_for_the_selection():
    rng, covered = np.random.default_rng(4), []
    for _ in range(4):
        x = rng.normal(size=(80, 200))
        means = x[:, :8].sum(axis=1, keepdims=True) + rng.normal(0, 0.5, (80, 1))
        fit = cwb.fit(x[:50], cwb.Quantiles(means[:50] + SHAPE), cwb.Lasso())
        found = cwb.bootstrap(fit, x[50:], KEY, resamples=199, new_response=True)
        covered.append((found.low < means[50:]) & (means[50:] < found.high))
    assert np.mean(covered) > 0.88


def test_noise_selects_nothing():
    fit = cwb.fit(data(seed=1)[0], data()[1], cwb.Lasso())
    assert not fit.model.selected.any() and "No predictor is selected" in str(fit.summary())
    assert_allclose(cwb.weights(fit.x, np.ones(8), fit.model), 1 / 60, rtol=1e-6)


def test_a_categorys_levels_enter_together():
    (x, y), kind = data(), np.array(list("abcd"))[np.arange(60) % 4]
    table = {"x": x[:, 0], "kind": kind, "idle": np.array(list("uvw"))[np.arange(60) % 3]}
    fit = cwb.fit(table, cwb.Quantiles(y.values + 3 * (kind == "c")[:, None]), cwb.Lasso())
    assert fit.model.selected.tolist() == [True] * 5 + [False] * 3
    assert np.nanmax(np.ptp(fit.model.path[:, 1:5], axis=1)) == 0


def test_a_precision_weight_counts_as_repeats():
    (x, y), counts = data(), 1 + np.arange(60) % 3
    rows = np.repeat(np.arange(60), counts)
    fits = cwb.fit(x, y, cwb.Lasso(0.1), weights=counts), cwb.fit(x[rows], y[rows], cwb.Lasso(0.1))
    assert_allclose(*(cwb.predict(each, x[:4]).value.values for each in fits), atol=1e-4)


def test_a_units_responses_are_held_out_together():
    (x, _), (_, y), unit = data(12, 30), data(12, seed=1), np.arange(60) // 5
    assert cwb.fit(x[unit], y[unit], cwb.Lasso()).model.selected.sum() > 5
    assert cwb.fit(x[unit], y[unit], cwb.Lasso(), cluster=unit).model.selected.sum() <= 1


@pytest.mark.parametrize("double", [False, True])
def test_it_is_the_same_under_jit(double):
    with jax.enable_x64(double):
        x, y = data()

        def predicted(x, y):
            return cwb.predict(cwb.fit(x, y, cwb.Lasso()), x[:4]).value.values

        assert_allclose(jax.jit(predicted)(x, y), predicted(x[:], y), atol=1e-4)


def test_the_order_of_the_rows_and_a_file_change_nothing(fit, tmp_path):
    cwb.save(cwb.fit(np.asarray(fit.x)[::-1], fit.y[::-1], cwb.Lasso()), tmp_path / "fit.npz")
    loaded = cwb.load(tmp_path / "fit.npz")
    assert loaded.model.penalty == pytest.approx(fit.model.penalty, rel=1e-5)
    assert_allclose(*(cwb.predict(f, np.ones(8)).value.values for f in (fit, loaded)), atol=1e-4)
    assert loaded.model.selected.tolist() == [True, True] + [False] * 6


def test_tests_are_refused_and_intervals_ignore_the_selection(fit):
    for predictors in (None, 0):
        with pytest.raises(ValueError, match="used these responses to select its predictors"):
            cwb.permutation_test(fit, KEY, predictors=predictors)
    found, plain = (
        cwb.contrast(each, np.eye(8)[[0, 7]], np.zeros(8), KEY)
        for each in (fit, cwb.fit(fit.x, fit.y))
    )
    assert 0.6 < found.estimate[0, 0] < 1 and found.estimate[1, 0] == pytest.approx(0, abs=1e-6)
    assert_allclose(found.high[0], plain.high[0])
    assert_allclose(found.low, np.minimum(plain.low, found.estimate))


def test_a_backtest_selects_on_the_past_alone():
    x = {"year": np.arange(10), "law": np.arange(10) >= 8}
    fit = cwb.fit(x, cwb.Quantiles(5.0 * x["law"][:, None] + SHAPE), cwb.Lasso(0.01))
    assert_allclose(cwb.backtest(fit, forecasts=2).errors[0], [25, 0], atol=0.01)


def test_the_path_is_drawn(fit):
    effects, errors = cwb.plot.path(fit).axes
    assert [text.get_text() for text in effects.get_legend().get_texts()][:2] == ["x1", "x2"]
    assert_allclose(errors.lines[1].get_ydata(), fit.model.errors)
    with pytest.raises(ValueError, match="only a lasso"):
        cwb.plot.path(cwb.fit(fit.x, fit.y))
    plt.close("all")
