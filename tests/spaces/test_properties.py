"""What must hold for any responses and weights. One grid and blur keep it to a few compilations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cwb
from tests import reference

GRID = cwb.Grid([(0, 33), (0, 29)], (34, 30))
BLUR = 1.75

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@st.composite
def problems(draw, kinds=("bell", "modes", "counts", "disc", "heavy"), heaviest=7.0):
    rng, kind = np.random.default_rng(draw(st.integers(0, 999))), draw(st.sampled_from(kinds))

    def bell(scatter):
        factor = 2.2 * np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2))
        return reference.bell(
            GRID, np.array([16.5, 14.5]) + rng.uniform(-scatter, scatter, 2), factor @ factor.T
        )

    make = {
        "bell": lambda: bell(1),
        "modes": lambda: bell(5) + bell(5),
        "counts": lambda: rng.poisson(300 * bell(1)),
        "disc": lambda: bell(1) > 1e-3,
        "heavy": lambda: np.log(bell(1)) ** -2.0,
    }[kind]
    negative = (draw(st.floats(1, heaviest)) - 1) / 2
    weights = np.append((1 + negative) * rng.dirichlet([2, 2]), -negative * rng.dirichlet([2, 2]))
    return cwb.Densities([make() for _ in range(4)], GRID), weights


@settings(max_examples=25)
@given(problems())
def test_a_converged_sinkhorn_result_is_right(problem):
    result = cwb.barycenter(*problem, cwb.Sinkhorn(BLUR))
    assert result.converged
    assert (result.value.mass >= 0).all()
    np.testing.assert_allclose(result.value.mass.sum(), 1, atol=1e-5)
    assert reference.l1(result.value, reference.sinkhorn(*problem, BLUR)) < 1e-3


@settings(max_examples=25)
@given(problems())
def test_sharp_gives_a_density_with_the_right_mean_whatever_the_responses(problem):
    (y, weights), result = problem, cwb.barycenter(*problem, cwb.Sharp(BLUR))
    assert result.converged
    assert (result.value.mass >= 0).all()
    np.testing.assert_allclose(result.value.mass.sum(), 1, atol=1e-5)
    np.testing.assert_allclose(
        result.value.mean(), weights @ y.mean(), atol=0.01 + 30 * result.edge
    )


@pytest.mark.parametrize("solver", [cwb.Sinkhorn, cwb.Sharp])
@given(problems(kinds=("bell", "disc"), heaviest=2.0))
def test_means_order_shifts_and_units(solver, problem):
    y, weights = problem
    value = cwb.barycenter(y, weights, solver(BLUR)).value
    np.testing.assert_allclose(value.mean(), weights @ y.mean(), atol=5e-3)
    assert (
        reference.l1(cwb.barycenter(y[::-1], weights[::-1], solver(BLUR)).value, value.mass) < 1e-3
    )

    rolled = cwb.barycenter(cwb.Densities(np.roll(y.mass, 1, axis=1), GRID), weights, solver(BLUR))
    assert reference.l1(rolled.value, np.roll(value.mass, 1, axis=0)) < 1e-3
    other_units = cwb.Grid([(5000, 8300), (-7, -4.1)], GRID.shape, scale=(1, 1e-3))
    moved = cwb.barycenter(cwb.Densities(y.mass, other_units), weights, solver(100 * BLUR))
    assert reference.l1(moved.value, value.mass) < 1e-3
