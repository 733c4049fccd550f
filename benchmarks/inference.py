"""Time permutation tests and bandwidth searches against one `Linear` fit.

Run from the checkout: `python -m benchmarks.inference`. The data are the paper's 2-D design. Each
time is the least of several calls after the first, which compiles.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax

import cwb
from experiments.designs import PlaneDesign

TARGET = 2.0


def seconds(work: Callable[[], Any], repeats: int) -> tuple[float, float]:
    """The time of the first call, and the least time of the later ones."""
    times = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    return times[0], min(times[1:])


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=200)
    parser.add_argument("--grid-points", type=int, default=101)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", UserWarning)  # The design is linear, so the search says so.

    key, solver = jax.random.key(0), cwb.Linear()
    x, y = PlaneDesign(grid_points=options.grid_points).sample(key, options.n)
    sharp = cwb.fit(x, y)
    fits: dict[str, cwb.Fit] = {}

    def fit(name: str, model: cwb.Global | cwb.Local) -> cwb.Fit:
        fits[name] = cwb.fit(x, y, model, solver)
        return fits[name]

    def test(fit: cwb.Fit) -> Any:
        found = cwb.permutation_test(fit, key)
        assert found.converged
        return found

    cases = {
        "One `Linear` fit": lambda: fit("global", cwb.Global()),
        "999 permutations of that fit": lambda: test(fits["global"]),
        "999 permutations of a `Sharp` fit, with its embedding": lambda: test(sharp),
        "A `Linear` fit with a whole bandwidth search": lambda: fit("local", cwb.Local()),
        "999 permutations of that local fit": lambda: test(fits["local"]),
    }
    print(f"n = {options.n}, {y.grid}; the target is {TARGET:g} fits or fewer\n")
    print("| Work | First call | Later calls | In `Linear` fits |\n| --- | --- | --- | --- |")
    unit = None
    for name, work in cases.items():
        first, later = seconds(work, options.repeats)
        unit = unit or later
        print(f"| {name} | {first:.1f} s | {later:.3f} s | {later / unit:.2f} |", flush=True)


if __name__ == "__main__":
    main()
