"""Extrapolations that collapse, fold or magnify the grid."""

import jax
import numpy as np
import pytest

import cwb
from tests import reference

LINE = cwb.Grid([(0, 99)], (100,))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def bells(grid, *widths):
    return cwb.Densities([reference.bell(grid, [50], [[width**2]]) for width in widths], grid)


def test_a_trend_past_zero_width_collapses_and_says_so():
    # The widths extrapolate to −4 and −16, so the barycenter is a point.
    result = cwb.barycenter(bells(LINE, 8, 5), [[-3, 4], [-7, 8]], cwb.Sharp(1.0))
    assert result.converged.all()
    assert (result.folded > 0.95).all()
    np.testing.assert_allclose(result.value.mean(), 50, atol=0.05)
    assert (result.value.covariance() ** 0.5 < 1.5).all()


def test_a_fourfold_stretch_shows_no_stripes():
    result = cwb.barycenter(bells(LINE, 3, 4), [[-9, 10], [-1, 2]], cwb.Sharp(1.0))
    assert result.converged.all()
    assert reference.l1(result.value, bells(LINE, 13, 5).mass).max() < 0.01


def test_sinkhorn_keeps_the_papers_stripes_and_warns_of_them():
    y, weights = bells(LINE, 3, 4), [[-9, 10], [-1, 2]]
    with pytest.warns(cwb.ConvergenceWarning, match="item 0 is not resolved"):
        result = cwb.barycenter(y, weights, cwb.Sinkhorn(1.0))
    assert result.converged.all()
    assert reference.l1(result.value[0], reference.log_sinkhorn(y, weights[0], 1.0)) < 1e-3
    smooth = reference.l1(result.value[0], bells(LINE, 13).mass[0])
    assert smooth > 0.1 and 0.5 < result.mismatch[0] / smooth < 2


def test_a_collapse_along_a_diagonal_converges_and_says_so():
    grid = cwb.Grid([(0, 95)] * 2, 96)
    masses = [reference.bell(grid, [48, 47], [[64, c], [c, 64]]) for c in (13, 51)]
    with pytest.warns(cwb.ExtrapolationWarning, match="folded"):
        result = cwb.barycenter(cwb.Densities(masses, grid), [-2, 3])
    assert result.converged and result.folded > 0.95
    np.testing.assert_allclose(result.value.mean(), [48, 47], atol=0.05)
    across, along = np.linalg.eigvalsh(result.value.covariance()) ** 0.5
    assert across < 2.5
    np.testing.assert_allclose(along, 3 * 115**0.5 - 2 * 77**0.5, rtol=0.03)


@pytest.mark.parametrize("share", [0.5, 0.3])
def test_a_stretch_of_separate_modes_shows_no_stripes(share):
    def modes(width):
        left, right = (reference.bell(LINE, [centre], [[width**2]]) for centre in (25, 75))
        return share * left + (1 - share) * right

    # Where the maps jump hangs on the last digits, so the answer must not.
    for rounding in np.random.default_rng(0).normal(1, 1e-6, (5, 2, 100)):
        for mass in (np.array([modes(2), modes(2.6)]), [modes(2), modes(2.6)] * rounding):
            result = cwb.barycenter(cwb.Densities(mass, LINE), [-9, 10], cwb.Sharp(1.0))
            assert result.converged and result.folded < 0.05
            assert reference.l1(result.value, modes(8)) < 0.02


def test_the_mean_keeps_its_derivative_through_a_collapse():
    grid = cwb.Grid([(0, 63)], (64,))
    ends = [cwb.Densities(reference.bell(grid, [m], [[v]]), grid) for m, v in [(31, 36), (31.3, 9)]]
    speed = jax.grad(lambda t: cwb.geodesic(*ends, t, solver=cwb.Sharp(1.0)).value.mean()[0])
    np.testing.assert_allclose([speed(t) for t in (2.7, 2.8, 2.85)], 0.3, rtol=0.02)


@pytest.mark.parametrize("target", ["masked", "wider"])
def test_a_stretch_shows_no_stripes_on_other_grids(target):
    masked = cwb.Grid(LINE.bounds, LINE.shape, mask=np.arange(100) > 2)
    grids = {"masked": (masked, masked), "wider": (LINE, cwb.Grid([(-20, 119)], (140,)))}
    own, wanted = grids[target]
    result = cwb.predict(
        cwb.fit([0, 1], bells(own, 3, 4), solver=cwb.Sharp(1.0)), 10.0, grid=wanted
    )
    assert result.converged and result.value.grid == wanted
    assert reference.l1(result.value, bells(wanted, 13).mass[0]) < 0.01
    assert wanted.mask is None or not result.value.mass[:3].any()


def far_case(name, shared):
    if name == "nhanes":
        path = shared / "data" / "nhanes_bp.csv"
        x, y = cwb.from_table(path, "age", ["dbp", "sbp"], bins=20, where=["dbp>0"])
        return y, cwb.weights(x, [300])
    if name == "calgary":
        path = shared / "data" / "calgary_daily.csv"
        x, y = cwb.from_table(path, "date", ["tmin_c", "tmax_c"], period="year", months=[1])
        return y[np.isin(x, [1917, 1997])], np.array([[-9, 10]])
    rng, grid = np.random.default_rng(0), cwb.Grid([(0, 1)] * 2, (101, 101))
    x, (first, second) = rng.random(50), np.meshgrid(*grid.axes, indexing="ij")
    across, along = (1 + np.outer([0.5, -0.5], x) + rng.normal(0, 0.1, (2, 50)))[..., None, None]
    centres = (0.8 * x + 0.6)[:, None, None]
    distance = 50 * ((first - second) ** 2 / across + (first + second - centres) ** 2 / along)
    return cwb.Densities((1 + distance / 2) ** -2, grid), cwb.weights(x, [-0.5, 1.5])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [cwb.Sharp, cwb.Sinkhorn])
@pytest.mark.parametrize("name", ["t", "nhanes", "calgary"])
def test_far_extrapolations_converge_and_say_that_they_are_far(name, solver, shared):
    result = cwb.barycenter(*far_case(name, shared), solver())
    assert result.converged.all()
    assert (result.value.mass >= 0).all()
    assert (result.folded + result.edge > 0.05).all()
