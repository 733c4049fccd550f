"""``percentile=``, against the lognormal's closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cwb
from cwb.data.estimate.levels import read_levels
from cwb.data.notes import DataWarning
from cwb.spaces.quantiles import cell_edges

pytestmark = pytest.mark.filterwarnings("error", "ignore:Took.*the means of 10 equal brackets")

SIGMA = 0.9
MEAN_OF_YEAR = {2000: 30_000, 2010: 33_000, 2020: 36_000}
# The World Inequality Database's 127 brackets: percents, with the last split three times over.
CUTS = np.unique([*range(100), *(100 - np.outer([0.1, 0.01, 0.001], range(10))).flat]).round(3)
FINE = list(itertools.pairwise(CUTS))


def total_below(percent):
    """The lognormal's Lorenz curve."""
    return stats.norm.cdf(stats.norm.ppf(percent / 100) - SIGMA)


def quantile(mean, levels):
    return mean * np.exp(SIGMA * stats.norm.ppf(levels) - SIGMA**2 / 2)


def brackets(ends, label="p{:g}p{:g}".format):
    rows = [
        (year, label(low, high), mean * (total_below(high) - total_below(low)) * 100 / (high - low))
        for year, mean in MEAN_OF_YEAR.items()
        for low, high in ends
    ]
    return pd.DataFrame(rows, columns=["year", "p", "income"]).sample(frac=1, random_state=0)


def quantiles(level_of_label):
    rows = [
        (year, label, quantile(mean, level))
        for year, mean in MEAN_OF_YEAR.items()
        for label, level in level_of_label.items()
    ]
    return pd.DataFrame(rows, columns=["year", "p", "income"]).sample(frac=1, random_state=0)


def read(table, **options):
    return cwb.from_table(table, "year", "income", **{"percentile": "p", **options})[1]


def share_above(y, level):
    totals = np.asarray(y.values[0], float) * np.diff(cell_edges(y.levels))
    return totals[y.levels > level].sum() / totals.sum()


@pytest.mark.parametrize("extra", [[], [(0, 100), (0, 50), (50, 90), (90, 100), (99, 100)]])
def test_unequal_brackets_keep_the_mean_and_the_top_shares(extra, tmp_path):
    assert len(FINE) == 127
    brackets(FINE + extra).to_csv(tmp_path / "wid.csv", index=False)
    y = read(tmp_path / "wid.csv")
    np.testing.assert_allclose(y.mean()[:, 0], list(MEAN_OF_YEAR.values()), rtol=1e-6)
    for percent in (50, 99, 99.999):
        assert share_above(y, percent / 100) == pytest.approx(1 - total_below(percent), rel=1e-5)
    levels = np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(y.to_quantiles(levels).values[0], quantile(3e4, levels), rtol=2e-3)
    assert (y.sizes, y.lower, y.names) == (None, 0, ("income",))


def test_brackets_that_are_taken_as_observations_get_a_note(tmp_path):
    brackets(FINE).rename(columns={"p": "percentile"}).to_csv(tmp_path / "wid.csv")
    with pytest.warns(DataWarning, match="pass percentile='percentile'"):
        cwb.from_table(tmp_path / "wid.csv", "year", "income", lower=-np.inf, levels=127)


@pytest.mark.parametrize("cells", [[1, 2, 3, 4], ["P1", "P2", "P3", "P4"], ["0-10", "10-100"] * 2])
def test_other_numbers_and_classes_get_no_note(cells):
    table = pd.DataFrame({"x": [0] * 4 + [1] * 4, "y": range(20, 28), "group": cells * 2})
    assert cwb.from_table(table, "x", "y")[1].sizes.tolist() == [4, 4]


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        (["10%", "Median", "90%", "Max"], [0.1, 0.5, 0.9, 1]),
        ([5, 10, 99.9], [0.05, 0.1, 0.999]),
        (["0.1%", "0.5%", "1%"], [0.001, 0.005, 0.01]),
    ],
)
def test_a_files_levels_are_no_summary_rows_or_missing_codes(labels, levels, tmp_path):
    lines = (f"{year},{label},{k}\n" for year in (1, 2) for k, label in enumerate(labels))
    (tmp_path / "q.csv").write_text("year,p,income\n" + "".join(lines))
    np.testing.assert_allclose(read(tmp_path / "q.csv").levels, levels)


def test_the_headings_of_a_wide_table_can_be_its_levels():
    table = pd.DataFrame({"year": [2000, 2001], "10": [1, 2], "50": [3, 4], "90": [8, 9]})
    with pytest.warns(DataWarning, match="names are 'p' and their cells 'income'"):
        y = read(table, wide=True)
    assert (y.levels.tolist(), y.values.tolist()) == ([0.1, 0.5, 0.9], [[1, 3, 8], [2, 4, 9]])


def test_nested_brackets_give_their_differences():
    y = read(brackets([(0, 100), (0, 50), (90, 100), (99, 100)]))
    for percent in (50, 90, 99):
        assert share_above(y, percent / 100) == pytest.approx(1 - total_below(percent), rel=1e-5)
    assert y.mean()[0, 0] == pytest.approx(30_000, rel=1e-6)


@pytest.mark.parametrize(
    "label",
    ["{:g}-{:g}".format, lambda _, high: high // 10, lambda _, high: f"Decile {high // 10}"],
)
def test_deciles_keep_the_mean_and_rise_within_each(label, tmp_path):
    brackets([(k, k + 10) for k in range(0, 100, 10)], label).to_csv(tmp_path / "d.csv")
    y = read(tmp_path / "d.csv")
    assert y.mean()[0, 0] == pytest.approx(30_000, rel=1e-6)
    levels = np.array([0.21, 0.5, 0.69])
    np.testing.assert_allclose(y.to_quantiles(levels).values[0], quantile(3e4, levels), rtol=0.02)
    assert read(tmp_path / "d.csv", levels=7).mean()[0, 0] == pytest.approx(30_000, rel=1e-6)


def test_a_missing_bracket_is_filled_in_and_too_many_are_refused():
    with pytest.warns(DataWarning, match="missing brackets of 3 groups.*lacks 2% of"):
        y = read(brackets(FINE[:40] + FINE[42:]))
    assert y.mean()[0, 0] == pytest.approx(30_000, rel=1e-4)
    with pytest.raises(ValueError, match="cover only 10%"):
        read(brackets([(90, 100), (99, 100)]))


@pytest.mark.parametrize(
    "labels",
    [
        (0.1, 0.5, 0.9),
        (10, 50, 90),
        ("10%", "50%", "90%"),
        ("p10", "Median", "P90"),
        ("10", "median", "90"),
        ("10th percentile", "q50", "A_PCT90"),
    ],
)
def test_published_quantiles_are_kept_as_they_are(labels, tmp_path):
    quantiles(dict(zip(labels, (0.1, 0.5, 0.9), strict=True))).to_csv(tmp_path / "q.csv")
    y = read(tmp_path / "q.csv")
    assert y.levels.tolist() == [0.1, 0.5, 0.9]
    np.testing.assert_allclose(y.values[0], quantile(30_000, y.levels), rtol=1e-6)


def test_levels_that_a_group_lacks_are_interpolated_and_a_mean_is_left_out():
    table = quantiles({"p10": 0.1, "p25": 0.25, "p50": 0.5, "p90": 0.9, "mean": 0.67})
    table = table[(table.year > 2000) | ~table.p.isin(["p25", "p90"])]
    with pytest.warns(DataWarning) as caught:
        y = read(table)
    said = " ".join(str(each.message) for each in caught)
    assert "3 rows of means among quantiles" in said and "(year = 2000) lacks 2" in said
    np.testing.assert_allclose(y.values[0], quantile(30_000, y.levels), rtol=1e-4)


@pytest.mark.parametrize(
    ("labels", "ends"),
    [
        (["Q1", "median", "Q3"], [(0.25, 0.25), (0.5, 0.5), (0.75, 0.75)]),
        (["D1", "D9", "min"], [(0.1, 0.1), (0.9, 0.9), (0, 0)]),
        (["Lowest quintile", "2nd quintile", "Top quintile"], [(0, 0.2), (0.2, 0.4), (0.8, 1)]),
        (["Bottom 50%", "Second 20 percent", "top 0.1%"], [(0, 0.5), (0.2, 0.4), (0.999, 1)]),
        (["0.5%", "1%"], [(0.005, 0.005), (0.01, 0.01)]),
        (["1e-05", "0,5", "1"], [(1e-5, 1e-5), (0.5, 0.5), (1, 1)]),
        (["1-50", "51-99", "100"], [(0, 0.5), (0.5, 0.99), (0.99, 1)]),
        (["0-0.5", "0.5-1"], [(0, 0.5), (0.5, 1)]),
    ],
)
def test_labels(labels, ends):
    np.testing.assert_allclose(read_levels(labels, "p", []), ends)


GOOD = quantiles({"p10": 0.1, "p50": 0.5, "p90": 0.9})


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        *((GOOD.replace("p90", bad), {}, "Cannot read") for bad in ("gini", "p101", ">90", "9-5")),
        (quantiles({"p10": 0.1, "p50": 0.9, "p90": 0.5}), {}, r"2000\) fall from .* at p50 to"),
        (pd.concat([GOOD, GOOD.assign(income=GOOD.income + 1)]), {}, "have both .* at p10"),
        (GOOD, {"space": "gaussians"}, "quantiles of one response"),
        (GOOD, {"weight": "income"}, "only one of"),
        (GOOD, {"percentile": "Income"}, "both a response and percentile="),
        (GOOD, {"upper": 5}, "outside the bounds"),
    ],
)
def test_what_is_no_distribution_is_refused(table, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(table, **options)


@pytest.mark.parametrize("alpha", [1.5, 2, 3])
def test_the_top_decile_of_a_pareto_keeps_its_tail(alpha):
    means = -10 * np.diff(np.linspace(1, 0, 11) ** (1 - 1 / alpha))
    rows = [(year, f"D{k + 1}", mean) for year in (1, 2) for k, mean in enumerate(means)]
    y = read(pd.DataFrame(rows, columns=["year", "p", "income"]))
    assert share_above(y, 0.9) == pytest.approx(0.1 ** (1 - 1 / alpha), rel=1e-5)
    assert share_above(y, 0.99) == pytest.approx(0.01 ** (1 - 1 / alpha), rel=0.12)


def test_quartiles_as_r_prints_them():
    ends = read_levels(["Min.", "1st Qu.", "Median", "3rd Qu.", "Max."], "p", [])
    assert ends[:, 0].tolist() == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "frame"])
def test_levels_get_a_note_whatever_their_columns_name(suffix, tmp_path):
    labels = ["p0p50", "p50p90", "p90p99", "p99p100"]
    source = pd.DataFrame({"year": [1] * 4 + [2] * 4, "variable": labels * 2, "y": range(20, 28)})
    if suffix != "frame":
        frame, source = source, tmp_path / f"table.{suffix}"
        (frame.to_csv if suffix == "csv" else frame.to_excel)(source, index=False)
    with pytest.warns(DataWarning, match="pass percentile='variable'"):
        cwb.from_table(source, "year", "y")


def test_participants_are_not_levels():
    table = pd.DataFrame({"x": [0] * 3 + [1] * 3, "y": range(20, 26)})
    table["participant"] = ["p10", "p11", "p12"] * 2
    assert cwb.from_table(table, "x", "y")[1].sizes.tolist() == [3, 3]
