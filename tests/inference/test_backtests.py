import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cwb


def refit_at_each_origin(time, means, targets, horizon):
    errors, times = [], np.unique(time)
    for target in targets:
        origin = times[np.searchsorted(times, time[target]) - horizon]
        past = time <= origin
        line = np.polyval(np.polyfit(time[past], means[past], 1), time[target])
        forecasts = np.array([line, means[past].mean(), means[time == origin].mean()])
        drift = forecasts[2] + (forecasts[2] - means[time == times[0]].mean()) * (
            (time[target] - origin) / (origin - times[0])
        )
        forecasts = np.append(forecasts, drift)
        errors.append((forecasts - means[target]) ** 2)
    return np.transpose(errors)


@pytest.mark.parametrize("embedded", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_matches_refitting_in_a_loop(data, shifts, tied, embedded):
    time = 1900.0 + np.argsort(np.argsort(data.t)) // (2 if tied else 1)
    found = cwb.backtest(cwb.fit(time, shifts(data.means)), horizon=3, embedded=embedded)
    assert sorted(found.targets.tolist()) == sorted(np.argsort(time)[-10:])
    expected = refit_at_each_origin(time, data.means, np.asarray(found.targets), 3)
    assert_allclose(found.errors, expected, atol=1e-4)
    means = expected.mean(axis=1)
    assert_allclose(
        [found.model, found.no_trend, found.last_observed, found.baselines["drift"]],
        means,
        rtol=1e-4,
    )
    assert_allclose(found.skill, 1 - means[0] / means[1:].min(), atol=1e-4)


def test_traced_with_several_predictors(data):
    def run(x, y):
        return cwb.backtest(cwb.fit(x, y), horizon=3, along=0)

    assert_allclose(jax.jit(run)(data.x, data.y).errors, run(data.x, data.y).errors, atol=1e-4)
    with pytest.raises(ValueError, match="must name the one predictor that is time"):
        cwb.backtest(cwb.fit(data.x, data.y))


def test_forecasts_that_cannot_be_made_are_refused(data):
    with pytest.raises(ValueError, match="too few responses: 23 forecast"):
        cwb.backtest(cwb.fit(range(24), data.y), forecasts=23)
    with pytest.raises(ValueError, match="too few earlier responses"):
        cwb.backtest(cwb.fit(range(24), data.y, cwb.Local(2.5, "epan")), horizon=3)


MONTHS = pd.date_range("2001-01-01", periods=24, freq="MS")
DATES = (MONTHS.year + (MONTHS.day_of_year - 1) / 365).to_numpy()


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ({"date": MONTHS}, {"baselines": "seasonal"}),
        (DATES, {"baselines": "seasonal"}),
        (DATES, {"baselines": ["last_season"]}),
        (np.arange(24), {"baselines": {"year before": 12}}),
        (np.c_[MONTHS.year, MONTHS.month], {"baselines": "seasonal", "along": 0}),
    ],
)
def test_the_seasonal_baseline_is_the_same_month(data, shifts, x, options):
    means = 5 * np.sin(MONTHS.month.to_numpy() * np.pi / 6) + data.means
    model = cwb.Global(formula="x2") if np.ndim(x) == 2 else cwb.Global()
    found = cwb.backtest(cwb.fit(x, shifts(means), model), embedded=True, **options)
    expected = (means[13:] - means[1:12]) ** 2
    assert_allclose(found.errors[3], expected, atol=1e-4)
    assert_allclose(next(iter(found.baselines.values())), expected.mean(), rtol=1e-4)
    best = min(*found.baselines.values(), found.no_trend, found.last_observed)
    assert_allclose(found.skill, 1 - found.model / best, atol=1e-3)


def test_a_season_is_averaged_and_gaps_keep_their_place(data, shifts):
    time = np.delete(np.arange(26), [4, 9])
    fit = cwb.fit(time, shifts(data.means))
    found = cwb.backtest(fit, embedded=True, baselines=[3, cwb.Global()])
    same = [data.means[:k][time[:k] % 3 == time[k] % 3].mean() for k in range(13, 24)]
    assert_allclose(found.errors[3], (data.means[13:] - same) ** 2, atol=1e-4)
    assert_allclose(found.baselines["Global()"], found.model)


@pytest.mark.parametrize(
    ("baselines", "message"),
    [
        ("seasonal", "needs seasons"),
        ("climate", "a baseline is 'drift', 'seasonal'"),
        (1, "2 or more"),
        (20, "too few earlier responses to fit the baseline 'seasonal 20'"),
    ],
)
def test_unusable_baselines_are_refused(data, baselines, message):
    with pytest.raises(ValueError, match=message):
        cwb.backtest(cwb.fit(range(24), data.y), baselines=baselines)


def test_each_category_has_its_own_seasons(shifts):
    quarters, sites = np.divmod(np.arange(24), 2)
    x = {"date": 2000 + quarters / 4, "site": np.array(["a", "b"])[sites]}
    fit = cwb.fit(x, shifts(10 * sites + quarters % 4))
    assert (
        cwb.backtest(fit, along="date", baselines="seasonal", embedded=True).baselines["seasonal"]
        < 1e-6
    )


def test_a_time_within_one_unit_leaves_the_seasons_to_the_other_predictors(shifts):
    seasons = np.arange(24) % 3
    x = {"time": np.linspace(0, 1, 24), "season": np.array(list("abc"))[seasons]}
    test = cwb.backtest(
        cwb.fit(x, shifts(seasons)), along="time", baselines="seasonal", embedded=True
    )
    assert test.baselines["seasonal"] < 1e-6


def test_each_unit_is_compared_with_its_own_past(shifts):
    rng = np.random.default_rng(0)
    means = 10 * np.arange(6)[:, None] + rng.normal(0.5, 0.3, (6, 8)).cumsum(axis=1)
    x = {"state": np.repeat(list("abcdef"), 8), "year": np.tile(np.arange(8), 6)}
    order = rng.permutation(48)
    fit = cwb.fit({name: column[order] for name, column in x.items()}, shifts(means.ravel()[order]))
    test = cwb.backtest(fit, horizon=2, forecasts=12)
    origins = np.array([4, 5])
    last, wanted = means[:, origins], means[:, origins + 2]
    forecasts = (
        last,
        means.cumsum(axis=1)[:, origins] / (origins + 1),
        last + 2 * (last - means[:, :1]) / origins,
    )
    expected = [np.mean((each - wanted) ** 2) for each in forecasts]
    assert_allclose(
        [test.last_observed, test.no_trend, test.baselines["drift"]], expected, rtol=1e-3
    )
    assert_allclose(test.skill, 1 - test.model / min(expected), rtol=1e-3)


def test_the_season_is_a_default_baseline_if_the_time_has_one(shifts):
    months = pd.period_range("2001-01", periods=60, freq="M")
    means = 5 * np.sin(np.pi * months.month / 6) + np.random.default_rng(0).normal(0, 0.3, 60)
    model = cwb.Global(formula="date + harmonic(date, 1)")
    test = cwb.backtest(cwb.fit({"date": months}, shifts(means), model))
    assert list(test.baselines) == ["drift", "seasonal"]
    assert test.model < test.last_observed / 10 and test.skill < 0.5
    yearly = cwb.fit({"date": pd.period_range("1960", periods=60, freq="Y")}, shifts(means))
    assert list(cwb.backtest(yearly).baselines) == ["drift"]
