"""What the data said of sizes, units and dates travels with them, whatever happens to x."""

import tempfile
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import cwb

KEY = jax.random.key(0)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def unequal_table(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.permutation(np.geomspace(200, 5, 12).round().astype(int))
    groups = pd.DataFrame({"dose": rng.normal(size=12), "arm": ["a", "b", "c"] * 4})
    rows = groups.loc[groups.index.repeat(sizes)]
    return rows.assign(y=rng.lognormal(0.2 * rows.dose))


def answers(fit):
    at = np.array([[0.5, 0, 1, 0], [2, 1, 0, 0]])
    interval = cwb.bootstrap(fit, at, KEY, resamples=99)
    pvalues = [cwb.permutation_test(fit, KEY, 99, tested).pvalue for tested in (None, 0)]
    return cwb.predict(fit, at).value.values, interval.low, interval.high, jnp.stack(pvalues)


@jax.jit
def traced_answers(x, y):
    return answers(cwb.fit(x, y))


def saved_and_loaded(fit):
    with tempfile.TemporaryDirectory() as folder:
        cwb.save(fit, f"{folder}/fit.npz")
        return cwb.load(f"{folder}/fit.npz")


@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(0, 10**6))
def test_answers_and_pvalues_do_not_depend_on_how_x_is_held(seed):
    x, y = cwb.from_table(unequal_table(seed), ["dose", "arm"], "y", levels=20)
    fit, columns = cwb.fit(x, y), dict(zip(x.names, np.asarray(x).T, strict=True))
    held = pd.DataFrame(columns), pl.DataFrame(columns), pd.DataFrame(x.schema.table(x))
    fits = [cwb.fit(each, y) for each in (*held, np.asarray(x), x.tolist())]
    fits += [cwb.fit(x, list(y)), saved_and_loaded(fit), jax.jit(lambda fit: fit)(fit)]
    expected = answers(fit)
    for found in [*map(answers, fits), traced_answers(x, y)]:
        for one, other in zip(found[:3], expected, strict=False):
            np.testing.assert_allclose(one, other, rtol=2e-3, atol=2e-3)
        np.testing.assert_allclose(found[3], expected[3], atol=1e-6)
    assert all(each.sizes.tolist() == x.sizes.tolist() for each in fits)


@pytest.mark.parametrize("space", ["quantiles", "densities", "gaussians", "samples"])
def test_sizes_and_units_follow_the_responses(space):
    table = pd.DataFrame({"id": list("ppqqrr"), "visit": [0, 1] * 3}).loc[
        np.repeat(range(6), [5, 6, 7, 8, 9, 10])
    ]
    table["y"] = np.random.default_rng(0).normal(size=len(table))
    x, y = cwb.from_table(table, "visit", "y", group=["id", "visit"], space=space)
    chosen = [4, 0, 1]
    for moved in (
        y[chosen],
        cwb.stack([y[k] for k in chosen]),
        jax.jit(lambda y, rows: y[rows])(y, np.array(chosen)),
        y.marginal(0).to_quantiles(9).to_gaussians()[chosen],
        saved_and_loaded(cwb.fit(x, y)).y[chosen],
    ):
        assert (moved.sizes.tolist(), moved.units.tolist()) == ([9, 5, 6], [2, 0, 0])
    assert cwb.from_samples([[1, 2, 4], [1, 3, 4, 8]], space=space).sizes.tolist() == [3, 4]


def test_a_prediction_has_no_size_and_stacks_with_responses():
    y = cwb.from_samples([[-1, 2, 4], [1, 3, 4, 8]], levels=12)
    halfway = cwb.geodesic(y[0], y[1], 0.5).value
    assert halfway.sizes is halfway.units is cwb.stack([y[0], halfway]).sizes is None
    assert cwb.fit([0, 1], y, sizes=[30, 40]).y.sizes.tolist() == [30, 40]
    slope = jax.grad(lambda y: y.mean().sum())(y.sampled(units=[0, 0]))
    np.testing.assert_allclose(slope.values, 1 / 12, rtol=1e-5)


def mean_at(fit, at):
    return np.asarray(cwb.predict(fit, at).value.mean())[..., 0]


def seasonal_fit(dates, values, **options):
    table = pd.DataFrame({"date": dates, "y": values})
    x, y = cwb.from_table(table, "date", "y", period="month", **options)
    return cwb.fit(x, y, cwb.Global(formula="harmonic(date, 1)"))


def test_a_date_in_a_query_names_the_month_that_holds_it():
    days = pd.date_range("2010-01-01", "2013-12-31")
    fit = seasonal_fit(days, 10 * np.sin(2 * np.pi * (days.day_of_year - 105.3) / 365.25))
    for each in (fit, saved_and_loaded(fit), cwb.fit(fit.x[::-1], fit.y[::-1], fit.model)):
        dates = ["2014-04", "2014-04-15", pd.Timestamp("2014-04-30 23:59"), 20140415]
        np.testing.assert_allclose(mean_at(each, dates), 0, atol=0.15)
    under_jit = jax.jit(lambda fit: cwb.predict(fit, "2014-04-15").value.mean())(fit)
    np.testing.assert_allclose(under_jit, 0, atol=0.15)
    # A number is taken as it is, so that curves and derivatives stay smooth.
    np.testing.assert_allclose(mean_at(fit, 2014 + 104 / 365), 2.4, atol=0.2)


def test_a_query_in_digits_is_read_as_its_column_was():
    years, months = np.divmod(np.arange(48).repeat(3), 12)
    values = -10 * np.cos(2 * np.pi * months / 12) + np.tile([-1, 0, 1], 48)
    fit = seasonal_fit(201001 + 100 * years + months, values)
    for at in ([201401, 201407], {"Date": ["201401", "201407"]}, ["2014-01-20", 201407]):
        np.testing.assert_allclose(mean_at(fit, at), [-10, 10], atol=0.05)
    with pytest.raises(ValueError, match="201413 is neither a year nor a date"):
        mean_at(fit, 201413)
    assert not jax.jit(cwb.predict)(fit, 201407.0).converged
    table = pd.DataFrame({"date": 201001 + 100 * years + months, "y": values})
    pooled, _ = cwb.from_table(table, "date", "y", period="monthofyear")
    np.testing.assert_array_equal(cwb.weights(pooled, 201407), cwb.weights(pooled, 7))


@pytest.mark.parametrize(
    ("period", "start"), [("Y", "2021-01-01"), ("Q", "2021-04-01"), ("W", "2021-05-17")]
)
def test_pandas_periods_are_kept(period, start):
    x = pd.DataFrame({"t": pd.period_range("2019-01-01", periods=3, freq=period)})
    expected = cwb.weights({"t": x["t"].dt.to_timestamp()}, start)
    np.testing.assert_allclose(cwb.weights(x, "2021-05-20"), expected, rtol=1e-5)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
def test_a_frame_with_a_date_and_a_number(frame):
    dates = np.array(["2000-01-01", "2001-01-01", "2003-01-01"], "datetime64[ms]")
    for column in (dates, dates.astype("datetime64[D]").tolist()):
        x = frame({"date": column, "dose": [1, 5, 2]})
        fit = cwb.fit(x, cwb.Quantiles([[0, 1], [1, 2], [3, 4]]))
        assert fit.x.tolist() == [[2000, 1], [2001, 5], [2003, 2]]
        assert [each.kind for each in fit.schema.predictors] == ["date", "number"]
        np.testing.assert_allclose(mean_at(fit, x), [0.5, 1.5, 3.5], atol=1e-5)


def test_a_frame_of_one_column_takes_the_queries_of_its_vector():
    x = np.array([1.0, 2, 4])
    for at in (3, [3, 5]):
        np.testing.assert_array_equal(cwb.weights(pd.DataFrame({"t": x}), at), cwb.weights(x, at))


def test_a_number_that_looks_like_a_date_stays_a_number():
    x = pd.Series(2021 + np.array([10, 61, 200]) / 365, name="price")
    fit = cwb.fit(x, cwb.Quantiles([[0, 9], [0, 5], [0, 1]]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        cwb.predict(fit, 2025 + 61 / 365)
    assert "price = 2025.17" in str(caught[0].message)


@pytest.mark.parametrize("space", ["quantiles", "gaussians"])
def test_what_needs_no_sizes_answers_alike_with_them(space):
    rows = unequal_table(0).reset_index(names="id")
    x, y = cwb.from_table(rows, "dose", "y", group="id", space=space)

    def unaffected(y):
        fit = cwb.fit(x.tolist(), y)
        cwb.plot.observed_fitted(fit)
        cwb.plot.calibration(cwb.predictive(fit, x), y)
        plt.close("all")
        return (
            cwb.backtest(fit, forecasts=3).errors,
            cwb.r_squared(fit).residuals,
            cwb.principal_modes(y, 1).scores,
            cwb.squared_distance(y, y[0]).value,
            cwb.predictive(fit, 0.0).value.covariance(),
        )

    for one, other in zip(unaffected(y), unaffected(y.bare()), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("space", ["quantiles", "gaussians", "densities", "samples"])
def test_a_mixture_has_no_sample_size(space):
    rng = np.random.default_rng(0)
    y = cwb.from_samples([rng.normal(size=size) for size in (40, 60)], space=space)
    assert y.sizes is not None and y.mixture(jnp.array([0.5, 0.5])).sizes is None
