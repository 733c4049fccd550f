"""New densities reuse the programs of earlier ones, and get their own answers from them."""

import jax
import numpy as np
import pytest

import cwb
from tests import reference


def trend(count, shape=(40, 36), start=0.0, unit=1.0):
    """Bells that move and widen with x, and the one at x = 1.2."""
    grid = cwb.Grid([(start, start + unit * (side - 1)) for side in shape], shape)
    x = np.linspace(0, 1, count)

    def bell(t):
        mean = start + unit * (np.array(shape) / 2 + 2 * t - 1)
        return reference.bell(
            grid, mean, (unit * (3 + t / 3)) ** 2 * np.array([[1, 0.2], [0.2, 1]])
        )

    return x, cwb.Densities([bell(t) for t in x], grid, names=[f"a{count}", "b"]), bell(1.2)


def test_sharp_compiles_nothing_for_another_grid_or_number_of_responses(compiled):
    cwb.predict(cwb.fit(*trend(3)[:2]), 1.2)
    for count, shape, start, unit in [(21, (80, 96), -1e4, 0.1), (105, (96, 64), 7, 30)]:
        x, y, expected = trend(count, shape, start, unit)
        compiled.clear()
        result = cwb.predict(cwb.fit(x, y), [0.5, 1.2])
        assert not compiled
        assert reference.l1(result.value[1], expected) < 0.005


@pytest.mark.parametrize("solver", [cwb.Sinkhorn, cwb.Linear])
def test_the_other_solvers_compile_nothing_for_other_bounds(solver, compiled):
    first = cwb.predict(cwb.fit(*trend(9)[:2], solver=solver()), 1.2)
    compiled.clear()
    x, y, _ = trend(11, start=-500, unit=7)
    second = cwb.predict(cwb.fit(x, y, solver=solver()), [0.5, 1.2])
    assert not compiled
    np.testing.assert_allclose(second.value.mean()[1], 7 * first.value.mean() - 500, atol=0.02)


def test_distances_compile_nothing_for_other_bounds_or_more_pairs(compiled):
    y = trend(2)[1]
    first = cwb.squared_distance(y[0], y[1]).value
    y = trend(5, start=3, unit=10)[1]
    compiled.clear()
    second = cwb.squared_distance(y[0], y).value
    assert not compiled
    np.testing.assert_allclose(second[-1], 100 * first, rtol=1e-3)


def test_the_methods_of_densities_compile_at_most_one_program_each(compiled):
    y, key = trend(7, (23, 29))[1], jax.random.key(0)
    compiled.clear()
    y.mean(), y.covariance(), y.marginal(0), y.density(), y[2:5], y.to_gaussians()
    assert not compiled
    y.probability([(5, 9), None]), y.sample(key, 3), y.density([[9, 9]])
    y.marginal(1).to_quantiles(7), y.to_densities(cwb.Grid([(0, 22), (0, 28)], 9))
    assert len(compiled) <= 5
