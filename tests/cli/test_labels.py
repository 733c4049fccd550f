"""Dates print as dates, and different queries never print alike."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import cwb
from cwb import plot
from cwb.cli import console, files, main
from cwb.predictors.periods import decimal_years
from cwb.predictors.spelling import spell_dates, spell_values

DAYS = ["2021-03-03", "2021-03-04", "2021-03-05"]


def years(dates):
    return decimal_years(np.array(dates, "datetime64[us]")).tolist()


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        ["2020-02-29", "2020-12-31", "2021-01-01"],
        ["1881-11", "2020-06", "2150-01"],
        ["2021-03-03 00:00", "2021-03-03 06:30"],
        ["2021-03-03 23:59:59", "2021-03-04 00:00:00"],
    ],
)
def test_dates_come_back_as_written(dates):
    assert spell_dates(years(dates), "M") == dates


def test_every_day_of_a_daily_fit_is_a_date():
    days = np.arange("2019-12-25", "2022-01-05", dtype="datetime64[D]").astype(str).tolist()
    assert spell_dates(years(days), "D") == days
    # Alone, these are 2021.2, 2020.5, 2022 and a month.
    for day in ("2021-03-15", "2020-07-02", "2022-01-01", "2021-04-01"):
        assert spell_dates(years([day]), "D") == [day]
    assert spell_dates([1e30, 2022.0], "D") == ["1e+30", "2022-01-01"]


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([1980.0, 2020.5, 2021.2], ["1980", "2020.5", "2021.2"]),
        ([2020 + 1 / 3, 2020 + 1 / 6], ["2020.33", "2020.17"]),
        ([1 / 3, 1 / 3, 45.0], ["0.3333", "0.3333", "45"]),
        ([2021.1701, 2021.1702], ["2021.1701", "2021.1702"]),
        ([0.1234561, 0.1234562], ["0.1234561", "0.1234562"]),
        ([1.0, 1 + 2**-52], ["1", "1.0000000000000002"]),
        (["x" * 50 + "a", "x" * 50 + "b"], ["x" * 50 + "a", "x" * 50 + "b"]),
        (["a\tb", "a b"], [r"'a\tb'", "'a b'"]),
    ],
)
def test_other_values_take_the_digits_that_tell_them_apart(values, texts):
    assert spell_values(values) == texts


def test_legends_titles_and_colour_bars_show_dates():
    days = np.arange("2021-03-03", "2021-03-12", dtype="datetime64[D]")
    at, y = days, cwb.Quantiles(np.arange(9.0)[:, None] + [0, 1, 2])
    ax = Figure().subplots()
    plot.quantiles(y[:3], at[:3], ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == DAYS
    figure = plot.panels(y[:3], {"day": at[:3]}, figure=Figure())
    assert [ax.get_title() for ax in figure.axes] == [f"day = {day}" for day in DAYS]
    bar = plot.quantiles(y, at, ax=Figure().subplots()).axes[1]
    assert [text.get_text() for text in bar.get_yticklabels()] == days[::2].astype(str).tolist()
    np.testing.assert_allclose(bar.get_yticks(), years(days)[::2], rtol=1e-15)


@pytest.mark.parametrize("dates", [["2021-01", "2022-01"], DAYS])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_date_objects_are_shown_by_their_own_clock(dates, zone):
    at = {"day": pd.DatetimeIndex(dates, tz=zone).tolist()}
    y = cwb.Quantiles(np.arange(len(dates))[:, None] + [0.0, 1])
    ax = plot.quantiles(y, at, ax=Figure().subplots()).axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == dates


@pytest.mark.parametrize("at", [DAYS, np.array(DAYS, "datetime64[ns]"), {"DAY": DAYS}])
@pytest.mark.parametrize("as_numbers", [False, True])
def test_a_fit_shows_queries_that_were_given_as_dates(at, as_numbers):
    y = cwb.Quantiles(np.arange(3.0)[:, None] + [0, 1])
    fit = cwb.fit({"day": years(DAYS) if as_numbers else np.array(DAYS, "datetime64[D]")}, y)
    figure = plot.panels(y, at, fit=fit, figure=Figure())
    assert [ax.get_title() for ax in figure.axes] == [f"day = {day}" for day in DAYS]
    # Only the schema can say that a number is a date.
    title = plot.panels(y[:1], [2021.2], fit=fit, figure=Figure()).axes[0].get_title()
    assert title == ("day = 2021.2" if as_numbers else "day = 2021-03-15")


def test_the_x_of_a_table_brings_its_dates_and_labels():
    table = pd.DataFrame({"date": np.repeat(DAYS, 3), "site": np.repeat(list("aba"), 3)})
    x, y = cwb.from_table(table.assign(y=np.arange(9)), ["date", "site"], "y")
    titles = [ax.get_title() for ax in plot.panels(y, x, figure=Figure()).axes]
    assert titles == [f"date = {day}, site = {site}" for day, site in zip(DAYS, "aba", strict=True)]


def test_a_colour_bar_of_labels_shows_the_labels():
    sites, y = list("abcdefghi"), cwb.Quantiles(np.arange(9.0)[:, None] + [0, 1, 2])
    bar = plot.quantiles(y, {"site": sites}, ax=Figure().subplots()).axes[1]
    assert [text.get_text() for text in bar.get_yticklabels()] == sites
    assert bar.get_ylabel() == "site"


def test_residuals_show_dates_and_name_the_outlier():
    days = np.arange("2021-03-01", "2021-03-10", dtype="datetime64[D]")
    x = pd.DataFrame({"day": days, "sex=f": np.arange(9) % 2})
    fit = cwb.fit(x.assign(**{"sex=m": 1 - x["sex=f"]}), cwb.Quantiles([[0.0, 1]] * 9))
    goodness = SimpleNamespace(value=0.5, residuals=1 + (np.arange(9) == 3))
    ax = plot.residuals(fit, goodness, ax=Figure().subplots()).axes[0]
    assert [text.get_text() for text in ax.texts] == ["2021-03-04, f"]
    assert [text.get_text() for text in ax.get_xticklabels()] == days[::2].astype(str).tolist()


def test_both_commands_print_days(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(console, "QUIET_SECONDS", 1e6)
    monkeypatch.setattr(files, "write_figure", lambda *_: [])
    days = np.arange("2021-03-01", "2021-03-09", dtype="datetime64[D]").repeat(8)
    y = np.tile([-1, 1], 32) + 3 * (days == np.datetime64("2021-03-04"))
    pd.DataFrame({"day": days, "y": y}).to_csv("table.csv", index=False)
    fit = "fit table.csv --predictor day --period day --response y --bandwidth 0.01 --kernel epan"
    for command in (fit, "predict out"):
        assert main([*command.split(), "--at", *DAYS, "2022", "--out", "out"]) == 0
        out, err = capsys.readouterr()
        assert re.findall(r"^\d\S+", out, re.MULTILINE) == [*DAYS, "2022-01-01"]
        assert "day (2021-03-01 to 2021-03-08)" in out and "2021." not in out
        assert "At day = 2022-01-01, there is no prediction" in err
        saved = pd.read_csv("out/summary.csv")
        np.testing.assert_allclose(saved["day"], [*years(DAYS), 2022], rtol=1e-14)
        assert saved["day_date"].tolist() == [*DAYS, "2022-01-01"]


def test_a_query_names_its_period_in_both_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "write_figure", lambda *_: [])
    monkeypatch.setattr(cwb.Fit, "summary", None)
    months = np.arange(24).repeat(4)
    codes = 201301 + 100 * (months // 12) + months % 12
    pd.DataFrame({"t": codes, "y": months + np.tile([-1, 1], 48)}).to_csv("t.csv", index=False)
    for command in ("fit t.csv --predictor t --period month --response y", "predict out"):
        at = ["201407", "2014-07-20", "201401"]
        assert main([*command.split(), "--at", *at, "--out", "out"]) == 0
        saved = pd.read_csv("out/summary.csv")
        assert saved["t_date"].tolist() == ["2014-07", "2014-07", "2014-01"]
        np.testing.assert_allclose(saved["mean_y"], [18, 18, 12], atol=0.05)


def test_the_command_names_queries_and_bandwidths(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(console, "QUIET_SECONDS", 1e6)
    monkeypatch.setattr(files, "write_figure", lambda *_: [])
    x = pd.DataFrame({"age": [1, 2, 3, 4, 5, 3], "sex=f": [1] * 5 + [0], "sex=m": [0] * 5 + [1]})
    y = cwb.Quantiles(np.array([0, 2, 1, 4, 3, 7])[:, None] + [0.0, 1])
    cwb.save(cwb.fit(x, y, cwb.Local([4, 2, 2], "epanechnikov")), "fit.npz")
    assert (
        main(["predict", "fit.npz", "--at", "3,f", "3,m", "90,f", "--intervals", "--out", "out"])
        == 0
    )
    out, err = capsys.readouterr()
    assert "bandwidth 4 for age, 2 for sex;" in out
    assert [line.split(":")[1] for line in err.splitlines()] == [
        " At age = 90, sex = f, there is no prediction",
        " At age = 3, sex = m, there is no interval",
    ]
