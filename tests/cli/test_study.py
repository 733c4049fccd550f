"""``cwb study``, on a user's own files."""

import os
from pathlib import Path

import pandas as pd
import pytest

import cwb
from cwb.cli import main

FUNCTION = """
import jax, numpy as np

def error(key, n, spread):
    return (spread * jax.random.normal(key, (n,)).mean()) ** 2

def with_numpy(key, n, spread):
    return np.median(np.asarray(jax.random.normal(key, (n,))))

def broken(key, n, spread):
    return {}["missing"]
"""
CONFIG = 'function = "random:error"\nruns = 400\nseed = 1\n[over]\nn = [4, 16]\nspread = [1, 2]\n'


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("work").mkdir()
    # Its name is that of a module which is loaded already.
    Path("work/random.py").write_text(FUNCTION)

    def run(config):
        Path("work/study.toml").write_text(config, encoding="utf-8-sig")
        return main(["study", "work/study.toml", "--out", "out"])

    return run


def test_it_writes_the_tables_and_the_figure_and_resumes(run, capsys):
    assert run(CONFIG) == 0
    assert sorted(os.listdir("out")) == ["figure.png", "runs", "table.csv", "table.md", "table.tex"]
    table = pd.read_csv("out/table.csv")
    assert (abs(table["mean"] - table.spread**2 / table.n) < 3 * table.standard_error).all()
    assert Path("out/table.md").read_text() in capsys.readouterr().out
    saved = {path: path.stat().st_mtime_ns for path in Path("out/runs").glob("*/*.npz")}
    assert run(CONFIG.replace("[1, 2]", "[1, 2, 2.5]")) == 0
    assert all(path.stat().st_mtime_ns == time for path, time in saved.items())
    assert len(cwb.load_study("out/runs").studies) == len(pd.read_csv("out/table.csv")) == 6


def test_a_function_that_cannot_be_traced_runs_all_the_same(run, capsys):
    assert run(CONFIG.replace(":error", ":with_numpy").replace("400", "5")) == 0
    assert "one by one" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        (":error", ":broken", "random.py, line 11: KeyError: 'missing'"),
        (":error", ":absent", "no function 'absent'"),
        ("random:", "nowhere:", "No module named 'nowhere'"),
        (":error", "", 'written "module:name"'),
        ("runs", "run", "Did you mean 'runs'"),
        ("runs = 400", "", "must give runs"),
        ("400", "many", "not valid TOML"),
        ("[4, 16]", "4", "a list for 'n'"),
    ],
)
def test_faults_are_named(run, old, new, problem, capsys):
    assert run(CONFIG.replace(old, new)) == 1
    assert problem in capsys.readouterr().err and not Path("out/table.csv").exists()
