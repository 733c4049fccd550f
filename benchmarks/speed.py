"""Time cwb against its peers at equal accuracy.

Run from the checkout, with nothing else running: `python -m benchmarks.speed [SECTION...]`.
Every measurement has a fresh process, so that its compile time is its own.
"""

import argparse
import subprocess
import sys
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import cwb
from benchmarks import datasets, peers, workloads
from benchmarks.sections import positive, run_sections
from benchmarks.tables import header, ratio, row, shape, spread
from benchmarks.timing import Timing, isolated, repeated, timed
from benchmarks.workloads import BLUR, QUERIES, Data, predictions

ACCURACY = 1e-3
# Passes of ott-jax stop after this many seconds, so the large problems make fewer.
OTT_BUDGET = 20.0


class Baseline(NamedTuple):
    """What ott-jax did at the queries ``at``, where it came near enough to the ``exact`` masses."""

    at: np.ndarray
    exact: np.ndarray
    seconds: list[float]
    error: float
    iterations: str


def worst_l1(masses: np.ndarray, exact: np.ndarray) -> float:
    """The greatest error of any query."""
    return float(np.abs(masses.reshape(exact.shape) - exact).sum(axis=(1, 2)).max())


def ott_baseline(data: Data, at: np.ndarray, repeats: int) -> Baseline | None:
    """Time ott-jax, stopped at each query as soon as it is accurate enough."""
    # Made before float64 is on, so that both sides get the same grid and masses.
    x, y = data()
    jax.config.update("jax_enable_x64", True)
    y = cwb.Densities(np.asarray(y.mass, np.float64), y.grid)
    # That ott-jax comes near this reference is an independent check of it.
    reference = cwb.predict(cwb.fit(x, y, solver=cwb.Sinkhorn(BLUR, tol=ACCURACY / 100)), at)
    assert reference.converged.all(), f"the reference did not converge: {reference}"
    exact, weights = np.asarray(reference.value.mass), np.asarray(cwb.weights(x, at))

    peer = peers.OttJax(y, BLUR)
    found = (peer.find_stop(*query, ACCURACY) for query in zip(weights, exact, strict=True))
    stops = {index: stop for index, stop in enumerate(found) if stop}
    if not stops:
        return None
    kept, answers = list(stops), {}

    def solve_all() -> None:
        for index, stop in stops.items():
            answers[index] = peer.solve(weights[index], stop.threshold)

    peer.solve(weights[0], float("inf"))  # This compiles, and stops early.
    seconds = list(repeated(solve_all, repeats, OTT_BUDGET))
    masses, counts = zip(*answers.values(), strict=True)
    error = worst_l1(np.array(masses), exact[kept])
    assert error <= ACCURACY, f"ott-jax stopped at an L1 of {error}"
    assert list(counts) == [stop.iterations for stop in stops.values()], (counts, stops)
    iterations = f"{min(counts)} to {max(counts)}"
    if spare := sum(stop.iterations - stop.least for stop in stops.values()):
        iterations += f"; {spare} of {sum(counts)} past the least"
    return Baseline(at[kept], exact[kept], seconds, error, iterations)


def ott_header(solver: str) -> None:
    """Start a table for `ott_row`."""
    header(
        *("Data", "Grid", "Queries", "ott-jax s", f"`{solver}` s", "Times ott-jax's speed"),
        *("Runs of each", "Our first call s", "Our worst L1", "ott-jax's worst L1"),
        "ott-jax's iterations",
    )


def ott_row(name: str, data: Data, at: np.ndarray, solver: object, repeats: int) -> None:
    """Time both sides, on the queries at which ott-jax becomes accurate enough."""
    theirs = isolated(ott_baseline, data, at, repeats)
    if theirs is None:
        row(name, "", f"ott-jax solves none of {len(at)}", *[""] * 8)
        return
    ours = isolated(predictions, data, theirs.at, solver)
    queries = f"{len(at)}"
    if len(theirs.at) < len(at):
        queries = f"the {len(theirs.at)} of {len(at)} that ott-jax solves"
    if failed := np.count_nonzero(~ours.value.converged):
        queries += f"; cwb did not converge at {failed}"
    # Only `Sinkhorn` is the same estimator as ott-jax's.
    shared = isinstance(solver, cwb.Sinkhorn)
    row(
        *(name, shape(theirs.exact.shape[1:]), queries),
        *(spread(theirs.seconds), spread(ours.warm), ratio(theirs.seconds, ours.warm)),
        *(f"{len(theirs.seconds)}, {len(ours.warm)}", ours.first),
        f"{worst_l1(ours.value.value.mass, theirs.exact):.1e}" if shared else "",
        *(f"{theirs.error:.2e}", theirs.iterations),
    )


def sinkhorn(options: argparse.Namespace) -> None:
    """The paper's estimator at 21 queries, on its design and on real data."""
    chosen, solver = datasets.chosen(options), cwb.Sinkhorn(BLUR)
    ott_header(f"Sinkhorn({BLUR})")
    if "paper" in options.data:
        ott_row("The paper's design", workloads.simulation, QUERIES, solver, options.repeats)
    for dataset in chosen:
        at = dataset.queries(len(QUERIES))
        ott_row(dataset.name, dataset.on_unit_square, at, solver, options.repeats)


def linear(options: argparse.Namespace) -> None:
    """`Linear` after its fit, at three queries, since ott-jax would take minutes over 21."""
    ott_header("Linear()")
    data = partial(workloads.simulation, 200)
    ott_row(
        "The paper's design, n = 200", data, QUERIES[3::7], cwb.Linear(), min(options.repeats, 2)
    )


def plan_times(side: int, blur: float, is_ours: bool) -> Timing:
    """ott-jax's own Sinkhorn at its defaults between two responses: its cost and iterations."""
    from ott.geometry.grid import Grid
    from ott.solvers.linear import solve

    _, y = workloads.simulation(2, side)
    axes = jax.device_put(y.grid.axes)
    geometry = y.grid.geometry(blur) if is_ours else Grid(x=axes, epsilon=2 * blur**2)

    @jax.jit
    def cost(geometry: Any, masses: jax.Array) -> tuple:
        output = solve(geometry, *masses.reshape(2, -1))
        return output.reg_ot_cost, output.n_iters

    return timed(lambda: cost(geometry, y.mass), 7, 5.0)


def geometry(options: argparse.Namespace) -> None:
    """ott-jax's Sinkhorn on `Grid.geometry`, beside the same on its own `Grid`."""
    header(
        "Grid", "Blur", "Iterations", "ott-jax's s", "Ours s", "Times as fast", "Costs differ by"
    )
    for side, blur in ((101, BLUR), (101, 2 * BLUR), (256, BLUR)):
        theirs, ours = (isolated(plan_times, side, blur, is_ours) for is_ours in (False, True))
        row(
            *(shape((side, side)), blur, f"{theirs.value[1]}, {ours.value[1]}"),
            *(spread(theirs.warm), spread(ours.warm), ratio(theirs.warm, ours.warm)),
            f"{abs(ours.value[0] / theirs.value[0] - 1):.1e}",
        )


def line_times(at: np.ndarray) -> tuple[Timing, Timing]:
    """Our timing, and that of NumPy with SciPy."""
    from scipy.optimize import isotonic_regression

    x, values = workloads.quantile_functions()
    fit = cwb.fit(x, cwb.Quantiles(values))

    def loop() -> list[np.ndarray]:
        weights = (1 + (x - x.mean()) * (at[:, None] - x.mean()) / x.var()) / len(x)
        return [isotonic_regression(mean).x for mean in weights @ values]

    ours, theirs = timed(lambda: cwb.predict(fit, at), 50), timed(loop, 50)
    np.testing.assert_allclose(ours.value.value.values, theirs.value, atol=1e-4)
    return ours, theirs


def one_dimension(options: argparse.Namespace) -> None:
    """100 predictions from 200 quantile functions at 1000 levels."""
    header("Share of queries projected", "cwb ms", "NumPy and SciPy ms", "Ratio of times")
    for at in (np.linspace(1.3, 2, 100), np.linspace(0, 1, 100)):
        ours, theirs = isolated(line_times, at)
        times = (spread([1e3 * seconds for seconds in side.warm]) for side in (ours, theirs))
        row(float((ours.value.folded > 0).mean()), *times, ours.median / theirs.median)


def imports(options: argparse.Namespace) -> None:
    """The time to start Python and import each package."""
    header("Import", "Seconds")
    for module in ("jax", "cwb", "ott"):
        run = partial(subprocess.check_call, [sys.executable, "-c", f"import {module}"])
        row(f"`{module}`", spread(timed(run, options.repeats).warm))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_options(parser, "paper")
    parser.add_argument("--repeats", type=positive, default=3, help="the most runs of a peer (3)")
    sections = {"sinkhorn": sinkhorn, "linear": linear, "geometry": geometry}
    run_sections(parser, sections | {"line": one_dimension, "imports": imports})


if __name__ == "__main__":
    main()
