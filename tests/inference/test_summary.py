import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import cwb


def test_the_table_holds_the_statistics_and_slopes(data, key):
    fit = cwb.fit(pd.DataFrame(data.x, columns=["cause", "bystander"]), data.y)
    summary = fit.summary()
    lines = [line.split() for line in str(summary).splitlines()]
    peer = sm.OLS(data.means, sm.add_constant(data.x)).fit(cov_type="HC2")
    for j, name in enumerate(fit.predictor_names, start=1):
        tested, effect = ([float(cell) for cell in row[1:]] for row in lines if row[0] == name)
        test = cwb.permutation_test(fit, key, predictors=name)
        assert tested == pytest.approx([float(test.statistic), float(test.pvalue)], rel=5e-3)
        assert effect[:2] == pytest.approx([peer.params[j], peer.bse[j]], rel=5e-3)
    frame = summary.to_pandas()
    reach = stats.t.ppf(0.975, frame.freedom) * peer.bse[1:]
    np.testing.assert_allclose(
        [frame.low, frame.high], np.add(peer.params[1:], [-reach, reach]), 1e-4
    )
    assert ((frame.pvalue < 0.05) == (frame.low * frame.high > 0)).all()
    assert summary.r_squared.value == cwb.r_squared(fit).value
    assert f"{summary.r_squared.adjusted:.3f}" in str(summary)
    assert max(map(len, str(summary).splitlines())) <= 78


def test_names_stay_text(data):
    y = cwb.Quantiles(data.y.values, names="<script>\x1b[2J")
    summary = cwb.fit(pd.Series(data.t, name="a&<b>\n"), y).summary()
    page = summary._repr_html_()
    assert "<script>" not in page and "<b>" not in page and "a&amp;&lt;b&gt;" in page
    assert "\x1b" not in str(summary)


def test_too_few_responses_become_a_note(data):
    summary = cwb.fit([0, 1], data.y[:2]).summary()
    assert summary.test is None and "too few responses" in str(summary)
    assert "nan" not in (str(summary) + summary._repr_html_()).lower()


def test_effects_that_the_data_cannot_tell_say_so(data):
    x = pd.DataFrame({"a": data.t, "twice": 2 * data.t, "rare": np.arange(24) == 0})
    with pytest.warns(UserWarning, match="category of one"):
        summary = cwb.fit(x, data.y).summary()
    frame = summary.to_pandas().set_index("term")
    assert frame.estimate.isna().tolist() == [True, True, False] and frame.low.isna().all()
    assert summary.tests["a"] is None and "'rare' rests on a response" in " ".join(summary.notes)


def test_effects_do_not_depend_on_the_predictors_scales_or_coding(data):
    levels = np.arange(24) % 3
    x = {"tiny": 1e-9 * data.t, "far": 1e9 + 1e3 * data.x[:, 1], "fixed": np.full(24, 0.1)}
    x |= {"arm=b": 1.0 * (levels == 1), "arm=c": 1.0 * (levels == 2)}
    frame = cwb.fit(x, data.y).summary(permutations=99).to_pandas().set_index("term")
    peer = sm.OLS(data.means, np.c_[data.x, np.eye(3)[levels, 1:], np.ones(24)]).fit()
    expected = np.insert(peer.params[:4] / [1e-9, 1e3, 1, 1], 2, np.nan)
    np.testing.assert_allclose(frame.estimate[list(x)], expected, rtol=1e-4)
