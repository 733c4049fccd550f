"""Check every solver on whatever device JAX finds, and then time it there.

Run from the checkout: `python -m benchmarks.accelerator`. A wrong answer gives exit status 1.
Each section has a share of the time, and skips what would not fit in it.
"""

import argparse
import functools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

import cwb
from benchmarks import peers, solvers, workloads
from benchmarks.sections import positive
from benchmarks.solvers import CASES
from benchmarks.tables import header, number, row
from benchmarks.timing import clock, timed
from cwb import backends

T = TypeVar("T")

BATCHES = (1, 8, 64, 512)
ACCURACY = 1e-3
KEY = jax.random.key(0)
# A larger batch is tried only while a call takes less than this.
LONGEST_CALL = 0.5
# About what one line of a table takes at most, compilation included.
LINE_SECONDS = 45


def until(deadline: float, items: Iterable[T]) -> Iterator[T]:
    """The items that there is time to start."""
    for item in items:
        if time.monotonic() + LINE_SECONDS > deadline:
            print(f"\nOut of time before {item}; --minutes gives more.", flush=True)
            return
        yield item


def answers() -> bool:
    """Each solver's predictions beside those stored from a CPU."""
    header("Solver", "Converged", "Difference, in deviations", "Allowed", "First call s", "Right")
    verdicts = []
    for name, case in CASES.items():
        seconds, result = clock(functools.partial(case.predictions, KEY))
        converged = bool(result.converged.all())
        error = solvers.error(name, result) if converged else math.nan
        verdicts.append(error <= case.tolerance)
        row(name, converged, f"{error:.1e}", case.tolerance, seconds, verdicts[-1])
    return all(verdicts)


def by_batch(call_of: Callable[[int], Callable[[], Any]], deadline: float) -> list[str]:
    """Warm milliseconds an item, for the batches that there is time for."""
    cells, seconds, first = [], 0.0, 0.0
    for size in BATCHES:
        if seconds > LONGEST_CALL or time.monotonic() + first + 32 * seconds > deadline:
            break
        timing = timed(call_of(size), 5, budget=1)
        seconds, first = timing.median, timing.first
        cells.append(number(1000 * seconds / size))
    return cells + [""] * (len(BATCHES) - len(cells))


def beside_ott(deadline: float) -> None:
    """`Sinkhorn` on the paper's design. ott-jax stops as soon as it is within `ACCURACY` in L1."""
    if not backends.has_float64():
        print("ott-jax's fast mode needs float64, which this device lacks.")
        return
    (x, y), at = workloads.simulation(), np.linspace(0, 1.2, 8)
    fit = cwb.fit(x, y, solver=cwb.Sinkhorn(workloads.BLUR))
    header("Queries", "ott-jax ms each", "cwb ms each", "Times its speed", "cwb's worst L1")
    with jax.enable_x64(True):
        wide = cwb.Densities(np.asarray(y.mass, np.float64), y.grid)
        tight = cwb.fit(x, wide, solver=cwb.Sinkhorn(workloads.BLUR, tol=ACCURACY / 100))
        exact, weights = np.asarray(cwb.predict(tight, at).value.mass), cwb.weights(x, at)
        peer = peers.OttJax(wide, workloads.BLUR)
        stops = [peer.find_stop(*query, ACCURACY) for query in zip(weights, exact, strict=True)]
    solved = {index: stop.threshold for index, stop in enumerate(stops) if stop}
    for size in until(deadline + LINE_SECONDS / 2, BATCHES[:3]):
        chosen = np.resize(list(solved), size)
        with jax.enable_x64(True):
            thresholds = jnp.array([solved[index] for index in chosen])
            theirs = timed(functools.partial(peer.solve_all, weights[chosen], thresholds), 2)
        ours = timed(functools.partial(cwb.predict, fit, at[chosen]), 3)
        error = abs(ours.value.value.mass - exact[chosen]).sum(axis=(1, 2)).max()
        costs = (1000 * timing.median / size for timing in (theirs, ours))
        row(size, *costs, theirs.median / ours.median, f"{error:.1e}")
        if theirs.median > 4 * LONGEST_CALL:
            return


def predictions(deadline: float) -> None:
    """`predict` on a fit that is already made."""
    header("ms a query", *map(str, BATCHES))
    for name in until(deadline, CASES):
        fit = cwb.fit(*CASES[name].data(KEY), solver=CASES[name].solver)

        def call_of(size: int, fit: cwb.Fit = fit) -> Callable[[], Any]:
            return functools.partial(cwb.predict, fit, np.linspace(0.3, 1.3, size))

        row(name, *by_batch(call_of, deadline))


def studies(deadline: float) -> None:
    """A run draws eight responses, fits, and predicts three times."""
    from cwb.montecarlo.chunks import compile_chunk

    header("ms a run, by chunk size", *map(str, BATCHES))
    key_data = np.asarray(jax.random.key_data(KEY))
    for name in until(deadline, ("Quantiles", "Sharp", "Sliced", "Gaussians", "Sinkhorn")):

        @jax.jit
        def run(key_data: jax.Array, index: jax.Array, name: str = name) -> list[jax.Array]:
            key = jax.random.fold_in(jax.random.wrap_key_data(key_data), index)
            return [CASES[name].predictions(key).value.mean()]

        def call_of(size: int, run: Any = run) -> Callable[[], Any]:
            jaxpr = run.trace(key_data, np.uint32(0)).jaxpr.jaxpr
            options: Any = {"devices": jax.devices()[:1], "chunk_size": size, "memory": math.inf}
            program = compile_chunk(run, jaxpr, key_data, size, **options)
            return functools.partial(program.compiled, key_data, np.arange(size, dtype=np.uint32))

        row(name, *by_batch(call_of, deadline))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=positive, default=8, help="the time allowed (8)")
    started, allowed = time.monotonic(), 60 * parser.parse_args().minutes
    warnings.simplefilter("ignore", UserWarning)
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}\n\n## answers", flush=True)
    are_right = answers()
    for section, share in ((beside_ott, 0.5), (predictions, 0.7), (studies, 0.93)):
        print(f"\n## {section.__name__}", flush=True)
        for _ in until(started + share * allowed, [section.__name__]):
            section(started + share * allowed)
    print(f"\nFinished in {time.monotonic() - started:.0f} s.")
    sys.exit(0 if are_right else 1)


if __name__ == "__main__":
    main()
