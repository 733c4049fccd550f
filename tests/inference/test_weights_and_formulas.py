"""Weighted fits and formulas, against statsmodels on the responses' means."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cwb

WEIGHTS = np.random.default_rng(0).integers(1, 30, 24).astype(float)


@pytest.fixture(scope="module")
def table(data):
    sex = np.where(data.x[:, 1] > 0, "m", "f")
    return pd.DataFrame({"age": 50 + 10 * data.t, "sex": sex, "mean": data.means, "w": WEIGHTS})


def predictors(table):
    return pd.get_dummies(table[["age", "sex"]], prefix_sep="=", dtype=float)


def test_size_weights_are_least_squares_on_the_rows(table):
    rows = table.loc[table.index.repeat(WEIGHTS + 2)].copy()
    rows["value"] = rows["mean"] + np.random.default_rng(0).gamma(2, size=len(rows))
    x, y = cwb.from_table(rows, ["age", "sex"], "value", levels=30)
    fit = cwb.fit(x, y, cwb.Global(formula="poly(age, 2) * sex"), weights=x.sizes)
    at = pd.DataFrame({"sex": ["f", "m"], "age": [45, 70]})
    peer = smf.ols("value ~ (age + I(age**2)) * sex", rows).fit()
    assert_allclose(cwb.predict(fit, at).value.mean()[:, 0], peer.predict(at), rtol=1e-4)
    assert sorted(fit.sizes) == sorted(WEIGHTS + 2)


def test_every_statistic_is_weighted(table, shifts, key):
    fit = cwb.fit(predictors(table), shifts(table["mean"]), weights=1e20 * WEIGHTS)
    model = smf.wls("mean ~ age + sex", table, weights=WEIGHTS)
    peer, robust = model.fit(), model.fit(cov_type="HC2")
    summary = fit.summary()
    found = summary.r_squared.value, summary.r_squared.adjusted, summary.test.statistic
    assert_allclose(found, [peer.rsquared, peer.rsquared_adj, peer.fvalue], rtol=1e-4)
    exact = cwb.permutation_test(fit, key, predictors="sex", exchangeable=True)
    assert_allclose(exact.statistic, peer.tvalues["sex[T.m]"] ** 2, rtol=1e-3)
    assert_allclose(exact.pvalue, peer.pvalues["sex[T.m]"], atol=0.08)
    frame, order = summary.to_pandas(), ["age", "sex[T.m]"]
    assert frame.term.tolist() == ["age", "sex=m"]
    assert_allclose(frame.estimate, peer.params[order], rtol=1e-4)
    assert_allclose(frame.standard_error, robust.bse[order], rtol=1e-4)
    interval = cwb.contrast(fit, {"age": 51, "sex": "f"}, {"age": 50, "sex": "f"}, key)
    reach = (frame.high - frame.low)[0]
    assert_allclose((interval.high - interval.low)[0], reach, rtol=0.1)


def test_a_backtest_is_weighted(data, shifts):
    time = np.arange(24.0)
    found = cwb.backtest(cwb.fit(time, shifts(data.means), weights=WEIGHTS), embedded=True)
    errors = []
    for k in range(13, 24):
        line = np.polyfit(time[:k], data.means[:k], 1, w=WEIGHTS[:k] ** 0.5)
        forecasts = np.polyval(line, k), np.average(data.means[:k], weights=WEIGHTS[:k])
        errors.append((np.array(forecasts) - data.means[k]) ** 2)
    expected = np.average(errors, axis=0, weights=WEIGHTS[13:])
    assert_allclose([found.model, found.no_trend], expected, rtol=1e-4)


def test_a_local_fit_multiplies_its_kernel_by_the_weights(data):
    fit = cwb.fit(data.t, data.y, cwb.Local(1.5), weights=WEIGHTS)
    roots = np.sqrt(WEIGHTS * np.exp(-((data.t - 0.3) ** 2) / (2 * 1.5**2)))
    expected = np.polyfit(data.t - 0.3, data.means, 1, w=roots)[1]
    assert_allclose(cwb.predict(fit, 0.3).value.mean(), expected, atol=1e-5)


def test_a_response_with_no_weight_is_dropped(data):
    model, far = cwb.Global(formula="spline(x, 3)"), np.append(data.t, 500)
    fit = cwb.fit(far, data.y[np.arange(25) % 24], model, weights=np.append(WEIGHTS, 0))
    without = cwb.fit(data.t, data.y, model, weights=WEIGHTS)
    assert_allclose(*(cwb.predict(each, 0.3).value.values for each in (fit, without)))


def test_a_model_of_ones_own_takes_precision_or_is_refused(data):
    class Flat(cwb.Model):
        def weights(self, x, at):
            return np.full((len(at), len(x)), 1 / len(x))

    class Weighted(cwb.Model):
        def weights(self, x, at, precision=None):
            return np.tile(precision / precision.sum(), (len(at), 1))

    with pytest.raises(ValueError, match="takes precision=, and that of Flat does not"):
        cwb.fit(data.t, data.y, Flat(), weights=WEIGHTS)
    found = cwb.predict(cwb.fit(data.t, data.y, Weighted(), weights=WEIGHTS), 0.0)
    assert_allclose(found.value.mean(), np.average(data.means, weights=WEIGHTS), atol=1e-5)


def test_a_formula_speaks_of_the_original_predictors(table, shifts, key):
    model = cwb.Global(formula="poly(age, 2) + age:sex + sex")
    fit = cwb.fit(predictors(table), shifts(table["mean"]), model)
    full = smf.ols("mean ~ age * sex + I(age**2)", table).fit()
    for name, rest in (("age", "sex"), ("sex:age", "age + I(age**2) + sex")):
        expected = full.compare_f_test(smf.ols(f"mean ~ {rest}", table).fit())[0]
        assert_allclose(cwb.permutation_test(fit, key, 99, name).statistic, expected, rtol=1e-3)
    assert fit.extrapolates({"age": [50, 99], "sex": "m"}).tolist() == [False, True]
    with pytest.raises(ValueError, match=r"log\(age\)"):
        cwb.weights(table.age, [40, -1], cwb.Global(formula="log(age)"))


def test_effects_of_a_formula_are_in_the_predictors_units(table, shifts):
    fit = cwb.fit(predictors(table), shifts(table["mean"]), cwb.Global(formula="log(age) * sex"))
    centred = table.assign(log=np.log(table.age) - np.log(table.age).mean())
    peer = smf.ols("mean ~ log * sex", centred).fit(cov_type="HC2")
    frame = fit.summary().to_pandas().set_index("term").loc[["log(age)", "sex=m", "log(age):sex=m"]]
    order = ["log", "sex[T.m]", "log:sex[T.m]"]
    assert_allclose(frame.estimate, peer.params[order], rtol=1e-4)
    assert_allclose(frame.standard_error, peer.bse[order], rtol=1e-4)


def test_a_spline_is_placed_anew_for_each_forecast(data, shifts):
    time, model = np.arange(24.0), cwb.Global(formula="spline(x, 4)")
    found = cwb.backtest(cwb.fit(time, shifts(data.means), model), embedded=True)
    forecasts = [cwb.weights(time[:k], k, model) @ data.means[:k] for k in range(13, 24)]
    assert_allclose(found.errors[0], (data.means[13:] - forecasts) ** 2, atol=1e-4)


def test_a_weighted_formula_runs_under_jit_and_grad(data):
    years, model = 1990 + np.arange(24.0), cwb.Global(formula="poly(x, 3)")

    def mean(x, weights, at):
        return cwb.predict(cwb.fit(x, data.y, model, weights=weights), at).value.mean()[0]

    powers = np.vander(years - 2016, 4, increasing=True)
    expected = sm.WLS(data.means, powers, WEIGHTS).fit().params[:2]
    assert_allclose(jax.jit(jax.value_and_grad(mean, 2))(years, WEIGHTS, 2016.0), expected, 1e-3)


@pytest.mark.parametrize("form", [pd.DataFrame, dict])
def test_predictors_may_hold_labels_and_dates(table, shifts, form):
    days = pd.date_range("2021-01-01", periods=24, freq="10D")
    fit = cwb.fit(form({"date": days, "sex": table.sex}), shifts(table["mean"]))
    peer = smf.ols("mean ~ day + sex", table.assign(day=days.day_of_year)).fit()
    found = cwb.predict(fit, {"date": "2021-02-01", "sex": "m"}).value.mean()
    assert_allclose(found, peer.predict(pd.DataFrame({"day": [32], "sex": ["m"]})), atol=1e-4)
    with pytest.raises(ValueError, match="24 labels in 24 rows"):
        cwb.fit(form({"date": days.astype(str)}), fit.y)
    with pytest.raises(ValueError, match="row 3 of x has no 'sex'"):
        cwb.fit(form({"sex": table.sex.mask(table.index == 3)}), fit.y)
