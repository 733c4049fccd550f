import jax
import numpy as np
import ot

import cwb
from tests import reference

GRID = cwb.Grid([(0, 63), (0, 55)], (64, 56))
GAUSSIANS = cwb.Gaussians(
    [[30, 27], [30, 27], [33, 25]],
    [[[50, 20], [20, 40]], [[30, -10], [-10, 36]], [[26, 0], [0, 26]]],
)
SMALL = cwb.Grid([(0, 1), (0, 1.5)], (12, 17))


def smooth_densities():
    rng = np.random.default_rng(0)
    bumps = [reference.bell(SMALL, rng.random(2) * [1, 1.5], 0.04 * np.eye(2)) for _ in range(8)]
    return cwb.Densities(np.reshape(bumps, (4, 2, 12, 17)).sum(axis=1), SMALL)


def test_distances_match_the_closed_form():
    y = GAUSSIANS.to_densities(GRID)
    result = cwb.squared_distance(y[0], y)
    assert result.converged.all()
    expected = cwb.squared_distance(GAUSSIANS[0], GAUSSIANS).value
    np.testing.assert_allclose(result.value, expected, rtol=0.02, atol=1e-5)
    line, expected = y.marginal(0), GAUSSIANS.marginal(0)
    np.testing.assert_allclose(
        cwb.squared_distance(line[0], line).value,
        cwb.squared_distance(expected[0], expected).value,
        rtol=0.02,
    )


def test_distances_match_the_exact_solver_with_a_blur_chosen_under_jit():
    y, places = smooth_densities(), reference.points(SMALL).reshape(-1, 2)
    masses = np.asarray(y.mass, np.float64).reshape(4, -1)
    exact = np.array([ot.emd2(masses[0], mass, ot.dist(places, places)) for mass in masses[1:]])
    result = jax.jit(cwb.squared_distance)(y[0], y[1:])
    assert result.converged.all()
    assert (
        np.abs(result.value - exact) < 0.02 * exact + np.sum(np.square(SMALL.spacing)) / 6
    ).all()


def test_the_entropic_cost_matches_pot_between_different_grids():
    a = smooth_densities()[0]
    b = cwb.Densities(np.arange(30).reshape(6, 5), cwb.Grid([(1, 2), (-1, 0)], (6, 5)))
    cost = ot.dist(*(reference.points(y.grid).reshape(-1, 2) for y in (a, b)))
    masses = [np.asarray(y.mass, np.float64).ravel() for y in (a, b)]
    expected = ot.sinkhorn2(*masses, cost, 2 * 0.3**2, stopThr=1e-7)
    np.testing.assert_allclose(cwb.entropic_cost(a, b, blur=0.3).value, expected, rtol=2e-4)


def test_the_map_between_densities_is_the_gaussians_map():
    y = GAUSSIANS.to_densities(GRID)
    matrix, offset = cwb.transport_map(GAUSSIANS[0], GAUSSIANS[2]).value
    misses = cwb.transport_map(y[0], y[2]).value - (reference.points(GRID) @ matrix + offset)
    assert (y.mass[0] * (misses**2).sum(axis=-1)).sum() ** 0.5 < 0.05
    line = y.marginal(1)
    expected = 25 + (GRID.axes[1] - 27) * (26 / 40) ** 0.5
    images = cwb.transport_map(line[0], line[2]).value
    np.testing.assert_allclose(images[15:40, 0], expected[15:40], atol=0.1)
