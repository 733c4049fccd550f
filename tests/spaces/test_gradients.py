"""Reverse-mode derivatives against central differences along a random direction, in float64."""

import jax
import numpy as np
import pytest

import cwb
from tests import reference

GRID = cwb.Grid([(0, 13), (0, 11)], (14, 12))
X = np.array([0.0, 0.4, 1.0])
COVARIANCES = np.array([[[4, 1], [1, 3]], [[3, 0], [0, 3]], [[3, -1], [-1, 4]]], float)
MEANS = np.array([[6, 5], [6.5, 6], [7, 5.5]])
MASSES = np.array([reference.bell(GRID, *pair) for pair in zip(MEANS, COVARIANCES, strict=True)])

pytestmark = pytest.mark.usefixtures("x64")


def assert_gradients(function, *arguments):
    rng, both = np.random.default_rng(0), jax.jit(jax.value_and_grad(lambda a: function(*a)))
    for k, gradient in enumerate(both(arguments)[1]):
        direction = arguments[k] * rng.normal(size=np.shape(arguments[k]))
        ahead, behind = (
            both((*arguments[:k], arguments[k] + step * direction, *arguments[k + 1 :]))[0]
            for step in (1e-4, -1e-4)
        )
        assert abs(ahead - behind) > 1e-9
        np.testing.assert_allclose(np.sum(gradient * direction), (ahead - behind) / 2e-4, rtol=1e-3)


def summary(result):
    return result.value.mean().sum() + (result.value.covariance() ** 2).sum()


@pytest.mark.parametrize(
    "solver",
    [cwb.Sinkhorn, cwb.Sharp, cwb.Linear],
)
def test_densities_in_masses_query_and_bandwidth(solver):
    def predicted(mass, at, bandwidth):
        fit = cwb.fit(X, cwb.Densities(mass, GRID), cwb.Local(bandwidth), solver(1.2, tol=1e-10))
        return summary(cwb.predict(fit, at))

    assert_gradients(predicted, MASSES, np.float64(1.2), np.float64(0.6))


def test_sharp_on_one_axis_against_the_closed_form_of_bells():
    line = cwb.Grid([(0, 59)], 60)

    def variance(width, t):
        mass = jax.numpy.exp(-(((line.axes[0] - 30) / jax.numpy.array([[6], [width]])) ** 2) / 2)
        result = cwb.geodesic(*cwb.Densities(mass, line), t, solver=cwb.Sharp(1.0))
        return result.value.covariance()[0, 0]

    deviation, slopes = 0.6 * 6 + 0.4 * 3, jax.jit(jax.grad(variance, (0, 1)))(3.0, 0.4)
    np.testing.assert_allclose(slopes, [2 * deviation * 0.4, -2 * deviation * 3], rtol=1e-2)


def test_sharp_on_one_axis_where_only_matched_quantiles_answer():
    line = cwb.Grid([(0, 59)], 60)
    bells = np.array([reference.bell(line, [at], [[9.0]]) for at in (12, 47)])

    def moved(t):
        # No smooth map carries a third of the mass across an empty gap.
        y = cwb.Densities(np.array([[1, 2], [2, 1]]) @ bells, line)
        return summary(cwb.geodesic(*y, t, solver=cwb.Sharp(1.0)))

    assert_gradients(moved, np.float64(0.4))


@pytest.mark.parametrize("function", [cwb.squared_distance, cwb.entropic_cost])
def test_comparisons_in_masses(function):
    def compared(a, b):
        return function(cwb.Densities(a, GRID), cwb.Densities(b, GRID), blur=1.2).value

    assert_gradients(compared, MASSES[0], MASSES[2])


def test_the_line_in_masses():
    def compared(a, b):
        return cwb.squared_distance(*(cwb.Densities(m, GRID).marginal(0) for m in (a, b))).value

    assert_gradients(compared, MASSES[0], MASSES[2])


def test_gaussians_in_weights_and_factors():
    def loss(weights, factors):
        y = cwb.Gaussians(MEANS, factors @ factors.mT)
        result = cwb.barycenter(y, weights / weights.sum())
        return summary(result) + cwb.squared_distance(result.value, y[1]).value

    assert_gradients(loss, np.array([0.8, 0.5, -0.3]), np.linalg.cholesky(COVARIANCES))


def test_quantiles_through_the_projection():
    def loss(weights, gaps):
        return summary(cwb.barycenter(cwb.Quantiles(gaps.cumsum(axis=1)), weights / weights.sum()))

    assert_gradients(loss, np.array([2, 1, -2.0]), np.random.default_rng(0).random((3, 20)))


def test_the_second_derivative_of_a_distance_in_a_shift():
    grid = cwb.Grid([(0, 23), (0, 19)], (24, 20))

    def distance(shift):
        first, second = (
            cwb.Densities(jax.numpy.exp(-((reference.points(grid) - at) ** 2).sum(-1) / 10), grid)
            for at in (np.array([11, 9.5]), np.array([11, 9.5]) + shift * np.array([1, 0]))
        )
        return cwb.squared_distance(first, second, blur=1.2).value

    np.testing.assert_allclose(jax.jit(jax.hessian(distance))(1.0), 2, rtol=0.01)
