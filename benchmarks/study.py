"""Time `cwb.monte_carlo` against Python loops, and measure its peak memory as the runs grow.

Run from the checkout: `python -m benchmarks.study`. The work is one run of Table 1 at n = 100.
Each line is measured in a fresh process, and its time includes compilation.
"""

import argparse
import contextlib
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import cwb
from experiments.loading import load_config
from experiments.tables.line import Config

PLAIN, JITTED, ENGINE = "Python loop", "Python loop over `jax.jit`", "`monte_carlo`"


def measure(method: str, runs: int) -> tuple[float, float, np.ndarray]:
    """Seconds, peak resident megabytes, and one row's error in every run."""
    warnings.simplefilter("ignore")  # An empty local window now and then is part of the design.
    jax.config.update("jax_enable_compilation_cache", False)
    config = load_config(Path(__file__).parents[1] / "configs" / "table1.toml")
    assert isinstance(config, Config)
    one_run, key, row = config.one_run(100), jax.random.key(0), "local_interpolation"

    def numbered(run: int) -> dict[str, jax.Array]:
        return one_run(jax.random.fold_in(key, run))

    started = time.perf_counter()
    if method == ENGINE:
        errors = cwb.monte_carlo(one_run, key, runs, progress=False).values[row]
    else:
        function = jax.jit(numbered) if method == JITTED else numbered
        errors = np.full(runs, np.nan)
        for run in range(runs):
            # Outside jit, scoring the prediction of an empty window raises.
            with contextlib.suppress(ValueError):
                errors[run] = function(run)[row]
    seconds = time.perf_counter() - started

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit
    return seconds, peak / 1e6, errors


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    runs = parser.parse_args().runs
    fewer = max(1, runs // 10)

    print("| Method | Runs | Time | Per run | Peak memory |\n| --- | --- | --- | --- | --- |")
    cases = [(PLAIN, fewer), (JITTED, runs), (ENGINE, fewer), (ENGINE, runs), (ENGINE, 10 * runs)]
    reference = None
    for method, count in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, megabytes, errors = pool.submit(measure, method, count).result()
        reference = errors if reference is None else reference
        np.testing.assert_allclose(errors[:fewer], reference, rtol=1e-2)
        timing = f"{seconds:.1f} s | {1000 * seconds / count:.2f} ms"
        print(f"| {method} | {count:,} | {timing} | {megabytes:.0f} MB |", flush=True)


if __name__ == "__main__":
    main()
