"""The type itself, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import cwb
from tests.samples.clouds import skewed

POINTS = skewed()
MASS = np.random.default_rng(1).gamma(1, size=POINTS.shape[:2]) * (
    np.arange(64) < [[64], [40], [9]]
)
BLANKED = np.where(MASS[..., None] > 0, POINTS, np.nan)


def test_moments_and_probabilities_follow_the_masses_and_ignore_padding():
    y = cwb.Samples(BLANKED, MASS, names=["a", "b"])
    inside = (POINTS[..., 0] <= 2) & (POINTS[..., 1] >= 2)
    found = y.mean(), y.covariance(), y.probability([(None, 2), (2, None)])
    for k, (points, mass) in enumerate(zip(POINTS, MASS, strict=True)):
        mean, covariance, share = (np.asarray(each)[k] for each in found)
        np.testing.assert_allclose(mean, np.average(points, 0, mass), rtol=1e-5)
        np.testing.assert_allclose(covariance, np.cov(points.T, aweights=mass, ddof=0), atol=1e-5)
        assert share == pytest.approx(np.average(inside[k], weights=mass), abs=1e-6)
    levels = [0.1, 0.5, 0.9]
    wanted = np.quantile(POINTS[..., 1], levels, 1, method="inverted_cdf", weights=MASS)
    np.testing.assert_allclose(y.marginal("b").to_quantiles(levels).values, wanted.T, rtol=1e-6)


def test_densities_histograms_and_draws():
    y, at = cwb.Samples(BLANKED, MASS), POINTS[0, :5]
    kernels = stats.gaussian_kde(POINTS[1, :40].T, weights=MASS[1, :40])
    # SciPy's covariance has the small-sample correction, and that of the points has none.
    kernels.set_bandwidth(kernels.factor * np.sqrt(1 - 1 / kernels.neff))
    np.testing.assert_allclose(y.density(at)[1], kernels(at.T), rtol=1e-4)
    grid = cwb.Grid([(-3.5, 10.5), (0.5, 11.5)], (15, 12))
    edges = np.arange(-4, 12), np.arange(13)
    counts = np.histogram2d(*POINTS[1].T, edges, weights=MASS[1])[0]
    np.testing.assert_allclose(y.to_densities(grid).mass[1], counts / counts.sum(), atol=1e-6)
    draws = np.asarray(y.sample(jax.random.key(0), 20_000))[2, :, 0]
    shares = (draws[:, None] == POINTS[2, :, 0].astype("float32")).mean(axis=0)
    np.testing.assert_allclose(shares, MASS[2] / MASS[2].sum(), atol=0.01)


def test_unequal_sizes_are_padded_from_a_list_or_by_stacking():
    parts = [POINTS[0], POINTS[1, :40], POINTS[2, :1]]
    for y in (cwb.Samples(parts), cwb.stack([cwb.Samples(part) for part in parts])):
        assert np.count_nonzero(y.mass, axis=1).tolist() == [64, 40, 1]
        np.testing.assert_allclose(y.mean(), [part.mean(axis=0) for part in parts], rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([np.zeros((3, 0, 2))], {}, "not be empty"),
        ([[POINTS[0], POINTS[1, :0]]], {}, "sample 1 is empty"),
        ([[POINTS[0], POINTS[1, :9, :1]]], {}, r"sample 1 does not have shape \(rows, 2\)"),
        ([BLANKED], {}, "1.* NaN or infinite"),
        ([POINTS, MASS * [[1], [0], [1]]], {}, "1 is empty"),
        ([POINTS, -MASS], {}, "negative mass"),
        ([POINTS, MASS[:, :9]], {}, "mass must have shape"),
        ([np.ones((5, 300))], {}, "up to 200 variables"),
        ([POINTS], {"lower": 0}, "outside the bounds"),
        ([POINTS], {"lower": 1, "upper": 0}, "less than upper"),
        ([POINTS], {"scale": [1, 0]}, "scale"),
        ([POINTS], {"scale": {"c": 1}, "names": ["a", "b"]}, "scale names"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        cwb.Samples(*arguments, **options)


def test_limits_are_refused_before_any_work():
    y = cwb.Samples(np.random.default_rng(0).normal(size=(2, 2**14 + 1, 2)))
    for call in (
        lambda: cwb.squared_distance(y, y),
        lambda: cwb.fit([0, 1], y, solver=cwb.Particles()),
    ):
        with pytest.raises(ValueError, match="up to 16,384 points"):
            call()
    with pytest.raises(ValueError, match="would need about"):
        cwb.fit([0, 1], y, solver=cwb.Sliced(directions=10**6))
    with pytest.raises(ValueError, match="sweeps must be a whole number"):
        cwb.Sliced(sweeps=0)
    with pytest.raises(ValueError, match="solver for Densities, not for Samples"):
        cwb.barycenter(y, [0.5, 0.5], cwb.Sharp())
