import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import cwb

AT = np.array([0.0, 3.0])


@pytest.fixture(scope="module")
def fit(data):
    return cwb.fit(data.t, data.y)


def test_a_mean_gets_students_interval_with_the_hc2_error(fit, data, hat, key):
    found = cwb.bootstrap(fit, AT, key, resamples=9999)
    design = np.c_[np.ones(24), data.t]
    rows, kept = np.c_[[1, 1], AT] @ np.linalg.pinv(design), 1 - np.diag(hat(data.t))
    error = np.sqrt(rows**2 @ ((data.means - hat(data.t) @ data.means) ** 2 / kept))
    freedom = np.sum(rows**2, axis=1) ** 2 / np.sum(rows**4 / kept, axis=1)
    reach = stats.t.ppf(0.975, freedom) * error
    assert_allclose(found.estimate[:, 0], rows @ data.means, atol=1e-5)
    assert_allclose((found.high - found.estimate)[:, 0], reach, rtol=0.04)
    assert_allclose((found.estimate - found.low)[:, 0], reach, rtol=0.04)


def test_bands_cover_whole_quantile_functions(data, key):
    truth = np.linspace(0, 40, 5)

    def run(key):
        noise, resample = jax.random.split(key)
        fit = cwb.fit(data.t, cwb.Quantiles(truth + jax.random.normal(noise, (24, 5))))
        found = [
            cwb.bootstrap(fit, 0.0, resample, lambda q: q.values, resamples=199, simultaneous=s)
            for s in (False, True)
        ]
        return jnp.stack([((b.low <= truth) & (truth <= b.high)).all() for b in found])

    pointwise, band = jax.jit(jax.vmap(run))(jax.random.split(key, 500)).mean(axis=0)
    assert pointwise < 0.85 and 0.92 <= band <= 0.98


def test_one_end_alone_has_its_derivative(fit, key):
    def high(at):
        return cwb.bootstrap(fit, at, key, resamples=39).high[0]

    assert_allclose(jax.jit(jax.grad(high))(1.0), (high(1.005) - high(0.995)) / 0.01, rtol=5e-3)


def test_structures_numpy_functions_and_single_queries(fit, key):
    both = cwb.bootstrap(fit, AT, key, lambda q: {"mean": q.mean()[0], "ends": q.values[::29]})
    assert both.low["mean"].shape == (2,) and both.high["ends"].shape == (2, 2)
    one = cwb.bootstrap(fit, AT[1], key, lambda q: float(np.mean(np.asarray(q.values))))
    assert one.low.shape == () and one.converged
    assert_allclose([one.low, one.high], [both.low["mean"][1], both.high["mean"][1]], atol=1e-4)


def test_a_statistic_is_read_afresh_at_each_call(fit, key):
    factor = 1

    def scaled(q):
        return factor * q.mean()

    first = cwb.bootstrap(fit, AT, key, scaled)
    factor = 10
    assert_allclose(cwb.bootstrap(fit, AT, key, scaled).high, 10 * first.high, rtol=1e-5)


def test_undefined_resamples_widen_the_interval_and_warn(fit, key):
    floor = cwb.predict(fit, AT).value.mean()[0] - 0.01
    with pytest.warns(cwb.ConvergenceWarning, match="NaN or infinite in up to"):
        found = cwb.bootstrap(fit, AT, key, lambda q: jnp.sqrt(q.mean() - floor))
    assert found.failed[0] > 300 and found.low[0] == -np.inf and found.high[0] == np.inf


def test_an_empty_window_spoils_its_own_query_alone(data, key):
    fit = cwb.fit(data.t, data.y, cwb.Local(1.5, "epan"))
    with pytest.warns(cwb.ConvergenceWarning, match="item 1 has degenerate weights"):
        found = cwb.bootstrap(fit, [0.0, 30.0], key)
    assert found.converged.tolist() == [True, False]
    assert found.low[0] < found.estimate[0] < found.high[0] and np.isnan(found.low[1])


def test_a_category_of_one_gets_no_interval(data, key):
    fit = cwb.fit(pd.DataFrame({"age": data.t, "rare": np.arange(24) == 0}), data.y)
    with pytest.warns(cwb.ConvergenceWarning, match="query 1 has no interval"):
        found = cwb.bootstrap(fit, pd.DataFrame({"rare": [0, 1], "age": [1.0, 0.0]}), key)
    assert found.converged.tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "level must be a number between 0 and 1"),
        ({"resamples": 38}, "resamples must be a whole number, 39 or more"),
        ({"statistic": "mean"}, "must be a function"),
        ({"statistic": lambda q: q}, "must return numbers"),
    ],
)
def test_bad_options_are_refused(fit, key, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cwb.bootstrap(fit, AT, key, **options)


def test_a_contrast_of_means_is_students_interval_for_the_slope(fit, data, hat, key):
    found = cwb.contrast(fit, AT, -1.0, key, resamples=9999)
    peer = sm.OLS(data.means, sm.add_constant(data.t)).fit(cov_type="HC2")
    row, kept = data.t - data.t.mean(), 1 - np.diag(hat(data.t))
    freedom = np.sum(row**2) ** 2 / np.sum(row**4 / kept)
    reach = stats.t.ppf(0.975, freedom) * peer.bse[1] * (AT + 1)
    assert_allclose(found.freedom, freedom, rtol=1e-4)
    assert_allclose(found.estimate[:, 0], peer.params[1] * (AT + 1), rtol=1e-4)
    assert_allclose((found.high - found.low)[:, 0], 2 * reach, rtol=0.04)


def test_baselines_pair_with_the_queries(fit, key):
    found = cwb.contrast(fit, AT, [0.0, 2.0], key, lambda q: q.values, simultaneous=True)
    assert found.low.shape == (2, 30) and not found.low[0].any() and not found.high[0].any()
    assert (found.low[1] < found.estimate[1]).all()
    with pytest.raises(ValueError, match="one query or one for each"):
        cwb.contrast(fit, AT, [0.0, 1.0, 2.0], key)


def test_an_interval_on_almost_no_freedom_says_so(data, key):
    fit = cwb.fit(pd.DataFrame({"age": data.t, "rare": np.arange(24) < 2}), data.y)
    with pytest.warns(UserWarning, match="query 1 rests on only about 1 degrees of freedom"):
        cwb.bootstrap(fit, pd.DataFrame({"rare": [0, 1], "age": [1.0, 0.0]}), key)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["lognormal", "leverage"])
def test_skewed_noise_and_a_noisy_far_point_are_covered(shifts, case):
    """A studentised bootstrap of pairs covers 87% of the first, and Student's interval 77%."""
    x = np.linspace(0, 1, 24) if case == "lognormal" else np.append(np.linspace(0, 1, 23), 10)

    def covers(seed):
        normal = np.random.default_rng(seed).normal(size=24)
        noise = (
            np.exp(1.5 * normal) - np.exp(1.125)
            if case == "lognormal"
            else normal * (1 + 9 * (x > 1))
        )
        fit, key = cwb.fit(x, shifts(noise)), jax.random.key(seed)
        interval = cwb.bootstrap(fit, 0.5 if case == "lognormal" else 10, key, resamples=399)
        return interval.low[0] < 0 < interval.high[0]

    assert np.mean([*map(covers, range(300))]) >= (0.85 if case == "lognormal" else 0.92)
