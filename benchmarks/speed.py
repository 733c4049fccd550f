"""Time cwb against its peers at equal accuracy, and measure how its cost grows.

Run from the checkout, with nothing else running: `python -m benchmarks.speed [SECTION...]`.
Every measurement has a fresh process, so that its compile time and peak memory are its own.
"""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import cwb
from benchmarks import peers, workloads
from benchmarks.workloads import BLUR, QUERIES

PEERS = {"ott-jax": (peers.ott_jax, 1.6e-2), "POT": (peers.pot, 1e-3)}


class Timing(NamedTuple):
    """Seconds per call and for compiling, peak resident megabytes, and what the call returned."""

    seconds: float
    compiling: float
    megabytes: float
    value: Any


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """The best of ``repeats`` calls, after a first whose excess is the compile time."""
    seconds = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        value = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - started)
    best = min(seconds[1:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return Timing(best, max(seconds[0] - best, 0), megabytes, jax.tree.map(np.asarray, value))


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` in a fresh process, with no compilation cache."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare) as pool:
        return pool.submit(function, *arguments).result()


def _prepare() -> None:
    warnings.simplefilter("ignore", UserWarning)
    jax.config.update("jax_enable_compilation_cache", False)


def predictions(data: Any, at: Any, solver: Any, model: Any = None, repeats: int = 2) -> Timing:
    """Time one call of `predict`, which must converge."""
    x, y = data()
    fit = cwb.fit(x, y, model or cwb.Global(), solver)
    timing = timed(lambda: cwb.predict(fit, at), repeats)
    assert timing.value.converged.all()
    return timing._replace(value=timing.value.value.mass)


def cold_predictions(data: Any, at: Any) -> Timing:
    """Time the predictions one call each, so that none starts from another."""
    x, y = data()
    fit = cwb.fit(x, y, solver=cwb.Sinkhorn(BLUR))
    return timed(lambda: [cwb.predict(fit, query).value.mass for query in at], 2)


def converged_answer(data: Any, at: Any) -> np.ndarray:
    """The reference: float64, on the full grid, to a hundredth of the accuracy asked for."""
    jax.config.update("jax_enable_x64", True)
    x, y = data()
    result = cwb.predict(cwb.fit(x, y, solver=cwb.Sinkhorn(BLUR, tol=1e-5)), at)
    assert result.converged.all()
    return np.asarray(result.value.mass)


def peer_predictions(name: str, exact: np.ndarray, data: Any, at: Any) -> Timing:
    """Time a peer at the loosest threshold that is accurate enough at every query."""
    jax.config.update("jax_enable_x64", True)
    (x, y), (make, start) = data(), PEERS[name]
    peer, rows = make(y, BLUR), np.asarray(cwb.weights(x, at))
    first = timed(lambda: peer(rows[len(rows) // 2], start), 1)
    threshold = peers.loosest_threshold(peer, rows, exact, start)
    if np.isnan(threshold):
        return first._replace(seconds=threshold, value=np.nan * exact)
    started = time.perf_counter()
    masses = [peer(row, threshold) for row in rows]
    return first._replace(seconds=time.perf_counter() - started, value=masses)


def row(*cells: Any) -> None:
    """Print a line of a Markdown table."""
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |")
    sys.stdout.flush()


def header(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def against_ott(data: Any, at: np.ndarray, methods: dict[str, Callable[..., Timing]]) -> None:
    """Time ott-jax and each method on the same queries. Only `Sinkhorn` shares its answer."""
    header("Method", "Seconds", "Times ott-jax's speed", "Worst L1", "Compile s", "Peak MB")
    exact = isolated(converged_answer, data, at)
    timings = {"ott-jax": isolated(peer_predictions, "ott-jax", exact, data, at)}
    for name, method in methods.items():
        timings[name] = isolated(method, *([exact] if name == "POT" else []), data, at)
    for name, (seconds, compiling, megabytes, value) in timings.items():
        error = f"{np.abs(value - exact).sum(axis=(1, 2)).max():.1e}"
        error = "" if "Sharp" in name or "Linear" in name else error
        row(name, seconds, timings["ott-jax"].seconds / seconds, error, compiling, round(megabytes))


OURS: dict[str, Callable[..., Timing]] = {
    "`Sinkhorn(0.025)`": partial(predictions, solver=cwb.Sinkhorn(BLUR)),
    "the same, each from cold": cold_predictions,
    "`Sharp(0.025)`": partial(predictions, solver=cwb.Sharp(BLUR)),
    "`Sharp()`": partial(predictions, solver=cwb.Sharp(), repeats=1),
}


def line_times(at: np.ndarray) -> tuple[float, float, float]:
    """Our time, that of NumPy with SciPy, and the share of predictions that needed projecting."""
    from scipy.optimize import isotonic_regression

    x, values = workloads.quantile_functions()
    fit = cwb.fit(x, cwb.Quantiles(values))

    def loop() -> list[np.ndarray]:
        weights = (1 + (x - x.mean()) * (at[:, None] - x.mean()) / x.var()) / len(x)
        return [isotonic_regression(mean).x for mean in weights @ values]

    ours, theirs = timed(lambda: cwb.predict(fit, at), 50), timed(loop, 50)
    np.testing.assert_allclose(ours.value.value.values, theirs.value, atol=1e-4)
    return ours.seconds, theirs.seconds, float((ours.value.folded > 0).mean())


def one_dimension() -> None:
    """100 predictions from 200 quantile functions at 1000 levels."""
    header("Share of queries projected", "cwb ms", "NumPy and SciPy ms", "Ratio of times")
    for at in (np.linspace(1.3, 2, 100), np.linspace(0, 1, 100)):
        ours, theirs, projected = isolated(line_times, at)
        row(projected, 1e3 * ours, 1e3 * theirs, ours / theirs)


def scaling() -> None:
    """The cost of more responses, more predictions, compact kernels and larger grids."""
    header("Grid", "Responses", "Queries", "Model", "Seconds", "Compile s", "Peak MB")
    inside = np.linspace(0.1, 0.9, 21)
    for side, ndim, count, at, model in [
        (101, 2, 50, QUERIES, None),
        (101, 2, 500, QUERIES, None),
        (101, 2, 50, np.tile(QUERIES, 10), None),
        (101, 2, 200, inside, cwb.Local(0.05, "epanechnikov")),
        (101, 2, 2000, inside, cwb.Local(0.005, "epanechnikov")),
        (101, 2, 100, QUERIES[::10], None),
        (256, 2, 100, QUERIES[::10], None),
        (512, 2, 100, QUERIES[::10], None),
        (64, 3, 50, QUERIES[10:11], None),
        (101, 2, 5000, QUERIES[10:11], None),
    ]:
        data = partial(workloads.simulation, count, side, ndim)
        timing = isolated(predictions, data, at, cwb.Sinkhorn(BLUR), model, 1)
        label = f"local, h = {model.bandwidth}" if model else "global"
        grid = " × ".join([str(side)] * ndim)
        row(grid, count, len(at), label, timing.seconds, timing.compiling, round(timing.megabytes))


def product_rates() -> tuple[float, float]:
    """GFLOP/s of useful products in the kernel, with all its other work, and in one large one."""
    from cwb.transport.kernel import SeparableKernel, tiling

    axis, count, repeats = np.linspace(0, 1, 101), 50, 10
    tilings = (tiling(axis, axis, BLUR),) * 2
    kernel = SeparableKernel([axis] * 2, [axis] * 2, 2 * BLUR**2, tilings, np.zeros((count, 2)))
    apply = jax.jit(lambda h: jax.lax.fori_loop(0, repeats, lambda _, h: kernel.log_apply(h, 1), h))
    square, batch = jax.numpy.ones((2000, 2000)), jax.numpy.ones((count, 101, 101))
    ours, peak = timed(lambda: apply(batch)), timed(lambda: square @ square)
    return 4e-9 * repeats * count * 101**3 / ours.seconds, 2e-9 * 2000**3 / peak.seconds


def machine() -> None:
    """The kernel beside the machine's peak, and the cost of importing."""
    ours, peak = isolated(product_rates)
    print(f"\nKernel: {ours:.1f} GFLOP/s, {ours / peak:.0%} of a large product's {peak:.0f}.")
    for module in ("jax", "cwb", "ott"):
        run = partial(subprocess.check_call, [sys.executable, "-c", f"import {module}"])
        print(f"`import {module}`: {timed(run).seconds:.2f} s")


SECTIONS: dict[str, Callable[[], None]] = {
    "simulation": partial(against_ott, workloads.simulation, QUERIES, OURS),
    "real": partial(against_ott, workloads.blood_pressure, QUERIES, OURS),
    # These two have fewer queries, since the peers take minutes.
    "linear": partial(
        against_ott,
        partial(workloads.simulation, 200),
        QUERIES[3::7],
        {"`Linear()`": partial(predictions, solver=cwb.Linear())},
    ),
    "pot": partial(
        against_ott, workloads.simulation, QUERIES[10:11], {"POT": partial(peer_predictions, "POT")}
    ),
    "line": one_dimension,
    "scaling": scaling,
    "machine": machine,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    for section in parser.parse_args().sections or SECTIONS:
        if section not in SECTIONS:
            parser.error(f"unknown section {section!r}")
        print(f"\n## {section}")
        SECTIONS[section]()
