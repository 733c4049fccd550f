"""Effect plots of a monthly series, such as the notebook on seasons draws."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import cwb

YEARS, MONTHS = np.divmod(np.arange(480), 12) + np.array([[1971], [1]])
MEANS = np.cos(np.pi * MONTHS / 6) + np.random.default_rng(0).normal(size=480)


@pytest.fixture
def y():
    yield cwb.Quantiles(MEANS[:, None] + [-1, 1])
    plt.close("all")


@pytest.mark.parametrize(
    ("term", "shown"), [("C(month)", MONTHS == 7), ("harmonic(month, 12)", MONTHS > 0)]
)
def test_a_held_code_selects_the_points_as_a_label_does(y, term, shown):
    x = pd.DataFrame({"year": YEARS, "month": MONTHS})
    fit = cwb.fit(x, y, cwb.Global(formula=f"year + {term}"))
    ax = cwb.plot.effect(fit, "year", at={"month": 7}, band=False).axes[0]
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], MEANS[shown], atol=1e-5)


def test_a_few_years_of_many_have_legible_points_and_ticks_in_one_month(y):
    table = {"date": np.repeat([f"{a}-{b:02}" for a, b in zip(YEARS, MONTHS, strict=True)], 3)}
    x, _ = cwb.from_table(pd.DataFrame(table).assign(high=np.arange(1440)), "date", "high")
    ax = cwb.plot.effect(cwb.fit(x, y), span=("2007-03", "2010-12"), band=False).axes[0]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["2008-01", "2009-01", "2010-01"]
    assert ax.collections[0].get_sizes().min() > 15
