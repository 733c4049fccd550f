from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from scipy import stats

import cwb
from experiments.closed_forms import Gaussian, gaussian_geodesic, squared_bures
from experiments.designs import LineDesign, PlaneDesign, midpoints
from experiments.loading import load_config
from experiments.tables.scoring import Quadrature
from experiments.theory.slopes import log_slope
from tests.lowering import assert_suits_accelerators

CONFIGS = Path(__file__).parents[2] / "configs"


def test_the_base_quantiles_invert_the_papers_density():
    # A parabola on an interval is a Beta(2, 2) density.
    radius = np.sqrt(0.05)
    expected = stats.beta(2, 2, loc=0.4 - radius, scale=2 * radius).ppf(midpoints(200))
    np.testing.assert_allclose(LineDesign().base_quantiles(), expected, atol=1e-9)


def test_the_line_truth_is_least_squares_on_a_huge_sample():
    design, at = LineDesign(levels=4), np.array([-0.5, 0.5, 1.5])
    x, y = jax.jit(design.sample, static_argnums=1)(jax.random.key(0), 1_000_000)
    slope, intercept = np.polyfit(np.asarray(x, float), np.asarray(y.values, float), 1)
    np.testing.assert_allclose(
        design.truth(at).values, intercept + at[:, None] * slope, atol=1.5e-3
    )


@pytest.mark.parametrize("family", ["gaussian", "t"])
def test_the_plane_truth_is_scipys_density(family):
    design = PlaneDesign(family=family, grid_points=25)
    scale = np.array([[1, -0.4], [-0.4, 1]]) / 100
    law = stats.multivariate_t([0.62, 0.62], scale, df=2 if family == "t" else np.inf)
    expected = law.pdf(np.stack(np.meshgrid(*design.grid.axes, indexing="ij"), axis=-1))
    mass = design.truth(np.array([0.8])).mass[0]
    np.testing.assert_allclose(mass, expected / expected.sum(), atol=1e-6)


def test_each_row_integrates_over_its_own_points():
    quadrature = Quadrature(0.01)
    errors = jnp.concatenate([quadrature.whole**2, quadrature.inside])
    expected = {
        "global_extrapolation": 5 / 6,
        "global_interpolation": 1 / 3,
        "local_interpolation": 1 / 2,
    }
    assert quadrature.integrate(errors) == pytest.approx(expected, rel=1e-4)
    spoiled = quadrature.integrate(errors.at[0].set(jnp.nan))
    assert [bool(jnp.isnan(value)) for value in spoiled.values()] == [True, False, False]


def test_the_gaussian_geodesic_has_constant_speed_by_pots_distance():
    start = Gaussian(mean=[0, 0], covariance=[[1, 0], [0, 0.6]])
    end = Gaussian(mean=[1, 2], covariance=[[0.9, 0.35], [0.35, 1.1]])
    times = np.array([-0.5, 0.25, 1, 1.5])
    path, origin = gaussian_geodesic(start, end, times), gaussian_geodesic(start, end, np.zeros(1))
    length = ot.gaussian.bures_wasserstein_distance(
        *map(np.array, (start.mean, end.mean, start.covariance, end.covariance))
    )
    np.testing.assert_allclose(squared_bures(path, origin), (times * length) ** 2, rtol=1e-5)


def test_slope_intervals_cover_the_true_slope():
    sizes = np.array([100, 200, 400, 800])
    noise = np.random.default_rng(0).normal(size=(400, 4))
    for standard_errors in (0.05 / sizes, None):
        slopes = [log_slope(sizes, (1 + 0.05 * row) / sizes, standard_errors) for row in noise]
        assert 0.92 <= np.mean([slope["low"] < -1 < slope["high"] for slope in slopes]) <= 0.98


@pytest.mark.parametrize("name", ["table1", "table2"])
def test_a_tables_vmapped_runs_lower_for_accelerators(name):
    config = load_config(CONFIGS / f"{name}.toml", small=True)
    assert_suits_accelerators(config.one_run(config.sizes[0]))


def test_table_1_has_the_least_squares_error_in_the_long_run():
    config = load_config(CONFIGS / "table1.toml")
    study = cwb.monte_carlo(config.one_run(200), jax.random.key(1), 400, progress=False)
    # From 20,000 runs of a separate implementation.
    for row, expected in [("global_extrapolation", 0.000529), ("global_interpolation", 0.000132)]:
        assert abs(study.mean()[row] - expected) < 3 * study.standard_error()[row]
