"""Each of the statistics' configs, at its small size."""

from pathlib import Path

import pandas as pd
import pytest

from experiments.runner import main

CONFIGS = Path(__file__).parents[2] / "configs"


def run(name, folder, *options):
    config = str(CONFIGS / f"inference_{name}.toml")
    assert main([config, "--small", "--out", str(folder), *options]) == 0
    return pd.read_csv(folder / "table.csv")


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("tests", 21),
        ("coverage", 8),
        ("bandwidth", 1),
        ("unequal", 24),
        ("serial", 14),
        ("contrasts", 16),
        ("panels", 15),
    ],
)
@pytest.mark.slow
def test_no_simulated_run_fails(tmp_path, name, rows):
    table = run(name, tmp_path)
    assert len(table) == rows and table.notna().all(axis=None) and not table.failed.any()


def test_a_year_explains_little_of_calgarys_januaries(tmp_path, shared):
    table = run("calgary", tmp_path, "--data", str(shared / "data" / "calgary_daily.csv"))
    assert 0 < table.r_squared[0] < 0.1


def test_pressure_rises_with_age(tmp_path, shared):
    table = run("nhanes", tmp_path, "--data", str(shared / "data" / "nhanes_bp.csv"))
    assert (table.r_squared > 0.9).all() and (table.pvalue < 0.01).all()


def test_predictive_intervals_hold_calgarys_held_out_days(tmp_path, shared):
    table = run("individuals", tmp_path, "--data", str(shared / "data" / "calgary_daily.csv"))
    shares = table.set_index("method").share
    assert shares["predict"] < 0.85 and 0.87 <= shares["predictive"] <= 0.93


def test_life_tables_are_forecast_from_the_last_year(tmp_path):
    table = run("forecasts", tmp_path)
    assert (table.autoregressive < table["global"] / 10).all() and (table.median_width < 2).all()


def test_calgarys_months_are_forecast_better_than_by_the_last(tmp_path, shared):
    data = str(shared / "data" / "calgary_daily.csv")
    table = run("forecasts_calgary", tmp_path, "--data", data)
    assert len(table) == 2 and (table.autoregressive < table.last_observed).all()
