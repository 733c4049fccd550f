"""Repeated responses of one unit."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cwb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TWO_WAY = "C(state) + C(year) + law"


def panel(seed=0, states=8, years=6, effect=0.0):
    """Each state's noise is a random walk. Every second state has the law in the later years."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(states), range(years)], names=["state", "year"])
    table = table.to_frame(index=False)
    table["law"] = 1.0 * ((table.state % 2 == 0) & (table.year >= years // 2))
    walks = rng.normal(size=(states, years)).cumsum(axis=1).ravel()
    return table, 20 + walks + 0.3 * table.year.to_numpy() + effect * table.law.to_numpy()


def visits(seed, subjects=12, days=8):
    rng, subject = np.random.default_rng(seed), np.arange(subjects).repeat(days * 5)
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(len(subject)) // 5 % days, "D")
    level = rng.normal(size=subjects)[subject] + rng.normal(size=len(subject))
    arm = np.array(["placebo", "drug"])[subject % 2]
    return pd.DataFrame({"subject": subject, "date": dates, "arm": arm, "level": level})


def by_day(table, **options):
    options = {"group": "subject", "period": "day", "levels": 5} | options
    return cwb.from_table(table, ["arm", "date"], "level", **options)


def test_visits_of_two_arms_are_no_effect_by_default(key):
    def pvalues(seed):
        x, y = by_day(visits(seed))
        tests = (
            cwb.permutation_test(cwb.fit(x, y, cluster=cluster), key, 99, "arm", serial=False)
            for cluster in (None, False)
        )
        groups = cwb.anova(y, np.asarray(x)[:, 0], key, permutations=99)
        return [*(test.pvalue for test in tests), groups.pvalue, groups.pvalue_means]

    default, naive, *of_anova = np.mean(np.array([*map(pvalues, range(60))]) <= 0.0501, axis=0)
    assert naive > 0.3 and max(default, *of_anova) <= 0.12


def test_the_table_gives_the_unit_and_the_summary_names_it():
    table = visits(0)
    x, y = by_day(table)
    assert "clustered by subject (12 units)" in str(cwb.fit(x, y).summary(permutations=19))
    assert cwb.fit(np.asarray(x), y).summary(permutations=19).test.clusters == 12
    assert cwb.fit(*by_day(table, cluster=False)).y.units is None
    by_time_first = by_day(table, group=["date", "subject"], period=None)[1]
    assert len(np.unique(by_time_first.units)) == 12
    x, y = by_day(table.assign(ward=table.subject // 2), cluster="ward")
    assert (x.schema.unit, y.units.tolist()) == ("ward", np.arange(6).repeat(16).tolist())
    assert cwb.from_table(table, "arm", "level", group="subject")[1].units is None
    assert by_day(table, group="arm")[1].units is None
    with pytest.raises(ValueError, match=r"both subject '1' and subject '3'.*group="):
        by_day(table, group=None, cluster="subject")


def test_a_category_is_the_unit_if_it_is_crossed_with_time(shifts):
    table, means = panel()
    labelled = table.assign(state=[f"s{k}" for k in table.state])

    def unit(x, formula=None, rows=slice(None), **options):
        fit = cwb.fit(x[rows], shifts(means)[rows], cwb.Global(formula=formula), **options)
        return fit.y.units is not None and fit.schema.unit

    assert unit(labelled) == unit(table, TWO_WAY) == unit(table, cluster="state") == "state"
    assert not unit(labelled, cluster=False) and not unit(table)
    assert not unit(labelled, rows=slice(24))
    assert not unit(labelled.rename(columns={"year": "dose"}))
    assert not unit(labelled.assign(year=np.arange(48)))
    with pytest.raises(ValueError, match="one label for each of 48"):
        unit(table, cluster=[1, 2])
    with pytest.raises(ValueError, match="'county', which is not a predictor"):
        unit(table, cluster="county")


@pytest.mark.parametrize("is_weighted", [False, True])
def test_standard_errors_are_statsmodels_but_for_each_units_leverage(shifts, is_weighted):
    table, means = panel(states=40)
    kept = np.random.default_rng(0).random(len(table)) > 0.2 * is_weighted
    table, means = table[kept], means[kept]
    weights = 1 + is_weighted * (table.state % 3 + table.year).to_numpy()
    fit = cwb.fit(table, shifts(means), cwb.Global(formula=TWO_WAY), weights=weights)
    (row,) = fit.summary(permutations=19).to_pandas().itertuples()
    options = {"groups": table.state, "use_correction": False}
    peer = smf.wls(f"m ~ {TWO_WAY}", table.assign(m=means), weights=weights).fit(
        "pinv", "cluster", options
    )
    assert (row.term, row.estimate) == ("law", pytest.approx(peer.params["law"], rel=1e-4))
    design = peer.model.wexog
    rows, left = np.linalg.pinv(design)[-1], np.eye(len(table)) - design @ np.linalg.pinv(design)
    parts = rows * (np.arange(40)[:, None] == table.state.to_numpy())
    shares = ((parts @ left) * parts).sum(axis=1) / (parts**2).sum(axis=1)
    assert_allclose((parts @ peer.wresid) @ (parts @ peer.wresid), peer.bse["law"] ** 2, rtol=1e-6)
    assert_allclose(row.standard_error**2, ((parts @ peer.wresid) ** 2 / shares).sum(), rtol=1e-3)
    # With 20 states on either side, a state's residuals keep 19/20 of its variance.
    assert_allclose(
        row.standard_error / peer.bse["law"], (20 / 19) ** 0.5, rtol=1e-4 + 0.02 * is_weighted
    )


def test_placebo_laws_are_no_effect_and_a_real_one_is_found(shifts):
    def outcome(seed, effect):
        table, means = panel(seed, effect=effect)
        fit, key = cwb.fit(table, shifts(means), cwb.Global(formula=TWO_WAY)), jax.random.key(seed)
        gap = cwb.contrast(fit, {"law": 1}, {"law": 0}, key, resamples=199, average=True)
        is_covered = gap.low[0] < effect < gap.high[0]
        return cwb.permutation_test(fit, key, 199, "law").pvalue <= 0.0501, is_covered

    rejected, covered = np.mean([outcome(seed, 0.0) for seed in range(60)], axis=0)
    assert rejected <= 0.11 and covered >= 0.89
    assert np.mean([outcome(seed, 6.0)[0] for seed in range(10)]) >= 0.8


def test_fixed_effects_have_no_rows_and_no_test(shifts, key):
    table, means = panel()
    fit = cwb.fit(table, shifts(means), cwb.Global(formula=TWO_WAY))
    summary = fit.summary(permutations=19)
    assert summary.to_pandas().term.tolist() == ["law"] and list(summary.tests) == ["year", "law"]
    with pytest.raises(ValueError, match="cluster=False"):
        cwb.permutation_test(fit, key, predictors="state")
    shifted = cwb.fit(table, shifts(means + 50 * table.state), cwb.Global(formula=TWO_WAY))
    tests = [cwb.permutation_test(each, key, 99) for each in (fit, shifted)]
    assert_allclose(*([test.statistic, test.pvalue] for test in tests), rtol=1e-3)


def test_one_units_level_has_an_interval_that_allows_for_persistence(shifts):
    table = panel(states=10, years=20)[0][["state", "year"]]
    factor = np.linalg.cholesky(0.6 ** abs(np.arange(20)[:, None] - np.arange(20)))

    def covers(seed):
        noise = (np.random.default_rng(seed).normal(size=(10, 20)) @ factor.T).ravel()
        fit = cwb.fit(table, shifts(table.state + noise), cwb.Global(formula="C(state) + year"))
        level = cwb.bootstrap(fit, {"state": 3, "year": 10}, jax.random.key(seed), resamples=199)
        return level.low[0] < 3 < level.high[0]

    assert 0.87 <= np.mean([*map(covers, range(80))]) < 1


def test_too_few_units_or_responses_give_no_small_pvalue(shifts, key):
    means = np.repeat([0, 0.01, 5, 5.01], 5) + np.random.default_rng(0).normal(0, 0.01, 20)
    arm = np.repeat([0, 1], 10)
    assert cwb.permutation_test(cwb.fit(arm[::5], shifts(means[::5])), key).pvalue > 0.1
    four = cwb.fit(arm, shifts(means), cluster=np.arange(20) // 5)
    assert cwb.permutation_test(four, key).pvalue > 0.1
    two = cwb.fit(arm, shifts(means), cluster=arm)
    with pytest.warns(cwb.ConvergenceWarning, match="a unit that the model fits exactly"):
        assert np.isnan(cwb.contrast(two, 1, 0, key).low)
    assert "No p-value" in str(two.summary())


@pytest.mark.parametrize(("treated", "said"), [(1, "fits exactly"), (2, "more than a guess")])
def test_a_law_in_one_or_two_states_gets_a_warning(shifts, key, treated, said):
    table, means = panel()
    table["law"] *= table.state < 2 * treated
    fit = cwb.fit(table, shifts(means), cwb.Global(formula=TWO_WAY))
    with pytest.warns(UserWarning, match=said):
        cwb.contrast(fit, {"law": 1}, {"law": 0}, key, average=True)


def test_folds_keep_a_unit_together(shifts):
    rng, unit = np.random.default_rng(0), np.arange(15).repeat(4)
    x, means = unit + 0.01 * rng.normal(size=60), rng.normal(size=15)[unit]
    fit = cwb.fit(x, shifts(means), cwb.Local(), cluster=unit)
    width = float(fit.search.bandwidths[-10])
    held_out = [
        cwb.weights(x[unit != u], x[unit == u], cwb.Local(width)) @ means[unit != u]
        for u in range(15)
    ]
    assert_allclose(fit.search.errors[-10], np.mean((np.ravel(held_out) - means) ** 2), rtol=1e-3)
    assert fit.search.folds == 15
    assert fit.model.bandwidth > 3 * cwb.fit(x, shifts(means), cwb.Local()).model.bandwidth
    with pytest.raises(ValueError, match="as many units, but there are only 15"):
        cwb.fit(x, shifts(means), cwb.Local(folds=20), cluster=unit)


def test_an_average_effect_is_the_mean_of_each_responses_own(key):
    table, means = panel(effect=2.0)
    y = cwb.Quantiles(
        np.outer(means - 14 + table.state, [0.2, 0.5, 1, 3]) + table.law.to_numpy()[:, None]
    )
    fit = cwb.fit(table, y, cwb.Global(formula=TWO_WAY))
    after, before = (cwb.predict(fit, table.assign(law=law)).value.gini() for law in (1, 0))
    effect = cwb.contrast(fit, {"law": [1, 0]}, {"LAW": 0}, key, lambda q: q.gini(), average=True)
    assert_allclose(effect.estimate, [np.mean(after - before), 0], atol=2e-6)
    assert effect.low[0] < effect.estimate[0] < effect.high[0] < 0
    mean = cwb.contrast(fit, {"law": 1}, {"law": 0}, key, average=True)
    one = cwb.contrast(fit, [0, 0, 1], [0, 0, 0], key)
    assert_allclose([mean.low, mean.high], [one.low, one.high], rtol=0.01, atol=0.01)
    with pytest.raises(ValueError, match="only one of at and baseline gives 'year'"):
        cwb.contrast(fit, {"law": 1, "year": 2}, {"law": 0}, key, average=True)


def test_traced_units_give_the_same_answers(shifts, key):
    table, means = panel()

    @jax.jit
    def answers(y, units):
        fit = cwb.fit(table[["year", "law"]], y, cluster=units)
        test = cwb.permutation_test(fit, key, 199, "law")
        gap = cwb.contrast(fit, {"law": 1}, {"law": 0}, key, resamples=199, average=True)
        groups = cwb.anova(y, table.law, key, permutations=199, cluster=units)
        return test.clusters, test.pvalue, groups.pvalue, gap.low[0], gap.high[0], gap.freedom

    for units in (table.state.to_numpy(), np.arange(48)):
        found, expected = (each(shifts(means), units) for each in (answers, answers.__wrapped__))
        assert_allclose(found, expected, rtol=2e-3, atol=0.011)


def test_the_units_are_saved(shifts, tmp_path):
    table, means = panel()
    for cluster in (None, False):
        fit = cwb.fit(table, shifts(means), cwb.Global(formula=TWO_WAY), cluster=cluster)
        cwb.save(fit, tmp_path / "fit.npz")
        summaries = (
            str(each.summary(permutations=19)) for each in (fit, cwb.load(tmp_path / "fit.npz"))
        )
        assert len(set(summaries)) == 1
