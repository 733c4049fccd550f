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
        np.testing.assert_allclose(found.value, wanted, rtol=1e-3, atol=1e-6)


def hard_pair(seed):
    """Two samples whose distance is small beside their spread, in float32. Few shapes compile."""
    rng, (size, dimension) = np.random.default_rng(seed), [(120, 2), (90, 6)][seed // 8 % 2]
    a, b = rng.normal(size=(2, size, dimension))
    far, kind, masses = 10 ** rng.uniform(2, 4), seed % 8, [None, None]
    if kind == 0:  # a shared outlier
        b = 2 * a
        a[0] = b[0] = far
    elif kind == 1:  # far clusters, of the same shares in samples of different sizes
        b = b[: 2 * size // 3]
        a[::3, 0], b[::3, 0] = a[::3, 0] + far, b[::3, 0] + far
    elif kind == 2:  # ties
        a, b = a.round(), (1.2 * b).round()
    elif kind == 3:  # a near-copy with a long tail
        a = np.exp(2 * a)
        b = rng.permutation(a + 10 ** rng.uniform(-3, -1) * b)
    elif kind == 4:  # the same points, with nearly the same masses
        b, masses = a, 1 + 10 ** rng.uniform(-2, -1) * rng.random((2, size))
    elif kind == 5:  # far clusters of different shares, with masses
        a[::3], b[::2], masses = a[::3] + far, b[::2] + far, rng.gamma(0.5, size=(2, size))
    elif kind == 6:  # a resample, far from the origin
        a, b = a + far, far + a[rng.integers(size, size=2 * size // 3)]
    else:  # far clusters
        a[::2], b[::2] = a[::2] + far, b[::2] + far
    masses = [each if each is None else each / each.sum() for each in masses]
    return a.astype(np.float32), b.astype(np.float32), masses


@pytest.mark.filterwarnings("ignore::cwb.data.notes.DataWarning")
def test_a_distance_is_accurate_whatever_the_spread():
    for seed in range(200):
        a, b, masses = hard_pair(seed)
        found = cwb.squared_distance(cwb.Samples(a, masses[0]), cwb.Samples(b, masses[1]))
        wanted = exact(a, b, *(() if each is None else each for each in masses))
        assert found.converged and float(found.value) == pytest.approx(wanted, rel=0.002), seed


@pytest.mark.parametrize("blur", [None, 0.01])
def test_a_sample_is_at_no_distance_from_itself(blur):
    y = cwb.Samples(np.exp(2 * POINTS))
    distances = cwb.squared_distance(y, y, blur=blur).value
    assert (distances >= 0).all() and (blur or (distances == 0).all())


def test_the_map_beside_an_outlier_is_exact_and_tied_points_share_their_image():
    a = np.vstack([POINTS[0], [9999, 9999]]).astype(np.float32)
    b = np.vstack([2 * a[:-1], a[-1:]])
    found = cwb.transport_map(cwb.Samples(a), cwb.Samples(b[::-1]))
    np.testing.assert_array_equal(found.value, b)
    tied = cwb.transport_map(cwb.Samples(np.zeros((64, 2))), cwb.Samples(POINTS[0])).value
    np.testing.assert_allclose(tied, np.tile(POINTS[0].mean(axis=0), (64, 1)), rtol=1e-5)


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


@pytest.mark.parametrize("blur", [None, 1.0])
def test_a_point_of_no_mass_has_its_own_price(blur, x64):
    def distance(extra):
        a = cwb.Samples(POINTS[1], MASS[1] + extra * (np.arange(64) == 50))
        return cwb.squared_distance(a, cwb.Samples(POINTS[0], MASS[0]), blur=blur).value

    wanted = (distance(1e-5) - distance(0.0)) / 1e-5
    assert float(jax.grad(distance)(0.0)) == pytest.approx(float(wanted), rel=0.01)


def test_a_derivative_that_needs_the_exact_plans_own_is_refused():
    def pair(t):
        return cwb.Samples(POINTS[0] * t, MASS[0] ** t), cwb.Samples(POINTS[1])

    with pytest.raises(NotImplementedError, match="exact map"):
        jax.grad(lambda t: cwb.transport_map(*pair(t)).value.sum())(1.0)
    with pytest.raises(NotImplementedError, match="both points and masses"):
        jax.hessian(lambda t: cwb.squared_distance(*pair(t)).value)(1.0)
