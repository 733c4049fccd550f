"""Every config at its small size, checked against something known beforehand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from experiments.runner import main

CONFIGS = Path(__file__).parents[2] / "configs"
DATA = {"calgary": "calgary_daily.csv", "blood_pressure": "nhanes_bp.csv"}
COLUMNS = ["estimator", "n", "value", "standard_error", "published"]


@pytest.fixture
def small(tmp_path, request):
    """Run a config; returns a reader of its tables."""

    def run(name):
        arguments = [str(CONFIGS / f"{name}.toml"), "--small", "--out", str(tmp_path)]
        if name in DATA:
            arguments += ["--data", str(request.getfixturevalue("shared") / "data" / DATA[name])]
        assert main(arguments) == 0
        record = json.loads((tmp_path / "record.json").read_text())
        assert record["finished"]
        for picture in tmp_path.glob("*.png"):
            assert picture.name in record["files"]
            assert imread(picture).std() > 0.05
        return lambda table="table": pd.read_csv(tmp_path / f"{table}.csv")

    return run


def test_every_config_has_a_test_here():
    source = Path(__file__).read_text()
    names = [path.stem for path in CONFIGS.glob("*.toml") if not path.stem.startswith("inference")]
    assert [name for name in names if f'"{name}"' not in source] == []


def test_the_studies_of_learnt_weights(small):
    table = small("learnt")().set_index("outcome")
    assert table["mean"]["finds all three"] >= 0.9 and table["median"]["others"] <= 2
    assert table["greatest"]["error over Global's"] < 2 / 3
    assert table["mean"]["error over the true map's"] == pytest.approx(1, abs=0.15)
    assert table["mean"]["rejects at 5%"] <= 0.15


def test_table_1(small):
    table = small("table1")()
    assert list(table.columns[:5]) == COLUMNS
    assert table["published"].tolist() == [0.00228, 0.000576, 0.00226]
    deviation = (table["value"][:2] - [0.00219, 0.000543]) / table["standard_error"][:2]
    assert (deviation.abs() < 3).all()


@pytest.mark.parametrize(("name", "floor"), [("table2", 0.0397), ("table3", 0.076)])
@pytest.mark.slow
def test_tables_2_and_3(small, name, floor):
    table = small(name)()
    assert list(table.columns[:5]) == COLUMNS
    assert (table["failed"] == 0).all()
    row = table.set_index("estimator").loc["global_interpolation"]
    assert row["perfect"] == pytest.approx(floor, rel=0.06)
    # The estimate is the truth widened by the blur, which adds blur² on each axis.
    assert row["value"] - row["perfect"] == pytest.approx(2 * (1.5 / 24) ** 2, rel=0.3)
    if row["true_runs"]:
        assert 0 < row["true_sharp"] < row["value"] / 100


@pytest.mark.parametrize(
    "name", ["figure_geodesics", "figure_extrapolation", "figure_gaussian", "figure_t"]
)
@pytest.mark.slow
def test_sharp_is_nearer_the_truth_than_sinkhorn(small, name):
    table = small(name)()
    assert table["converged"].all()
    errors = table.groupby("solver")["l1"].mean()
    assert errors["Sharp"] < errors["Sinkhorn"] < 0.4


@pytest.mark.slow
def test_sliced_follows_clusters_and_keeps_the_variance(small):
    table = small("samples_shapes")().set_index(["design", "method", "at"]).sort_index()
    errors = table.loc["clusters", "error"]
    assert (8 * errors["Sliced"] < errors["Gaussians"]).all()
    np.testing.assert_allclose(table.loc[("skewed", "Sliced"), "variance"], 1, atol=0.05)
    assert (table.xs("Linear", level=1).error < 1.7 * table.xs("Sliced", level=1).error).all()


@pytest.mark.slow
def test_the_copula_design_gives_the_published_figures(small):
    table = small("samples_copula")()
    assert (abs(table["value"] - table["published"]) < 3 * table["standard_error"]).all()
    assert (table["standard_error"] < 0.6).all()


def test_the_line_figure(small, tmp_path):
    small("figure_line")
    assert (tmp_path / "figure.png").exists()


def test_proposition_2(small):
    read = small("proposition2")
    table = read()
    # Rounding to a fine grid moves each coordinate by a uniform amount, of variance spacing² / 12.
    np.testing.assert_allclose(table["lower_bound"], table["spacing"] ** 2 / 6, rtol=0.05)
    assert (table["upper_bound"] >= table["lower_bound"]).all()
    np.testing.assert_allclose(read("slopes")["slope"], 2, atol=0.05)


def test_theorem_1(small):
    errors = small("theorem1")().groupby("solver")["l1"].max()
    assert errors["gaussians"] < 1e-4
    assert errors["sharp"] < 0.03


@pytest.mark.slow
def test_theorems_2_and_3(small):
    slopes = small("theorems2_3")("slopes")
    assert ((slopes["slope"] - slopes["theory"]).abs() < slopes["high"] - slopes["low"]).all()
    assert (slopes["high"] < -0.5).all()


@pytest.mark.slow
def test_theorem_4(small):
    errors = small("theorem4")().pivot(index="model", columns="blur", values="l1")
    assert (errors[0.04] < errors[0.08] / 2).all()


def test_calgary_means_follow_the_line_through_the_januaries(small, shared):
    read = small("calgary")
    days = pd.read_csv(shared / "data" / DATA["calgary"], parse_dates=["date"]).dropna()
    januaries = days[days["date"].dt.month == 1]
    means = januaries.groupby(januaries["date"].dt.year)[["tmin_c", "tmax_c"]].mean()
    low, high = (np.polyval(np.polyfit(means.index, means[c], 1), [1980, 2060]) for c in means)
    np.testing.assert_allclose(read()["mean_c"], [*high, *low], atol=0.1)
    np.testing.assert_allclose(read("joint")["mean_minimum"], low, atol=0.1)
    np.testing.assert_allclose(read("joint")["mean_range"], high - low, atol=0.1)


def test_pressure_means_follow_the_line_through_the_bins(small, shared):
    table = small("blood_pressure")().query("solver == 'Sharp'")
    people = pd.read_csv(shared / "data" / DATA["blood_pressure"])
    people = people.query("30 <= age <= 75 and 30 <= dbp <= 130 and 70 <= sbp <= 210")
    bins = np.minimum((people["age"] - 30) // 2.25, 19)
    means = people.groupby(bins)[["age", "dbp", "sbp"]].mean()
    for ours, theirs in [("mean_diastolic", "dbp"), ("mean_systolic", "sbp")]:
        line = np.polyval(np.polyfit(means["age"], means[theirs], 1), table["age"])
        np.testing.assert_allclose(table[ours], line, atol=0.3)


def test_intervals_for_joint_statistics_mostly_cover(small):
    table = small("samples_joint")()
    assert len(table) == 4 and table["coverage"].mean() >= 0.75
