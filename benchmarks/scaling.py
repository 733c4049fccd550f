"""How the time and memory of `Sharp()` grow, on the paper's design.

Run from the checkout, with nothing else running: `python -m benchmarks.scaling [SECTION...]`.
Every line has a fresh process, so that its compile time and peak memory are its own.
"""

import argparse
from functools import partial

import numpy as np

import cwb
from benchmarks.sections import run_sections
from benchmarks.tables import header, ratio, row, shape, spread
from benchmarks.timing import Timing, isolated
from benchmarks.workloads import QUERIES, predictions, simulation

SIDE = 101
MIDDLE = np.array([0.5])
COLUMNS = ("Grid", "Responses", "Queries", "Model", "Warm s", "First call s", "Peak MB")


def measure(
    count: int, side: int, ndim: int, at: np.ndarray, model: cwb.Local | None = None
) -> Timing:
    """Time one case, and print its line."""
    timing = isolated(predictions, partial(simulation, count, side, ndim), at, cwb.Sharp(), model)
    failed = np.count_nonzero(~timing.value.converged)
    queries = f"{len(at)}, {failed} not converged" if failed else len(at)
    label = f"local, h = {model.bandwidth}" if model else "global"
    costs = spread(timing.warm), timing.first, timing.megabytes
    row(shape([side] * ndim), count, queries, label, *costs)
    return timing


def responses(options: argparse.Namespace) -> None:
    """One prediction from ten times the responses."""
    header(*COLUMNS)
    few, many = (measure(count, SIDE, 2, MIDDLE) for count in (100, 1000))
    print(f"\nTen times the responses take {ratio(many.warm, few.warm)} times as long.")


def grids(options: argparse.Namespace) -> None:
    """Large grids. The plane has three queries, since solves side by side need more memory."""
    header(*COLUMNS)
    measure(100, 512, 2, QUERIES[::10])
    measure(50, 64, 3, MIDDLE)


def kernel(options: argparse.Namespace) -> None:
    """A compact kernel, narrowed so that its window holds as many of ten times the responses."""
    header(*COLUMNS)
    at = np.linspace(0.1, 0.9, 21)
    few, many = (
        measure(count, SIDE, 2, at, cwb.Local(10 / count, "epanechnikov")) for count in (200, 2000)
    )
    print(f"\nTen times the responses take {ratio(many.warm, few.warm)} times as long.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    run_sections(parser, {"responses": responses, "grids": grids, "kernel": kernel})


if __name__ == "__main__":
    main()
