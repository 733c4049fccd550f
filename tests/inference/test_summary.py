import numpy as np
import pandas as pd
import pytest

import cwb


def test_the_table_holds_the_statistics_and_slopes(data, key):
    fit = cwb.fit(pd.DataFrame(data.x, columns=["cause", "bystander"]), data.y)
    summary = fit.summary()
    rows = {line.split()[0]: line.split()[1:] for line in str(summary).splitlines()}
    slopes = np.linalg.lstsq(np.c_[data.x, np.ones(24)], data.means)[0]
    for j, name in enumerate(fit.predictor_names):
        test = cwb.permutation_test(fit, key, predictors=name)
        expected = [slopes[j], float(test.statistic), float(test.pvalue)]
        assert [float(cell) for cell in rows[name]] == pytest.approx(expected, rel=5e-3)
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
