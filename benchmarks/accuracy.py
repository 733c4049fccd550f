"""Each solver's error at its default settings, on problems whose exact answer is known.

Run from the checkout: `python -m benchmarks.accuracy [SECTION...]`.
"""

import argparse
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import cwb
from benchmarks import exact, peers
from benchmarks.sections import positive, run_sections
from benchmarks.tables import header, number, row, spread
from benchmarks.timing import clock, timed

CLOSE, FAR = 0.015, 0.05
POT_BLURS = (0.7, 1.0, 1.5, 3.0)  # in cells
GRID = cwb.Grid([(0, 95), (0, 95)], (96, 96))
MEANS = np.array([[44, 46], [50, 48], [47, 50]])
WEIGHTS = np.array([[0.5, 0.3, 0.2], [1.1, 0.2, -0.3], [-0.4, 0.9, 0.5]])


def gaussians(covariances: np.ndarray) -> tuple[cwb.Densities, cwb.Densities]:
    """Three Gaussians and their exact barycenters, on the grid."""
    y = cwb.Gaussians(MEANS, covariances)
    return y.to_densities(GRID), cwb.barycenter(y, WEIGHTS).value.to_densities(GRID)


def two_modes(shifts: np.ndarray, sizes: np.ndarray) -> cwb.Densities:
    """Translates and dilations of one shape, whose barycenters are more of the same."""
    modes = [(0.6, [-10, -5], [[30, 0], [0, 30]]), (0.4, [12, 8], [[36, 9], [9, 30]])]
    parts = [
        share
        * cwb.Gaussians(shifts + np.outer(sizes, mean), np.multiply.outer(sizes**2, covariance))
        .to_densities(GRID)
        .mass
        for share, mean, covariance in modes
    ]
    return cwb.Densities(sum(parts), GRID)


class Outcome(NamedTuple):
    """How `Sharp` did on one drawn problem."""

    axes: int
    error: float
    converged: bool
    warned: bool


def l1(mass: Any, problem: exact.Exact) -> float:
    """The distance from the exact answer."""
    return float(np.abs(np.asarray(mass) - problem.mass).sum())


def scored(result: cwb.Result, problem: exact.Exact) -> str:
    """A result's error, marked if it did not converge."""
    return number(l1(result.value.mass, problem)) + ("" if result.converged else ", not converged")


def best_of_pot(problem: exact.Exact, most: int) -> tuple[Any, ...]:
    """The error, seconds and iterations at POT's best blur, and the error at every blur."""
    peers.pot_debiased(problem.y, problem.weights, 1, 1)  # Importing POT is not timed.
    runs = []
    for blur in POT_BLURS:
        solve = partial(peers.pot_debiased, problem.y, problem.weights, blur, most)
        seconds, (mass, iterations) = clock(solve)
        runs.append((l1(mass, problem), seconds, iterations))
    # Two distributions are at most 2 apart, and NaN fails this test too.
    sound = [run for run in runs if run[0] <= 2]
    every = ", ".join(
        number(error) if error <= 2 else "NaN" if np.isnan(error) else "diverged"
        for error, _, _ in runs
    )
    if not sound:
        return "failed", "", "", every
    error, seconds, iterations = min(sound)
    return error, seconds, f"{iterations}{' (the cap)' if iterations == most else ''}", every


def named(options: argparse.Namespace) -> None:
    """The named problems by every solver, and by POT's debiased barycenter."""
    header(
        *("Problem", "`Sharp` L1", "Under `jit`", "Mismatch", "Warm s"),
        *("POT's best L1", "POT s", "POT's iterations"),
        f"POT's L1 at blurs of {', '.join(map(number, POT_BLURS))} cells",
        *("`Sinkhorn` L1", "`Linear` L1"),
    )
    sharp = partial(cwb.barycenter, solver=cwb.Sharp())
    jitted = jax.jit(sharp)
    for name, problem in exact.named().items():
        if options.problems and name not in options.problems:
            continue
        y, weights, _ = problem
        timing = timed(partial(sharp, y, weights))
        row(
            name,
            scored(timing.value, problem),
            scored(jitted(y, weights), problem),
            float(timing.value.mismatch),
            spread(timing.warm),
            *best_of_pot(problem, options.pot_iterations),
            scored(cwb.barycenter(y, weights, cwb.Sinkhorn()), problem),
            scored(cwb.barycenter(y, weights, cwb.Linear()), problem),
        )


def drawn(options: argparse.Namespace) -> None:
    """`Sharp` on random problems: each that is not close as it comes, and then the counts."""
    header("Draw", f"Problem over {CLOSE} or flagged", "L1", "Mismatch", "Converged", "Warned")
    outcomes = []
    for index, (label, problem) in enumerate(exact.drawn(options.count)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = cwb.barycenter(problem.y, problem.weights, cwb.Sharp())
        ours = cwb.ConvergenceWarning, cwb.ExtrapolationWarning
        warned = any(issubclass(warning.category, ours) for warning in caught or ())
        error, converged = l1(result.value.mass, problem), bool(result.converged)
        outcomes.append(Outcome(problem.y.grid.ndim, error, converged, warned))
        if warned or not (converged and error <= CLOSE):
            flags = ("yes" if flag else "no" for flag in (converged, warned))
            row(index, label, error, float(result.mismatch), *flags)

    header(
        *("Axes", "Problems", f"Within {CLOSE}", f"Over {FAR}", f"Over {FAR} with no warning"),
        *("Not converged", "Warned", "Median L1", "Worst L1"),
    )
    count_row("all", outcomes)
    for axes in sorted({outcome.axes for outcome in outcomes}):
        count_row(str(axes), [outcome for outcome in outcomes if outcome.axes == axes])


def count_row(label: str, outcomes: list[Outcome]) -> None:
    """Print the counts for some outcomes. An answer of NaN counts as far off."""
    _, errors, converged, warned = map(np.array, zip(*outcomes, strict=True))
    far = ~(errors <= FAR)
    counts = map(np.count_nonzero, (errors <= CLOSE, far, far & ~warned, ~converged, warned))
    row(label, len(outcomes), *counts, float(np.median(errors)), float(errors.max()))


def smooth(options: argparse.Namespace) -> None:
    """Gaussians and a pair of modes, at one interpolating and two extrapolating sets of weights."""
    skew = np.array([[[70, 25], [25, 55]], [[45, -12], [-12, 60]], [[60, 5], [5, 36]]])
    sizes = np.array([1.0, 1.25, 1.1])
    problems = {
        "Gaussians that do not commute, sd 5 to 10 cells": gaussians(skew),
        "Two modes, moved and dilated": (
            two_modes(MEANS, sizes),
            two_modes(WEIGHTS @ MEANS, WEIGHTS @ sizes),
        ),
        "Narrow Gaussians, sd 1.5 cells": gaussians(np.tile(2.25 * np.eye(2), (3, 1, 1))),
    }
    header("Responses", "Solver", "Blur in cells", "Worst L1", "Worst excess sd in cells")
    for name, (y, answer) in problems.items():
        for solver in (cwb.Sharp(), cwb.Linear(), cwb.Sinkhorn()):
            result = cwb.barycenter(y, WEIGHTS, solver)
            assert result.converged.all()
            ours, true = (
                np.einsum("kii->ki", v.covariance()) ** 0.5 for v in (result.value, answer)
            )
            error = np.abs(result.value.mass - answer.mass).sum(axis=(1, 2)).max()
            blur = getattr(cwb.fit(range(3), y, solver=solver).solver, "blur", None)
            row(name, f"`{type(solver).__name__}`", blur, float(error), float((ours - true).max()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=list(exact.named()), help="named problems; default all")
    add("--count", type=positive, default=200, help="problems to draw (200)")
    add("--pot-iterations", type=positive, default=300, help="the cap on POT's iterations (300)")
    warnings.simplefilter("ignore", cwb.ExtrapolationWarning)
    warnings.simplefilter("ignore", cwb.ConvergenceWarning)
    run_sections(parser, {"named": named, "drawn": drawn, "smooth": smooth})


if __name__ == "__main__":
    main()
