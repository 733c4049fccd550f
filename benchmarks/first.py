"""Time first answers, which are mostly compilation, and watch a long session's memory.

Run from the checkout, with nothing else running: `python -m benchmarks.first [SECTION...]`.
Everything is at default settings in float32, in a fresh process with no compilation cache.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import cwb
from benchmarks import datasets
from benchmarks.datasets import Dataset
from benchmarks.sections import positive, run_sections
from benchmarks.tables import header, row, shape
from benchmarks.timing import clock, isolated, peak_megabytes

QUERIES = 7


class Cost(NamedTuple):
    """What some work took, and the size of its data."""

    seconds: float
    programs: int
    size: str


def cost(dataset: Dataset, work: Callable[[cwb.Fit, np.ndarray], Any]) -> Cost:
    """The cost of fitting, and of ``work`` on the fit and some queries. Reading is left out."""
    (x, y), events = dataset.load(), []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    seconds, _ = clock(lambda: work(cwb.fit(x, y), dataset.queries(QUERIES)))
    programs = events.count("/jax/core/compile/backend_compile_duration")
    return Cost(seconds, programs, f"{len(y)} on {shape(y.grid.shape)}")


def predictions(dataset: Dataset, other: Dataset) -> dict[str, Cost]:
    """The first predictions of a process, and then those from new data."""
    return {
        "First `predict`": cost(dataset, cwb.predict),
        f"Then `predict` on {other.name}": cost(other, cwb.predict),
        f"Then on {dataset.name}, grouped otherwise": cost(dataset.regrouped(), cwb.predict),
    }


def statistics(dataset: Dataset) -> dict[str, Cost]:
    """The first statistics of a process."""

    def work(fit: cwb.Fit, at: np.ndarray) -> tuple:
        key, inside = jax.random.key(0), at[1:4]
        intervals = cwb.bootstrap(fit, inside, key), cwb.contrast(fit, inside[1:], inside[0], key)
        return str(fit.summary()), intervals

    return {"First `summary`, `bootstrap` and `contrast`": cost(dataset, work)}


def with_next(chosen: list[Dataset]) -> list[tuple[Dataset, Dataset]]:
    """Each data set, and the one that is to follow it."""
    return list(zip(chosen, chosen[1:] + chosen[:1], strict=True))


def answers(options: argparse.Namespace) -> None:
    """Seconds and compiled programs, on real data."""
    chosen = datasets.chosen(options)
    header("Data", "Work", "Responses", "Seconds", "Programs compiled")
    for dataset, other in with_next(chosen):
        costs = isolated(predictions, dataset, other) | isolated(statistics, dataset)
        for work, (seconds, programs, size) in costs.items():
            row(dataset.name, work, size, seconds, programs)


def fixed_effects(units: int, years: int) -> tuple[float, float]:
    """The seconds of a first fit with an effect for each unit and each year, and of its summary."""
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(units * years), years)
    law = 1.0 * (unit % 2) * (year >= years // 2)
    x = {"unit": unit.astype(str), "year": 2000 + year, "law": law}
    y = cwb.from_samples(rng.normal(rng.normal(size=units)[unit, None], 1, (len(unit), 100)))
    seconds, fit = clock(lambda: cwb.fit(x, y, cwb.Global(formula="unit + C(year) + law")))
    return seconds, clock(lambda: str(fit.summary()))[0]


def panel(options: argparse.Namespace) -> None:
    """A large panel of quantile functions."""
    header("Units", "Years", "Fit s", "Summary s")
    row(200, 20, *isolated(fixed_effects, 200, 20))


def new_responses(number: int) -> tuple[np.ndarray, Any]:
    """Small data in a shape that no other ``number`` gives. One in ten is on a grid."""
    rng = np.random.default_rng(number)
    x = np.linspace(0, 1, 10 + number % 47)
    means = x[:, None] + 0.2 * rng.normal(size=(len(x), 2))
    if number % 10 < 9:
        return x, cwb.Quantiles(means[:, :1] + np.sort(rng.normal(size=(len(x), 10 + number))))
    grid = cwb.Grid([(-4 - rng.random(), 5), (-4, 5)], (30 + number // 10, 30 + number % 23))
    covariances = np.eye(2) * rng.uniform(0.6, 1, (len(x), 1, 1))
    return x, cwb.Gaussians(means, covariances).to_densities(grid)


def analyse(count: int) -> None:
    """Make so many analyses, and print a line after each tenth of them."""
    started, key, at, most_maps = time.perf_counter(), jax.random.key(0), [0.3, 0.6], 0
    for number in range(count):
        fit = cwb.fit(*new_responses(number))
        results = cwb.predict(fit, at), cwb.bootstrap(fit, at, key), cwb.predictive(fit, at)
        jax.block_until_ready((results, str(fit.summary())))
        most_maps = max(most_maps, Path("/proc/self/maps").read_text().count("\n"))
        if (number + 1) % max(count // 10, 1) == 0:
            alive = len(jax.devices()[0].client.live_executables())
            seconds = time.perf_counter() - started
            row(number + 1, seconds, alive, f"{most_maps:,}", peak_megabytes())


def session(options: argparse.Namespace) -> None:
    """Analyses of ever new shapes in one process. Linux allows it 65,530 memory maps."""
    header("Analyses", "Seconds", "Programs alive", "Most memory maps", "Peak MB")
    isolated(analyse, options.analyses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_options(parser)
    parser.add_argument("--analyses", type=positive, default=300, help="in the session (300)")
    run_sections(parser, {"answers": answers, "panel": panel, "session": session})


if __name__ == "__main__":
    main()
