"""ott-jax's solvers on our geometry, and ours on ott-jax's."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from ott.geometry.geometry import Geometry
from ott.geometry.grid import Grid as OttGrid
from ott.geometry.pointcloud import PointCloud
from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
from ott.solvers.linear import solve
from ott.solvers.linear.discrete_barycenter import FixedBarycenter
from ott.tools.sinkhorn_divergence import sinkhorn_divergence
from scipy.special import softmax

import cwb
from tests import reference

# In scaled units its points are 1 apart. It is two blocks of the kernel wide.
GRID = cwb.Grid([(1e6, 1e6 + 24), (0, 600)], (25, 7), scale=(1, 100))
AXES = [np.arange(25.0) - 12, np.arange(7.0) - 3]
POINTS = np.stack(np.meshgrid(*AXES, indexing="ij"), -1).reshape(-1, 2)
COST = ((POINTS[:, None] - POINTS) ** 2).sum(-1)
BLUR, EPSILON = 1.5, 4.5
OURS, THEIRS = GRID.geometry(BLUR), OttGrid(x=AXES, epsilon=EPSILON)
A, B = (softmax(-((POINTS - at) ** 2).sum(1) / 30) for at in ([-3, 1], [3, 0]))


def exact_plan(a, b, epsilon=EPSILON):
    return ot.sinkhorn(a + 1e-99, b + 1e-99, COST, epsilon, numItermax=10**4)


@pytest.mark.parametrize("lse_mode", [True, False])
def test_the_plan_is_pots_even_with_zero_masses(lse_mode):
    a, b = A * (POINTS[:, 0] < 2), B * (POINTS[:, 1] > -2)
    a, b, values = a / a.sum(), b / b.sum(), np.float32(1e12 * POINTS.T)

    @jax.jit
    def readings(geometry):
        out = solve(geometry, a, b, lse_mode=lse_mode, threshold=1e-5)
        applied = out.apply(values, axis=1), out.apply(values[0], lse_mode=False)
        return out.converged, out.matrix, out.primal_cost, out.marginal(1), *applied

    converged, matrix, cost, marginal, pulled, pushed = readings(OURS)
    plan = exact_plan(a, b)
    assert converged and abs(matrix - plan).sum() < 1e-4
    assert cost == pytest.approx((plan * COST).sum(), rel=1e-4)
    np.testing.assert_allclose(marginal, a, atol=1e-6)
    np.testing.assert_allclose(pulled / 1e12, POINTS.T @ plan.T, atol=1e-5)
    np.testing.assert_allclose(pushed / 1e12, POINTS[:, 0] @ plan, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.NormalCG:DeprecationWarning")
@pytest.mark.parametrize("options", [{}, {"tau_a": 0.8, "implicit_diff": None}])
def test_costs_and_their_derivatives_are_those_of_otts_grid(options):
    """ott's implicit derivative is wrong for an unbalanced problem, on its own geometries too."""

    def cost(geometry, logits):
        out = solve(geometry, jax.nn.softmax(logits), B, threshold=1e-6, **options)
        return out.reg_ot_cost + out.apply(np.float32(POINTS[:, 0])) @ POINTS[:, 0]

    logits, change = np.log(A), np.sin(POINTS.sum(axis=1) / 4)
    ours, slopes = jax.jit(jax.value_and_grad(cost, 1))(OURS, logits)
    with jax.enable_x64(True):
        nearby = logits + np.outer([-0.01, 0, 0.01], change)
        below, theirs, above = np.asarray(jax.jit(jax.vmap(cost, (None, 0)))(THEIRS, nearby))
    assert ours == pytest.approx(theirs, rel=1e-4)
    assert slopes @ change == pytest.approx((above - below) / 0.02, rel=2e-3)


def test_the_plan_is_linear_in_a_vector_of_zeros():
    f, g = jnp.log(A), jnp.log(B)
    slope = jax.jit(jax.grad(lambda v: OURS.apply_transport_from_potentials(f, g, v).sum()))
    expected = np.exp((f[:, None] + g - COST) / EPSILON).sum(axis=1)
    np.testing.assert_allclose(slope(0 * A), expected, rtol=1e-4)


@pytest.mark.parametrize("lse_mode", [True, False])
def test_otts_barycenter_and_divergence(lse_mode):
    @jax.jit
    def barycenter(geometry):
        problem = FixedBarycenterProblem(geometry, jnp.stack([A, B]), jnp.array([0.3, 0.7]))
        solver = FixedBarycenter(0.0, max_iterations=100, lse_mode=lse_mode, debiased=True)
        return solver(problem).histogram

    def divergence(*geometry, **options):
        return sinkhorn_divergence(*geometry, a=A, b=B, solve_kwargs=settings, **options)[0]

    settings = {"lse_mode": lse_mode}
    assert abs(barycenter(OURS) - barycenter(THEIRS)).sum() < 1e-4
    expected = jax.jit(lambda: divergence(OttGrid, x=AXES, epsilon=EPSILON))()
    assert jax.jit(divergence)(OURS) == pytest.approx(float(expected), rel=1e-4)


def test_a_traced_blur_is_exact_however_narrow():
    def product(blur):
        geometry = GRID.geometry(blur)
        return geometry.apply_lse_kernel(A, POINTS[:, 0] ** 2, geometry.epsilon, axis=1)[0]

    blurs = np.array([0.05, BLUR, -1])
    found = jax.jit(jax.vmap(product))(blurs)
    for row, epsilon in zip(found, 2 * blurs[:2] ** 2, strict=False):
        expected = epsilon * np.logaddexp.reduce((POINTS[:, 0] ** 2 - COST) / epsilon, axis=1)
        np.testing.assert_allclose(row, expected, atol=1e-3)
    assert np.isnan(found[2]).all()


def test_it_has_the_rest_of_a_geometry():
    assert OURS.mean_cost_matrix == pytest.approx(COST.mean(), rel=1e-5)
    assert OURS.std_cost_matrix == pytest.approx(COST.std(), rel=1e-4)
    np.testing.assert_allclose(OURS.subset(np.array([3, 9])).cost_matrix, COST[[3, 9]], atol=1e-3)
    narrow = OURS.copy_epsilon(Geometry(COST, epsilon=0.02))
    assert (narrow.epsilon, narrow.tilings) == (0.02, GRID.geometry(0.1).tilings)
    with pytest.raises(ValueError, match="give the Grid a scale"):
        OURS.set_scale_cost("mean")
    with pytest.raises(ValueError, match="65,536 points"):
        _ = cwb.Grid([(0, 1)] * 2, 256).geometry(0.1).cost_matrix


@pytest.mark.parametrize("blur", [0, -1, np.nan, np.inf, None, "1", [1, 2]])
def test_a_bad_blur_is_refused(blur):
    with pytest.raises(ValueError, match="blur must be a positive number"):
        GRID.geometry(blur)


def test_our_solver_on_it_is_our_solver_at_its_blur():
    mask = np.hypot(*(POINTS / [13, 4]).T).reshape(GRID.shape) < 1
    grid = cwb.Grid(GRID.bounds, GRID.shape, scale=GRID.scale, mask=mask)
    y, weights = cwb.Densities(np.reshape([A, B], (2, *grid.shape)) * mask, grid), [0.3, 0.7]
    for solver in (cwb.Sinkhorn(geometry=grid.geometry(BLUR)), cwb.Sinkhorn(BLUR)):
        result = cwb.barycenter(y, weights, solver)
        assert result.converged
        assert reference.l1(result.value, reference.sinkhorn(y, np.array(weights), BLUR)) < 1e-3


@pytest.mark.parametrize("kind", ["cost", "kernel", "point cloud"])
def test_the_rows_of_a_cost_are_the_responses(kind):
    grid = cwb.Grid([(0, 10)], 51)
    (x,) = grid.axes
    gaps, weights = x[:, None] - x, np.array([0.5, 0.5])
    cost = (gaps + 1) ** 2 if kind == "point cloud" else np.where(gaps > 0, 4, 1) * gaps**2
    geometry = {
        "cost": Geometry(cost, epsilon=1.0),
        "kernel": Geometry(kernel_matrix=np.exp(-cost)),
        "point cloud": PointCloud(x[:, None] + 1, x[:, None], epsilon=1.0),
    }[kind]
    y = cwb.Densities(np.exp(-((x - np.array([[3], [7]])) ** 2) / 0.5), grid)
    ours = cwb.barycenter(y, weights, cwb.Sinkhorn(geometry=geometry))
    problem = FixedBarycenterProblem(Geometry(cost, epsilon=1.0), y.mass, weights)
    otts = FixedBarycenter(1e-5)(problem).histogram
    pots = ot.barycenter(np.float64(y.mass).T, cost, 1.0, weights, method="sinkhorn_log")
    assert ours.converged and ours.value.mean()[0] > 5.9
    assert abs(ours.value.mass - otts).sum() < 1e-3
    assert abs(ours.value.mass - pots).sum() < 1e-3
