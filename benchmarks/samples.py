"""The solvers for samples: how `Sliced()` grows, and `Particles()` beside POT and ott-jax.

Run from the checkout, with nothing else running: `python -m benchmarks.samples [SECTION...]`.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import cwb
from benchmarks.sections import run_sections
from benchmarks.tables import header, number, ratio, row, spread
from benchmarks.timing import Timing, clock, isolated, timed
from experiments.samples.shapes import Design, draw

LARGEST = {"n": 200, "m": 2000, "d": 20}
QUERIES = np.array([0.2, 0.5, 1.4])
PEER_CASES: list[tuple[Design, int, int]] = [
    ("skewed", 300, 2),
    ("skewed", 2000, 2),
    ("clusters", 2000, 2),
    ("skewed", 2000, 6),
]
PEER_RESPONSES = 4
# As shares of the variance: how near two objectives must be to count as equal, and ott-jax's ε.
EQUAL, EPSILONS = 1e-4, (1e-2, 3e-3)
# ott-jax is stopped after the step that takes it past this multiple of POT's time.
PATIENCE = 2

_Step = Callable[[np.ndarray], np.ndarray]


def responses(design: Design, n: int, m: int, d: int) -> np.ndarray:
    """The points of ``n`` responses along [0, 1]."""
    rng = np.random.default_rng(0)
    return np.array([draw(design, x, m, d, rng) for x in np.linspace(0, 1, n)])


def regression(n: int, m: int, d: int) -> Timing:
    """A default fit and three predictions."""
    x, y = np.linspace(0, 1, n), cwb.Samples(responses("clusters", n, m, d))
    return timed(lambda: cwb.predict(cwb.fit(x, y), QUERIES).converged, 3)


def scaling(options: argparse.Namespace) -> None:
    """The largest case, and a quarter of it in each direction. Each has a fresh process."""
    header(*LARGEST, "Warm s", "First call s", "Peak MB", "The largest takes")
    largest = isolated(regression, *LARGEST.values())
    for name in (None, *LARGEST):
        sizes = [size // 4 if key == name else size for key, size in LARGEST.items()]
        timing = largest if name is None else isolated(regression, *sizes)
        assert timing.value.all()
        costs = spread(timing.warm), timing.first, timing.megabytes
        row(*sizes, *costs, ratio(largest.warm, timing.warm))


def objective(points: np.ndarray, y: np.ndarray) -> float:
    """The mean exact W₂², over the responses' variance."""
    import ot

    costs = (ot.dist(np.asarray(points, float), each) for each in y)
    distances = [ot.emd2([], [], cost, numItermax=10**8) for cost in costs]
    return float(np.mean(distances) / y.var(axis=1).sum(axis=1).mean())


def pot_step(y: np.ndarray) -> _Step:
    """One iteration of ``free_support_barycenter``, which keeps nothing between them."""
    import ot

    masses = [ot.unif(y.shape[1])] * len(y)
    return lambda points: ot.lp.free_support_barycenter(list(y), masses, points, numItermax=1)


def ott_step(y: np.ndarray, epsilon: float) -> _Step:
    """One compiled iteration of ``FreeWassersteinBarycenter``, with its default Sinkhorn."""
    from ott.problems.linear.barycenter_problem import FreeBarycenterProblem
    from ott.solvers.linear.continuous_barycenter import FreeWassersteinBarycenter
    from ott.solvers.linear.sinkhorn import Sinkhorn

    masses = jnp.full(y.shape[:2], 1 / y.shape[1])
    epsilon *= y.var(axis=1).sum(axis=1).mean()
    problem = FreeBarycenterProblem(jnp.asarray(y), masses, epsilon=epsilon)
    solver = FreeWassersteinBarycenter(Sinkhorn())

    def step(points: jax.Array) -> jax.Array:
        state = solver.init_state(problem, len(points), points)
        return state.update(0, problem, solver.linear_solver, False).x

    compiled = jax.jit(step).lower(jnp.asarray(y[0])).compile()
    return lambda points: np.asarray(compiled(jnp.asarray(points)), float)


def path(step: _Step, y: np.ndarray) -> Iterator[tuple[float, float]]:
    """The seconds spent and the objective after each step, until one gains next to nothing."""
    points, spent, last = y[len(y) // 2], 0.0, np.inf
    while True:
        seconds, points = clock(partial(step, points))
        spent, reached = spent + seconds, objective(points, y)
        yield spent, reached
        if not last - reached > EQUAL / 100:
            return
        last = reached


def peers(options: argparse.Namespace) -> None:
    """Equal weights. A peer is stopped once its objective equals that of `Particles`."""
    header("Design", "m", "d", "Solver", "Seconds", "Objective above cwb's, %", "Ratio of times")
    for design, m, d in PEER_CASES:
        y, weights = (
            responses(design, PEER_RESPONSES, m, d),
            np.full(PEER_RESPONSES, 1 / PEER_RESPONSES),
        )
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            own = timed(partial(cwb.barycenter, cwb.Samples(y), weights, cwb.Particles()), 3)
        assert own.value.converged
        target, limit = objective(own.value.value.points, y), np.inf
        row(design, m, d, "`Particles`", spread(own.warm), "", "")
        rivals = ((f"ott-jax, ε = {share:.1%}", ott_step(y, share)) for share in EPSILONS)
        for name, step in itertools.chain([("POT", pot_step(y))], rivals):
            for spent, reached in path(step, y):
                if reached <= target + EQUAL or spent > limit:
                    break
            limit = PATIENCE * spent if name == "POT" else limit
            row(
                "",
                "",
                "",
                name,
                spent,
                f"{100 * (reached - target):.3f}",
                number(spent / own.median),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    run_sections(parser, {"scaling": scaling, "peers": peers})


if __name__ == "__main__":
    main()
