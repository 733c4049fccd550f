"""Distances and maps between samples, against exact transport."""

import jax
import numpy as np
import ot
import pytest

import cwb
from tests.samples.clouds import exact, skewed

POINTS = skewed()
MASS = np.random.default_rng(1).gamma(1, size=POINTS.shape[:2]) * (
    np.arange(64) < [[64], [40], [9]]
)
MASS /= MASS.sum(axis=1, keepdims=True)


def test_distances_are_those_of_exact_transport():
    clusters = POINTS + 30 * (np.arange(64) < [[20], [21], [50]])[..., None]
    for points, mass in ((POINTS, 0 * MASS + 1 / 64), (POINTS + 1e3, MASS), (clusters, MASS)):
        y = cwb.Samples(points, mass)
        found = cwb.squared_distance(y[:, None], y)
        wanted = [
            [exact(points[i], points[j], mass[i], mass[j]) for j in range(3)] for i in range(3)
        ]
        assert found.converged.all()
        np.testing.assert_allclose(found.value, wanted, atol=1e-3 * points[0].var(axis=0).sum())


def test_on_the_line_they_are_exact():
    y = cwb.Samples(POINTS[..., :1], MASS, scale=2)
    wanted = ot.wasserstein_1d(POINTS[0, :, 0], POINTS[1, :, 0], MASS[0], MASS[1], p=2) / 4
    assert cwb.squared_distance(y[0], y[1]).value == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("columns", [1, 2])
def test_the_map_is_the_mean_of_the_exact_plan(columns):
    points, units = POINTS[..., :columns], np.array([1, 100][:columns])
    y = cwb.Samples(points * units, MASS, scale=units)
    plan = ot.emd(MASS[0], MASS[1], ot.dist(points[0], points[1]))
    gaps = cwb.transport_map(y[0], y[1]).value / units - plan @ points[1] / MASS[0, :, None]
    assert MASS[0] @ (gaps**2).sum(axis=1) < 1e-3 * points[1].var(axis=0).sum()


def test_with_a_blur_it_is_the_sinkhorn_divergence():
    from ott.geometry.pointcloud import PointCloud
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    wanted, _ = sinkhorn_divergence(
        PointCloud, POINTS[0], POINTS[2, :50], epsilon=0.5, solve_kwargs={"threshold": 1e-5}
    )
    found = cwb.squared_distance(cwb.Samples(POINTS[0]), cwb.Samples(POINTS[2, :50]), blur=0.5)
    assert float(found.value) == pytest.approx(float(wanted), rel=1e-4)


@pytest.mark.parametrize("blur", [None, 0.3])
def test_derivatives_match_differences(blur, x64):
    rng = np.random.default_rng(2)
    moves, gains = rng.normal(size=(2, 64, 2)), rng.uniform(size=(2, 64)) / 64

    def pair(t):
        points, mass = POINTS[:2] + t * moves, MASS[:2] + (t + 0.01) * gains
        return cwb.Samples(points[0], mass[0]), cwb.Samples(points[1], mass[1])

    def distance(t):
        return cwb.squared_distance(*pair(t), blur=blur).value

    def image(t):
        return (cwb.transport_map(*pair(t), blur=blur).value * moves[0]).mean()

    step = 1e-4
    for function in [distance] + [image, jax.grad(distance)] * (blur is not None):
        values = jax.jit(function)
        wanted = (values(step) - values(-step)) / (2 * step)
        assert float(jax.jit(jax.grad(function))(0.0)) == pytest.approx(float(wanted), rel=5e-3)


def test_a_point_of_no_mass_has_its_own_price(x64):
    def distance(extra):
        a = cwb.Samples(POINTS[1], MASS[1] + extra * (np.arange(64) == 50))
        return cwb.squared_distance(a, cwb.Samples(POINTS[0]), blur=1.0).value

    wanted = (distance(1e-5) - distance(0.0)) / 1e-5
    assert float(jax.grad(distance)(0.0)) == pytest.approx(float(wanted), rel=0.01)
