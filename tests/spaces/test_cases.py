"""Small inputs with known answers, of kinds that have broken other libraries."""

import jax
import numpy as np
import pytest
from ott.geometry.graph import Graph
from ott.geometry.grid import Grid as OttGrid
from ott.geometry.pointcloud import PointCloud

import cwb
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::cwb.ExtrapolationWarning")


def unit_grid(*shape):
    return cwb.Grid([(0, 1)] * len(shape), shape)


def atoms(grid, *places):
    distances = [((reference.points(grid) - place) ** 2).sum(axis=-1) for place in places]
    return cwb.Densities([d == d.min() for d in distances], grid)


def assert_atom(result, place):
    cells = np.array(result.value.grid.spacing)
    assert result.converged
    assert (np.abs(result.value.mean() - np.array(place)) <= 0.1 * cells).all()
    assert (np.diag(result.value.covariance()) ** 0.5 <= 1.05 * cells).all()


@pytest.mark.parametrize("path", ["tuned", "geometry"])
def test_solver_paths_agree(path):
    grid = unit_grid(101)
    geometry = OttGrid(x=grid.axes, epsilon=2 * 0.05**2)
    solver = cwb.Sinkhorn(0.05) if path == "tuned" else cwb.Sinkhorn(geometry=geometry)
    result = cwb.barycenter(atoms(grid, 0.5, 0.7), [1.5, -0.5], solver)
    assert result.converged
    moments = result.value.mass.sum(), result.value.mean()[0], result.value.covariance()[0, 0]
    np.testing.assert_allclose(moments, [1, 0.4, 0.0025], rtol=1e-3)


def test_sharp_inputs_stay_sharp():
    y = atoms(unit_grid(17, 17), (0.25, 0.25), (0.75, 0.5))
    assert_atom(cwb.barycenter(y, [0.5, 0.5]), (0.5, 0.375))


def test_point_masses_far_apart_extrapolate_at_a_large_offset():
    grid = cwb.Grid([(1e5, 1e5 + 400)], (401,))
    assert_atom(cwb.barycenter(atoms(grid, 1e5 + 150, 1e5 + 390), [1.5, -0.5]), [1e5 + 30])


def test_an_atom_is_not_smoothed_away():
    levels = (np.arange(200) + 0.5) / 200
    mixture = np.interp(levels, [0, 0.25, 0.75, 1], [0, 0.2, 0.2, 0.4])
    result = cwb.barycenter(cwb.Quantiles([mixture, mixture + 0.5]), [0.6, 0.4])
    np.testing.assert_allclose(result.value.values, mixture + 0.2, atol=1e-6)
    assert len(np.unique(result.value.values[50:150])) == 1


def test_counts_masses_and_densities_mean_the_same():
    grid = cwb.Grid([(-5.95, 7.95)], (140,))
    masses = np.array([reference.bell(grid, [-3], [[0.25]]), reference.bell(grid, [1], [[2.25]])])
    forms = [masses, masses / 0.1, (masses * [[1e9], [3e9]]).astype(np.int64)]
    answers = [cwb.barycenter(cwb.Densities(form, grid), [0.5, 0.5]).value for form in forms]
    for answer in answers:
        assert reference.l1(answer, reference.bell(grid, [-1], [[1]])) < 0.01
        assert reference.l1(answer, answers[0].mass) < 1e-4


@pytest.mark.parametrize(
    ("grid", "a", "b", "expected"),
    [
        (cwb.Grid([(0, 200)], (3,)), 0, 200, 40000),
        (cwb.Grid([(0, 3), (0, 4)], (2, 5)), (0, 0), (3, 4), 25),
        (unit_grid(9), 0, 0.75, 0.5625),
    ],
)
def test_distances_between_atoms(grid, a, b, expected):
    y = atoms(grid, a, b)
    result = cwb.squared_distance(y[0], y)
    assert result.converged.all()
    np.testing.assert_allclose(result.value, [0, expected], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_axes_of_unequal_length(order):
    grid = cwb.Grid([(0, 4), (0, 8)][order], (5, 9)[order])
    y = atoms(grid, (0, 2)[order], (4, 8)[order])
    assert_atom(cwb.barycenter(y, [0.5, 0.5]), (2, 5)[order])


def test_empty_cells_in_three_dimensions():
    mass = np.ones((4, 5, 3))
    mass[0, 1, 2] = mass[2, 3, 1] = 0
    y = cwb.Densities([mass, mass], unit_grid(4, 5, 3))
    result = cwb.barycenter(y, [0.3, 0.7])
    assert result.converged
    np.testing.assert_allclose(result.value.mass.sum(), 1, atol=1e-6)
    np.testing.assert_allclose(result.value.mean(), y.mean()[0], atol=0.005)


@pytest.mark.parametrize("solver", [cwb.Sinkhorn, cwb.Sharp])
def test_the_flag_does_not_lie(solver):
    grid = unit_grid(41)
    y = cwb.Gaussians([[0.3], [0.6]], [[[0.0025]], [[0.01]]]).to_densities(grid)
    hurried, patient = solver(tol=1e-5, max_iterations=1), solver(tol=1e-5, max_iterations=5000)
    with pytest.warns(cwb.ConvergenceWarning, match="max_iterations"):
        result = cwb.barycenter(y, [0.4, 0.6], hurried)
    assert result.status == cwb.Status.OUT_OF_ITERATIONS
    assert result.error > 1e-5 and result.iterations == 1
    result = jax.jit(jax.vmap(lambda w: cwb.barycenter(y, w, patient)))(np.array([[0.4, 0.6]]))
    assert result.converged.all() and (result.error <= 1e-5).all()


def test_a_large_input_needs_no_pairwise_matrix():
    values = np.arange(60_000) / 60_000
    distance = cwb.squared_distance(cwb.Quantiles(values), cwb.Quantiles(values + 2))
    np.testing.assert_allclose(distance.value, 4, rtol=1e-5)
    a, b = (cwb.Densities(np.ones(60_000), cwb.Grid([(k, k + 1)], (60_000,))) for k in (0, 2))
    np.testing.assert_allclose(cwb.squared_distance(a, b).value, 4, rtol=1e-5)


def test_samples_of_unequal_size():
    y = cwb.from_samples([[0, 3], [0, 6, 12]], levels=(np.arange(6) + 0.5) / 6)
    values = cwb.barycenter(y, [0.5, 0.5]).value.values
    np.testing.assert_allclose(values, [0, 0, 3, 4.5, 7.5, 7.5], atol=1e-6)


def test_three_local_predictors():
    x = np.indices((2, 2, 2)).reshape(3, -1).T
    y = cwb.Gaussians((x @ [1, 2, 3])[:, None], np.ones((8, 1, 1)))
    value = cwb.predict(cwb.fit(x, y, cwb.Local(1.0)), [0.25, 0.5, 0.75]).value
    np.testing.assert_allclose([value.means[0], value.covariances[0, 0]], [3.5, 1], atol=1e-5)


def test_a_graph_solves_as_its_dense_kernel_does():
    grid = unit_grid(15)
    graph = Graph.from_graph(jax.numpy.eye(15, k=1) + jax.numpy.eye(15, k=-1), t=4.0)
    masses = np.array([reference.bell(grid, [mean], [[0.02]]) for mean in (0.3, 0.6)])
    result = cwb.barycenter(cwb.Densities(masses, grid), [0.5, 0.5], cwb.Sinkhorn(geometry=graph))
    kernel, scaling = np.asarray(graph.kernel_matrix, float), np.ones_like(masses)
    for _ in range(2000):
        products = (masses / (scaling @ kernel)) @ kernel
        expected = np.sqrt(products.prod(axis=0))
        scaling = expected / products
    assert result.converged and reference.l1(result.value, expected / expected.sum()) < 1e-3


def test_an_online_point_cloud_solves_or_names_the_limit():
    grid = unit_grid(21)
    cloud = PointCloud(jax.numpy.asarray(grid.axes[0])[:, None], epsilon=0.005, batch_size=8)
    try:
        result = cwb.barycenter(atoms(grid, 0.3, 0.7), [0.5, 0.5], cwb.Sinkhorn(geometry=cloud))
    except ValueError as cause:
        assert "ott-jax" in str(cause) and "batch_size" in str(cause)
    else:
        np.testing.assert_allclose(result.value.mean(), 0.5, atol=1e-3)
