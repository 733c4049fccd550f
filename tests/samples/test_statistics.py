"""Tests, intervals and forecasts on samples, where the truth is known."""

import jax
import numpy as np
import pytest

import cwb
from tests.samples.clouds import skewed

X, KEY = np.linspace(0, 1, 24), jax.random.key(0)
SOLVERS = {
    "Linear": cwb.Linear(),
    "Sliced": cwb.Sliced(),
    "Copula": cwb.Copula(),
    "Particles": cwb.Particles(),
}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    "name",
    SOLVERS,
)
def test_every_statistic_finds_a_trend(name):
    points = skewed(X)
    fit = cwb.fit(X, cwb.Samples(points), solver=SOLVERS[name])
    summary = fit.summary(permutations=99)
    assert 0.4 < summary.r_squared.value < 1 and summary.test.pvalue == pytest.approx(0.01)
    slopes = np.polyfit(X, points.mean(axis=1), 1)[0]
    np.testing.assert_allclose(summary.to_pandas().estimate, slopes, rtol=1e-3)
    change = cwb.contrast(fit, 1.0, 0.0, KEY, resamples=99)
    np.testing.assert_allclose(change.estimate, slopes, rtol=1e-3)
    assert (change.low < slopes).all() and (slopes < change.high).all() and (change.low > 0).all()
    band = cwb.bootstrap(fit, 0.5, KEY, lambda y: y.covariance()[0, 0], resamples=99)
    truth = skewed([0.5], 10**5)[0, :, 0].var()
    assert band.low < band.estimate < band.high and band.low < truth < band.high
    one, wide = (f(fit, 0.5).value.covariance().trace() for f in (cwb.predict, cwb.predictive))
    assert one < wide < 1.25 * one


def test_samples_of_unequal_sizes_may_be_closed_over():
    rows = [cloud[: 40 + k] for k, cloud in enumerate(skewed(0 * X))]
    y = cwb.from_samples(rows, space="samples")

    def pvalues(key):
        test = cwb.anova(y, X < 0.5, key, permutations=99)
        return test.pvalue, test.pvalue_means, test.pvalue_variances

    np.testing.assert_allclose(jax.jit(pvalues)(KEY), pvalues(KEY), atol=0.021)


def test_the_statistics_of_the_responses_alone():
    is_late = np.arange(24) >= 10
    y = cwb.Samples(skewed(1.0 * is_late)).sampled(np.tile([64, 48], 12))
    assert cwb.anova(y, is_late, KEY, permutations=99).pvalue <= 0.02
    found = cwb.change_point(y, KEY, permutations=99)
    assert found.index == 10 and found.pvalue <= 0.02
    assert abs(np.corrcoef(cwb.principal_modes(y, 2).scores[:, 0], is_late)[0, 1]) > 0.95


def test_a_local_fit_and_a_backtest():
    fit = cwb.fit(X, cwb.Samples(skewed(1 + np.sin(5 * X))), cwb.Local())
    assert fit.model.bandwidth < 0.25
    roots = np.exp(-(((X - 0.3) / float(fit.model.bandwidth)) ** 2) / 4)
    wanted = np.polyfit(X - 0.3, np.asarray(fit.y.points).mean(axis=1), 1, w=roots)[1]
    np.testing.assert_allclose(cwb.predict(fit, 0.3).value.mean(), wanted, rtol=1e-4)
    found = cwb.backtest(cwb.fit(X, cwb.Samples(skewed(4 * X))))
    assert found.converged and found.model < found.last_observed < found.no_trend / 5


@pytest.mark.parametrize("changed", ["a", "dependence"])
def test_a_copula_names_the_part_that_changed(changed):
    first, second = np.random.default_rng(0).normal(size=(2, 24, 200))
    rho = 0.8 * X[:, None] * (changed == "dependence")
    points = np.exp(np.stack([first, rho * first + np.sqrt(1 - rho**2) * second], -1) / 2)
    points[..., 0] *= 1 + X[:, None] * (changed == "a")
    fit = cwb.fit(X, cwb.Samples(points, names=["a", "b"]), solver=cwb.Copula())
    summary = fit.summary()
    assert list(summary.parts) == ["a", "b", "dependence"] and "Holm" in repr(summary)
    for name, (goodness, test) in summary.parts.items():
        assert (test.pvalue < 0.01) == (goodness.value > 0.5) == (name == changed)
    margin = cwb.fit(X, cwb.Quantiles(np.sort(points[..., 0])))
    assert abs(summary.parts["a"][0].value - cwb.r_squared(margin).value) < 1e-4


@pytest.mark.parametrize("name", ["Linear", "Sliced", "Copula"])
def test_a_vmapped_study_rejects_a_true_null_at_its_level(name):
    def run(key):
        data, test = jax.random.split(key)
        y = cwb.Samples(jax.numpy.exp(jax.random.normal(data, (24, 40, 3)) / 2))
        fit = cwb.fit(X, y, solver=SOLVERS[name])
        return cwb.permutation_test(fit, test, permutations=99).pvalue

    pvalues = np.asarray(cwb.monte_carlo(run, KEY, 300, progress=False).values)
    assert 0.015 < np.mean(pvalues <= 0.0501) < 0.09
