import jax
import numpy as np
import pytest
from ott.geometry.geometry import Geometry
from ott.geometry.grid import Grid as OttGrid
from ott.geometry.pointcloud import PointCloud
from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
from ott.solvers.linear.discrete_barycenter import FixedBarycenter

import cwb
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::cwb.ExtrapolationWarning")

WEIGHTS = np.array([[0.5, 0.3, 0.2], [0.8, 0.6, -0.4]])
DISC = np.hypot(*np.ogrid[-1:1:25j, -1:1:19j]) <= 1
GRIDS = {
    "oblong": cwb.Grid([(1e4, 1e4 + 24), (0, 1800)], (25, 19), scale=(1, 100)),
    "masked": cwb.Grid([(0, 24), (0, 18)], (25, 19), mask=DISC),
    "three axes": cwb.Grid([(0, 13), (0, 11), (0, 9)], (14, 12, 10)),
}


def responses(grid, rough=False):
    rng, (low, high) = np.random.default_rng(0), np.array(grid.bounds).T
    masses = []
    for _ in range(3):
        factor = (high - low)[:, None] * (np.eye(grid.ndim) + rng.normal(0, 0.2, (grid.ndim,) * 2))
        mean = low + (high - low) * rng.uniform(0.35, 0.65, grid.ndim)
        mass = reference.bell(grid, mean, factor @ factor.T / 36)
        masses.append(rng.poisson(2000 * mass) if rough else mass)
    return cwb.Densities(masses, grid)


def assert_matches(result, expected):
    assert result.converged.all()
    assert reference.l1(result.value, expected).max() < 1e-3


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("name", GRIDS)
def test_signed_weights_match_float64(name, rough):
    y = responses(GRIDS[name], rough)
    expected = [reference.sinkhorn(y, row, 1.5) for row in WEIGHTS]
    assert_matches(cwb.barycenter(y, WEIGHTS, cwb.Sinkhorn(1.5)), expected)


@pytest.mark.parametrize("rough", [False, True])
def test_the_coarse_working_grid_costs_no_accuracy(rough):
    """Large enough for both working grids, with mass at the edges."""
    y = responses(cwb.Grid([(0, 90), (0, 80)], (91, 81)), rough)
    expected = [reference.sinkhorn(y, row, 4.0) for row in WEIGHTS]
    assert_matches(cwb.barycenter(y, WEIGHTS, cwb.Sinkhorn(4.0)), expected)


def test_extrapolating_to_the_edge_takes_few_sweeps():
    """A Gaussian start, which ignores where the responses are cut off, takes twice as many."""
    grid, x = cwb.Grid([(0, 40), (0, 40)], 41), np.array([0, 0.5, 1])
    bells = [reference.bell(grid, np.full(2, 12 + 16 * t), [[16, 8 * t], [8 * t, 16]]) for t in x]
    y, weights = cwb.Densities(bells, grid), np.asarray(cwb.weights(x, np.array([-0.4, 1.4])))
    result = cwb.barycenter(y, weights, cwb.Sinkhorn(1.5))
    assert_matches(result, [reference.sinkhorn(y, row, 1.5) for row in weights])
    assert result.iterations.max() <= 6


def test_positive_weights_match_ott():
    y = responses(cwb.Grid([(0, 24), (0, 18)], (25, 19)))
    ours = cwb.barycenter(y, WEIGHTS[0], cwb.Sinkhorn(1.5))
    with jax.enable_x64(True):
        masses = np.asarray(y.mass, np.float64).reshape(3, -1)
        geometry = OttGrid(x=y.grid.axes, epsilon=2 * 1.5**2)
        problem = FixedBarycenterProblem(geometry, masses, WEIGHTS[0])
        theirs = np.asarray(FixedBarycenter(threshold=1e-6, lse_mode=False)(problem).histogram)
    assert_matches(ours, theirs.reshape(y.grid.shape))


@pytest.mark.parametrize("kind", ["point cloud", "dense kernel"])
def test_any_geometry_serves(kind):
    y = responses(GRIDS["masked"])
    geometry = PointCloud(reference.points(y.grid).reshape(-1, 2) - 10, epsilon=2 * 2.5**2)
    if kind == "dense kernel":
        geometry = Geometry(kernel_matrix=geometry.kernel_matrix)
    result = cwb.barycenter(y, WEIGHTS[1], cwb.Sinkhorn(geometry=geometry))
    assert_matches(result, reference.sinkhorn(y, WEIGHTS[1], 2.5))
    with pytest.raises(ValueError, match="geometry of its own"):
        cwb.fit([0, 1, 2], y, cwb.Local(), cwb.Sinkhorn(geometry=geometry))


@pytest.mark.parametrize("solver", [cwb.Sinkhorn, cwb.Sharp, cwb.Linear])
def test_folds_and_edges_are_measured(solver):
    grid = cwb.Grid([(0, 99)], (100,))
    y = cwb.Gaussians([[50], [50], [70]], [[[100]], [[25]], [[25]]]).to_densities(grid)
    fit = cwb.fit([[0, 0], [1, 0], [1, 1]], y, solver=solver())
    # A tame query; a standard deviation of -2.5; a mean on the last cell's outer edge.
    with pytest.warns(cwb.ExtrapolationWarning):
        result = cwb.predict(fit, [[1.2, 0], [2.5, 0], [1, 2.475]])
    assert result.converged.all()
    np.testing.assert_allclose(result.folded[:2], [0, 1], atol=0.05)
    np.testing.assert_allclose(result.edge[::2], [0, 0.5], atol=0.03)
    wider = cwb.predict(fit, [1, 2.475], grid=cwb.Grid([(0, 149)], (150,)))
    assert wider.edge < 1e-3
    np.testing.assert_allclose(wider.value.mean(), [99.5], atol=0.01)
