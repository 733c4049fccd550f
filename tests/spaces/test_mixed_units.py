"""Gaussians whose variables' units differ widely, in float32, against 60-digit arithmetic."""

import jax
import mpmath
import numpy as np
import pytest

import cwb
from cwb.data.notes import DataWarning

KEY = jax.random.key(0)


def covariances(count, sd, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(count, len(sd), 2 * len(sd) + 8))
    return factors @ factors.swapaxes(1, 2) / factors.shape[2] * np.outer(sd, sd)


def centred(covariances, **options):
    return cwb.Gaussians(np.zeros(np.shape(covariances)[:-1]), covariances, **options)


def miss(found, expected):
    """The largest error of a covariance, in its own standard deviations."""
    sd = np.sqrt(np.diag(expected))
    return np.abs((np.asarray(found, float) - expected) / np.outer(sd, sd)).max()


def power(matrix, exponent):
    values, vectors = mpmath.eigsy((matrix + matrix.T) / 2)
    return vectors * mpmath.diag([value**exponent for value in values]) * vectors.T


def exact_map(source, target):
    half, inverse = power(source, 0.5), power(source, -0.5)
    return inverse * power(half * target * half, 0.5) * inverse


@mpmath.workdps(60)
def exact_barycenter(covariances, weights):
    targets = [mpmath.matrix(c.tolist()) for c in covariances]
    point = targets[0]
    for _ in range(14):
        maps = [w * exact_map(point, c) for w, c in zip(weights, targets, strict=True)]
        step = sum(maps[1:], maps[0])
        point = step * point * step
    return np.array(point.tolist(), float)


SPREADS = [(1, 100, 1e4), (1e4, 1e-4, 1), (1, 1e8, 3), (2e8, 1e8, 1)]


@pytest.mark.parametrize("sd", SPREADS)
def test_barycenters_maps_and_distances(sd):
    matrices, weights = covariances(3, sd), [0.7, 0.5, -0.2]
    y = centred(matrices)
    result = cwb.barycenter(y, weights)
    assert result.converged and result.folded == 0
    assert miss(result.value.covariances, exact_barycenter(matrices, weights)) < 2e-4
    moved = cwb.transport_map(y[0], y[1])
    matrix = np.asarray(moved.value.matrix, float)
    assert moved.converged and miss(matrix @ matrices[0] @ matrix.T, matrices[1]) < 1e-4
    with mpmath.workdps(60):
        a, b = (mpmath.matrix(c.tolist()) for c in matrices[:2])
        exact = exact_map(a, b)
        gap = (exact - mpmath.eye(3)) * a * (exact - mpmath.eye(3))
        distance = float(sum(gap[k, k] for k in range(3)))
    np.testing.assert_allclose(matrix, np.array(exact.tolist(), float), rtol=2e-3)
    np.testing.assert_allclose(cwb.squared_distance(y[0], y[1]).value, distance, rtol=1e-3)


def test_a_narrow_variable_counts_when_the_wide_one_agrees():
    y = centred([np.diag([1e16, 1]), np.diag([1e16, 9])])
    np.testing.assert_allclose(cwb.squared_distance(y[0], y[1]).value, 4, rtol=1e-5)


@pytest.mark.parametrize("widest", [4, 8])
def test_thirty_variables(widest):
    matrices = covariances(3, np.random.default_rng(1).permutation(np.logspace(0, widest, 30)))
    y = centred(matrices)
    result = cwb.barycenter(y, [[0, 1, 0], [0.4, 0.6, 0]])
    assert result.converged.all() and miss(result.value.covariances[0], matrices[1]) < 1e-3
    matrix = np.asarray(cwb.transport_map(y[0], y[1]).value.matrix, float)
    assert miss(matrix @ matrices[0] @ matrix.T, matrices[1]) < 1e-3
    between = 0.4 * np.eye(30) + 0.6 * matrix
    assert miss(result.value.covariances[1], between @ matrices[0] @ between) < 1e-3


@pytest.mark.parametrize("other", [1e-6, 1, 1000, 1e8])
def test_a_fold_does_not_depend_on_another_unit(other):
    y = centred([np.diag([4, other**2]), np.diag([1, other**2])])
    with pytest.warns(cwb.ExtrapolationWarning):
        result = cwb.barycenter(y, [[-2, 3], [-0.5, 1.5]])
    assert result.folded.tolist() == [1, 0] and result.converged.all()
    np.testing.assert_allclose(result.value.covariances[:, 0, 0], [0, 0.25], atol=1e-4)
    embedding = cwb.spaces.embedding.Embedding.of(y)
    assert embedding.restore(
        np.array([[-2, 3], [-0.5, 1.5]]) @ embedding.vectors
    ).folded.tolist() == [1, 0]


def test_past_the_precision_the_status_says_so():
    with pytest.warns(cwb.ConvergenceWarning, match="scale="):
        result = cwb.barycenter(centred(covariances(2, (1e-6, 1e6))), [0.5, 0.5])
    assert result.status == cwb.Status.OUT_OF_PRECISION and np.isnan(result.value.means).all()


def trending(unit, **options):
    rng = np.random.default_rng(0)
    means = rng.normal(size=(20, 2)) * [0.2, 1] + np.arange(20)[:, None] * [0.05, 0]
    return cwb.Gaussians(means * unit, covariances(20, unit), names=["m", "mass"], **options)


def test_scale_makes_a_test_independent_of_units(recwarn):
    fits = [cwb.fit(range(20), trending(unit, scale=unit)) for unit in ([1, 1], [1, 1000])]
    first, second = (cwb.permutation_test(fit, KEY, 99) for fit in fits)
    assert first.pvalue == second.pvalue and not recwarn
    np.testing.assert_allclose(first.statistic, second.statistic, rtol=1e-4)
    light, heavy = (cwb.predict(fit, 25).value for fit in fits)
    assert miss(heavy.covariances, light.covariances * np.outer([1, 1000], [1, 1000])) < 1e-4
    assert heavy.scale == (1, 1000) and heavy.marginal("mass").scale == (1000,)
    y = fits[1].y
    matrix = np.asarray(cwb.transport_map(y[0], y[1]).value.matrix, float)
    assert miss(matrix @ y.covariances[0] @ matrix.T, np.asarray(y.covariances[1])) < 1e-4


def test_without_scale_a_note_names_the_variable_that_decides():
    fit = cwb.fit(range(20), trending([1, 1000]))
    with pytest.warns(DataWarning, match="mass decides"):
        cwb.permutation_test(fit, KEY, 99)
    assert "scale=" in fit.summary(permutations=99).notes[-1]
    with pytest.raises(ValueError, match="one scale"):
        cwb.squared_distance(fit.y, trending([1, 1000], scale=[1, 1000]))


def test_values_that_lose_digits_are_reported():
    with pytest.warns(DataWarning, match="lose digits"):
        cwb.Quantiles(1.7e9 + np.linspace(-85, 85, 30))
    with pytest.warns(DataWarning, match="of time near 1.7e.09"):
        cwb.Gaussians([0, 1.7e9], np.diag([1, 49**2]), names=["size", "time"])
