"""``--space``, and the solvers that go with each space."""

import os
import shlex

import numpy as np
import pandas as pd
import pytest

import cwb
from cwb import limits
from cwb.cli import console, files, main
from cwb.cli.arguments import parse

FIT = "fit table.csv --predictor x --out out --at 1 7"
FILES = ["figure.png", "fit.npz", "prediction.npz", "summary.csv"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """Six groups of 40 skewed rows in five columns that move with x, and a constant ``k``."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(console, "QUIET_SECONDS", 1e6)
    x = np.repeat(np.arange(6), 40)
    values = 20 + x[:, None] * np.arange(5) + np.random.default_rng(0).gamma(2, 1, (len(x), 5))
    frame = pd.DataFrame(values, columns=list("abcde")).assign(x=x, k=3.0)
    frame.to_csv("table.csv", index=False)
    return frame


def run(command):
    return main(shlex.split(command))


def assert_means_follow_least_squares(table, names, rtol=1e-9):
    means = table.groupby("x")[list(names)].mean()
    slopes, intercepts = np.polyfit(means.index, means, 1)
    found = pd.read_csv("out/summary.csv")[[f"mean_{name}" for name in names]]
    np.testing.assert_allclose(found, intercepts + np.outer([1, 7], slopes), rtol=rtol)


@pytest.mark.parametrize(
    ("options", "space"),
    [
        ("--response a", "quantiles"),
        ("--response a b --solver linear", "densities"),
        ("--response a --space densities --solver linear", "densities"),
        ("--response a --solver sliced", "samples"),
        ("--response a b --solver particles --lower 0 none", "samples"),
        ("--response a b --space gaussians --lower none", "gaussians"),
    ],
)
def test_the_space_follows_from_the_responses_or_the_solver(options, space):
    assert parse(shlex.split(f"{FIT} {options}")).space == space


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--space points", "invalid choice"),
        ("--space quantiles", "for one column"),
        ("--space samples --solver sharp", "samples take linear, sliced, copula, particles"),
        ("--space densities --solver copula", "copula is for --space samples"),
        ("--space gaussians --solver sliced", "gaussians are solved exactly"),
        ("--space gaussians --upper 99", "(--upper) has no meaning for gaussians"),
        ("--solver copula --smoothing sj", "(--smoothing) has no meaning for samples"),
    ],
)
def test_what_does_not_suit_the_space_is_a_wrong_option(options, cause, capsys):
    assert run(f"{FIT} --response a b {options}") == 2
    assert cause in capsys.readouterr().err


def test_too_many_responses_for_a_grid_point_to_samples(capsys):
    assert run(f"{FIT} --response a b c d e f g h i") == 1
    assert "--space samples" in capsys.readouterr().err


def test_samples_are_written_as_points(table, monkeypatch, capsys):
    # The next test has the statistics and the figure, which take most of the time.
    monkeypatch.setattr(cwb.Fit, "summary", None)
    monkeypatch.setattr(files, "write_figure", lambda *_: [])
    assert run(f"{FIT} --response a b c d e --solver sliced") == 0
    assert_means_follow_least_squares(table, "abcde")
    printed = capsys.readouterr().out
    assert "as samples of 40 points" in printed and "sliced solver" in printed
    assert "sd_d" in printed and "sd_e" not in printed and "has 1 more response," in printed

    ordered = np.sort(table[list("abcde")].to_numpy().reshape(6, 40, 5), axis=1)
    slopes, intercepts = np.polyfit(np.arange(6), ordered.reshape(6, -1), 1)
    with np.load("out/prediction.npz") as saved:
        points = saved["points"]
        np.testing.assert_allclose(saved["mass"], np.full((2, 40), 1 / 40))
    np.testing.assert_allclose(np.sort(points[0], axis=0).ravel(), intercepts + slopes, atol=0.05)
    correlation = pd.read_csv("out/summary.csv")["corr_a_e"][0]
    np.testing.assert_allclose(correlation, np.corrcoef(points[0].T)[0, 4])

    assert run("predict out --at 1 7 --out again") == 0
    with np.load("again/prediction.npz") as saved:
        np.testing.assert_allclose(saved["points"], points)
    monkeypatch.setattr(limits, "MAX_MEMORY_BYTES", 5 * 10**7)
    assert run(f"predict out --out again --at{' 1' * 5000}") == 1
    assert "5,000 predictions as samples of 40 points would need" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("a", "--space samples"),
        ("a", "--space gaussians"),
        ("a", "--space densities"),
        ("ab", "--space samples"),
        ("ab", "--solver particles"),
        ("abk", "--solver copula"),
        ("abcde", "--space gaussians"),
    ],
)
@pytest.mark.slow
def test_every_space_gives_all_the_output(table, names, options, capsys):
    assert run(f"{FIT} --response {' '.join(names)} {options} --intervals") == 0
    printed, warned = capsys.readouterr()
    assert "warning: No " not in warned and "999 of 999" not in warned
    assert sorted(os.listdir("out")) == FILES
    assert "R²  " in printed and ("dependence" in printed) == ("copula" in options)
    assert_means_follow_least_squares(table, names, rtol=1e-3)
    summary = pd.read_csv("out/summary.csv")
    assert (summary.mean_a_low < summary.mean_a).all()
    assert (summary.mean_a < summary.mean_a_high).all()
    assert summary.filter(regex="corr_._k").isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ("--model forest", "importance"),
        ("--trees 40 --leaf-size 1", "forest, trees 40, leaf size 1"),
        ("--model lasso --intervals", "Held out, R²"),
        ("--penalty 1e-9", "lasso, penalty 1e-09"),
    ],
)
def test_the_learnt_models_are_fitted_and_saved(options, shown, table, capsys):
    assert run(f"{FIT} --response b {options}") == 0
    assert shown in capsys.readouterr().out and sorted(os.listdir("out")) == FILES
    assert run("predict out --at 1 7 --out again") == 0
    first, again = (pd.read_csv(f"{each}/summary.csv").mean_b for each in ("out", "again"))
    np.testing.assert_allclose(again, first)
    if "--penalty" in options:
        assert_means_follow_least_squares(table, "b", 1e-6)
    assert run(f"{FIT} --response b {options} --bandwidth 1") == 2
