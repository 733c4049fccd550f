import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import cwb
from cwb.crossvalidation import BandwidthWarning

RNG = np.random.default_rng(2)
X = np.sort(RNG.uniform(size=24))
NOISE = RNG.normal(size=24)
CURVE = np.sin(6 * X) + 0.35 * NOISE
SHAPE = norm.ppf((np.arange(30) + 0.5) / 30)


def shifts(means):
    return cwb.Quantiles(means[:, None] + SHAPE)


def held_out_error(bandwidth, fold):
    misses = []
    for i in range(24):
        rest = fold != fold[i]
        root_kernel = np.exp(-(((X[rest] - X[i]) / bandwidth) ** 2) / 4)
        misses.append(np.polyfit(X[rest] - X[i], CURVE[rest], 1, w=root_kernel)[1] - CURVE[i])
    return np.mean(np.square(misses))


@pytest.mark.parametrize("folds", [None, 4])
def test_the_curve_is_that_of_refitting(folds):
    fit = cwb.fit(X, shifts(CURVE), cwb.Local(folds=folds))
    widths = np.asarray(fit.search.bandwidths, float)[2:]
    expected = [held_out_error(width, np.arange(24) % (folds or 24)) for width in widths]
    assert_allclose(fit.search.errors[2:], expected, rtol=2e-3)
    assert fit.model == cwb.Local(widths[np.argmin(expected)])
    assert not fit.search.at_edge and fit.search.folds == (folds or 24)


def test_units_offsets_and_order_do_not_matter():
    order, plain = RNG.permutation(24), cwb.fit(X, shifts(CURVE), cwb.Local(folds=4))
    moved = cwb.fit(1.7e9 + 1e3 * X[order], shifts(CURVE[order]), cwb.Local(folds=4))
    assert_allclose(moved.model.bandwidth, 1e3 * plain.model.bandwidth, rtol=1e-4)


def test_no_window_is_left_empty():
    with pytest.warns(BandwidthWarning, match="narrowest"):
        fit = cwb.fit(X, shifts(np.sin(6 * X)), cwb.Local(kernel="epan"))
    for width, error in zip(fit.search.bandwidths.tolist(), fit.search.errors, strict=True):
        neighbours = (np.abs(X - X[:, None]) < width).sum(axis=1) - 1
        assert np.isfinite(error) == (neighbours.min() >= 2)
    # Held-out twins predict each other at any bandwidth; the points between them must work too.
    twins = np.repeat(X[::2], 2)
    with pytest.warns(BandwidthWarning, match="narrowest"):
        fit = cwb.fit(twins, shifts(np.repeat(NOISE[:12], 2)), cwb.Local(kernel="epan"))
    assert np.isfinite(cwb.weights(twins, np.linspace(X[0], X[-2], 500), fit.model)).all()


def test_a_line_is_reported_at_the_wide_edge():
    with pytest.warns(BandwidthWarning, match="widest"):
        fit = cwb.fit(X, shifts(X), cwb.Local())
    assert fit.search.at_edge and fit.model.bandwidth == fit.search.bandwidths[-1]


@pytest.mark.filterwarnings("ignore::cwb.crossvalidation.BandwidthWarning")
def test_each_predictor_gets_its_own_bandwidth():
    idle = np.random.default_rng(0).uniform(size=24)
    fit = cwb.fit(np.c_[1000 * idle, X], shifts(CURVE), cwb.Local())
    assert fit.model.bandwidth[0] > 300 and fit.model.bandwidth[1] < 0.15
    chosen = np.asarray(fit.search.bandwidths) == np.array(fit.model.bandwidth)[:, None]
    assert_allclose(fit.search.errors[chosen], fit.search.errors.min(), rtol=1e-4)


def test_traced_fits_choose_the_same_and_flag_hopeless_data():
    def choose(x, means):
        return cwb.fit(x, shifts(means), cwb.Local())

    fits = jax.jit(jax.vmap(choose))(np.stack([X, 0 * X, X]), np.stack([CURVE, CURVE, 0 * X]))
    assert_allclose(fits.model.bandwidth, [choose(X, CURVE).model.bandwidth, np.nan, np.nan], 1e-4)
    assert fits.search.converged.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("x", "means", "options", "message"),
    [
        (X[:2], CURVE[:2], {}, "too few responses"),
        (0 * X + 0.1, CURVE, {}, "predictor is constant"),
        (X, 0 * X + 0.1, {}, "responses are identical"),
        (X[0] == X, CURVE, {}, "too few distinct predictor values"),
        (X, CURVE, {"folds": 25}, "only 24"),
        (X, CURVE, {"folds": 1}, "2 or more"),
        (X, CURVE, {"folds": 5, "bandwidth": 1}, "not both"),
    ],
)
def test_refusals(x, means, options, message):
    with pytest.raises(ValueError, match=message):
        cwb.fit(x, shifts(means), cwb.Local(**options))


def test_no_run_of_a_study_gets_a_bandwidth_that_is_wild_between_the_data():
    rng, at = np.random.default_rng(0), np.linspace(0.1, 0.9, 41)
    x = rng.uniform(size=(600, 25))

    def error(x, means):
        fit = cwb.fit(x, shifts(means), cwb.Local())
        return ((cwb.weights(x, at, fit.model) @ means - np.sin(6 * at)) ** 2).mean()

    errors = jax.jit(jax.vmap(error))(x, np.sin(6 * x) + rng.normal(0, 0.2, x.shape))
    # A constant would have an error of 0.5.
    assert errors.max() < 0.35 and np.median(errors) < 0.015


@pytest.mark.filterwarnings("ignore::cwb.crossvalidation.BandwidthWarning")
def test_many_predictors_widen_together_and_too_many_are_refused():
    x = np.random.default_rng(0).normal(size=(2000, 40))
    means = x[:, 0] - x[:, 1]
    fit = cwb.fit(x[:240, :15], shifts(means[:240]), cwb.Local())
    assert (fit.search.errors == fit.search.errors[0]).all()
    assert_allclose(cwb.predict(fit, x[-3:, :15]).value.mean()[:, 0], means[-3:], atol=1e-3)
    with pytest.raises(ValueError, match="got 2,000 with 40"):
        cwb.fit(x, shifts(means), cwb.Local())
