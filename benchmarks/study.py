"""Time `cwb.monte_carlo` against Python loops.

Run from the checkout, with nothing else running: `python -m benchmarks.study [SECTION...]`.
Each line is measured in a fresh process, and its time includes compilation.
"""

import argparse
import contextlib
import functools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cwb
from benchmarks.sections import run_sections
from benchmarks.solvers import CASES
from benchmarks.tables import header, row
from benchmarks.timing import clock, isolated, peak_megabytes
from experiments.loading import load_config
from experiments.tables.line import Config

# Enough runs that compilation is not most of the time.
RUNS = {"Quantiles": 20_000, "Gaussians": 20_000, "Sharp": 100, "Sinkhorn": 100, "Sliced": 200}
PLAIN, JITTED, ENGINE = "Python loop", "Python loop over `jax.jit`", "`monte_carlo`"


def measure(method: str, runs: int) -> tuple[float, float, np.ndarray]:
    """Seconds, peak resident megabytes, and one row's error in every run."""
    config = load_config(Path(__file__).parents[1] / "configs" / "table1.toml")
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


def measure_settings(is_one_call: bool) -> tuple[float, list[float]]:
    """The seconds for 1,000 runs at each of eight levels of noise, and the mean errors."""
    shape, levels = np.linspace(-2, 2, 100), np.linspace(0.1, 0.8, 8).tolist()

    def error(key: jax.Array, noise: float) -> cwb.Result:
        x, errors = jax.random.normal(key, (2, 50))
        fit = cwb.fit(x, cwb.Quantiles((x + noise * errors)[:, None] + shape))
        return cwb.squared_distance(cwb.predict(fit, 2.0).value, cwb.Quantiles(2 + shape))

    run: Any = functools.partial(cwb.monte_carlo, key=jax.random.key(0), runs=1000, progress=False)
    started = time.perf_counter()
    if is_one_call:
        studies = run(error, over={"noise": levels}).studies
    else:
        studies = [run(functools.partial(error, noise=level)) for level in levels]
    return time.perf_counter() - started, [study.mean() for study in studies]


def settings(options: argparse.Namespace) -> None:
    """One call with `over=`, beside a call for each of eight settings."""
    (seconds, means), (apart, wanted) = (isolated(measure_settings, one) for one in (True, False))
    np.testing.assert_allclose(means, wanted, rtol=1e-4)
    header("One call s", "Eight calls take")
    row(seconds, apart / seconds)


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    run_sections(parser, {"growth": growth, "loop": loop, "settings": settings})


if __name__ == "__main__":
    main()
