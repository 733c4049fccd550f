"""Time `cwb.monte_carlo` against Python loops, and the paper's tables against the release.

Run from the checkout, with nothing else running: `python -m benchmarks.study [SECTION...]`.
Each line is measured in a fresh process, and its time includes compilation.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import cwb
from benchmarks.release import CHECKOUT, released
from benchmarks.sections import positive, run_sections
from benchmarks.solvers import CASES
from benchmarks.tables import header, row
from benchmarks.timing import clock, isolated, peak_megabytes
from experiments.loading import load_config
from experiments.tables.line import Config

# Enough runs that compilation is not most of the time.
RUNS = {"Quantiles": 20_000, "Gaussians": 20_000, "Sharp": 100, "Sinkhorn": 100, "Sliced": 200}
TABLES = ("table2", "table3")
PLAIN, JITTED, ENGINE = "Python loop", "Python loop over `jax.jit`", "`monte_carlo`"


def measure(method: str, runs: int) -> tuple[float, float, np.ndarray]:
    """Seconds, peak resident megabytes, and one row's error in every run."""
    config = load_config(CHECKOUT / "configs" / "table1.toml")
    assert isinstance(config, Config)
    one_run, key, name = config.one_run(100), jax.random.key(0), "local_interpolation"

    def numbered(run: int) -> dict[str, jax.Array]:
        return one_run(jax.random.fold_in(key, run))

    started = time.perf_counter()
    if method == ENGINE:
        errors = cwb.monte_carlo(one_run, key, runs, progress=False).values[name]
    else:
        function = jax.jit(numbered) if method == JITTED else numbered
        errors = np.full(runs, np.nan)
        for run in range(runs):
            # Outside jit, scoring the prediction of an empty window raises.
            with contextlib.suppress(ValueError):
                errors[run] = function(run)[name]
    return time.perf_counter() - started, peak_megabytes(), errors


def growth(options: argparse.Namespace) -> None:
    """One run of Table 1 at n = 100, as the number of runs grows."""
    header("Method", "Runs", "ms a run", "Peak MB")
    cases = [(PLAIN, 1000), (JITTED, 10_000), (ENGINE, 1000), (ENGINE, 10_000), (ENGINE, 100_000)]
    reference = None
    for method, count in cases:
        seconds, megabytes, errors = isolated(measure, method, count)
        reference = errors if reference is None else reference
        np.testing.assert_allclose(errors[:1000], reference, rtol=1e-2)
        row(method, f"{count:,}", 1000 * seconds / count, megabytes)


def means(name: str, method: str) -> tuple[float, np.ndarray]:
    """The seconds for a solver's study at default settings, and each run's predicted means."""
    key = jax.random.key(0)

    def one_run(key: jax.Array) -> jax.Array:
        return CASES[name].predictions(key).value.mean()

    if method == ENGINE:
        return clock(lambda: cwb.monte_carlo(one_run, key, RUNS[name], progress=False).values)
    numbered = jax.jit(lambda run: one_run(jax.random.fold_in(key, run)))
    return clock(lambda: np.array([numbered(run) for run in range(RUNS[name])]))


def loop(options: argparse.Namespace) -> None:
    """The engine beside a loop over `jit`."""
    header("Solver", "Runs", "Loop s", "Engine s", "Times the loop's speed")
    for name, runs in RUNS.items():
        (theirs, expected), (ours, found) = (isolated(means, name, m) for m in (JITTED, ENGINE))
        np.testing.assert_allclose(found, expected, atol=1e-3)
        row(name, f"{runs:,}", theirs, ours, theirs / ours)


def table(tree: Path, config: Path, runs: int) -> tuple[float, np.ndarray]:
    """The seconds that the experiments in ``tree`` take over a config, and the table's values."""
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "experiments",
            str(config),
            f"--runs={runs}",
            f"--out={out}",
        ]
        environment = os.environ | {
            "JAX_ENABLE_COMPILATION_CACHE": "false",
            "PYTHONPATH": str(tree),
        }
        run = partial(subprocess.run, cwd=tree, env=environment, capture_output=True, check=True)
        seconds, _ = clock(lambda: run(command).returncode)
        return seconds, pd.read_csv(Path(out, "table.csv"))["value"].to_numpy()


def tables(options: argparse.Namespace) -> None:
    """Tables 2 and 3, from the release's own configs."""
    header("Config", "Runs", "Release s", "This checkout s", "Times as fast", "Values differ by")
    totals = np.zeros(2)
    with released("experiments", "configs") as release:
        for name in options.tables:
            config = release / "configs" / f"{name}.toml"
            (old, expected), (new, found) = (
                table(tree, config, options.runs) for tree in (release, CHECKOUT)
            )
            row(name, options.runs, old, new, old / new, f"{abs(found / expected - 1).max():.2%}")
            totals += old, new
    row("together", options.runs, *totals, totals[0] / totals[1], "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=positive, default=100, help="for the tables (100)")
    parser.add_argument(
        "--tables", nargs="+", choices=TABLES, default=TABLES, help="which to time (both)"
    )
    run_sections(parser, {"growth": growth, "loop": loop, "tables": tables})


if __name__ == "__main__":
    main()
