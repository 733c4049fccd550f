"""Derivatives beyond the first, also through the loops that make JAX forget custom rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cwb
from cwb.transport.numerics.implicit import implicit
from cwb.transport.numerics.matrices import root
from tests.spaces.test_gradients import COVARIANCES, GRID, MASSES, X, summary

pytestmark = pytest.mark.usefixtures("x64")


def in_a_loop(function):
    return lambda s: jax.lax.map(function, jnp.stack([s, s])).mean()


def assert_two_orders(function, rtol=1e-4):
    both = jax.jit(lambda s: jax.jvp(jax.value_and_grad(function), (s,), (1.0,)))
    ((ahead, _), (behind, _)), (_, found) = (both(1 + h) for h in (1e-4, -1e-4)), both(1.0)
    assert abs(found[1]) > 1e-3
    np.testing.assert_allclose(found, (np.array(ahead) - np.array(behind)) / 2e-4, rtol=rtol)


def centred(covariances):
    return cwb.Gaussians(jnp.zeros(covariances.shape[:-1]), covariances)


def test_a_gaussian_distance_at_repeated_eigenvalues():
    def distance(s):  # 3 (√s - 2)²
        return cwb.squared_distance(centred(s * jnp.eye(3)), centred(4 * jnp.eye(3))).value

    np.testing.assert_allclose(jax.jit(jax.hessian(in_a_loop(distance)))(1.0), 3, rtol=1e-8)


@pytest.mark.parametrize(
    ("function", "third"),
    [
        (lambda s: root(s * jnp.eye(3))[0, 0], 3 / 8),
        (lambda s: implicit(lambda x: (x + s / x) / 2 + (s - x**2) / 9, jnp.ones(1))[0], 3 / 8),
    ],
)
def test_the_third_derivative_of_a_square_root(function, third):
    derivative = jax.jacfwd(jax.jacfwd(jax.grad(in_a_loop(function))))
    np.testing.assert_allclose(jax.jit(derivative)(1.0), third, rtol=1e-6)


def test_a_linear_system_that_is_not_solved_gives_nan():
    # A long cycle, on which restarted GMRES makes no progress at all.
    def first(s):
        return implicit(lambda x: x - jnp.roll(x, 1) + s * jnp.eye(200)[0], jnp.zeros(200))[199]

    assert np.isnan(jax.jit(jax.jacfwd(first))(0.0))


@pytest.mark.parametrize("name", ["anova", "change_point", "local"])
def test_statistics_of_more_levels_than_responses(name):
    first, second = np.sort(np.random.default_rng(0).normal(size=(2, 12, 30)))

    def statistic(s):
        y, key = cwb.Quantiles(first + s**2 * second), jax.random.key(0)
        if name == "local":
            return cwb.permutation_test(cwb.fit(range(12), y, cwb.Local(3.0)), key, 9).statistic
        groups = [np.arange(12) % 2] if name == "anova" else []
        return getattr(cwb, name)(y, *groups, key, permutations=9).statistic

    assert_two_orders(statistic)


def test_gaussian_predictions_and_maps():
    def predicted(s):
        y = centred(COVARIANCES + s * np.eye(2))
        moved = cwb.transport_map(y[0], y[2]).value.matrix
        return summary(cwb.predict(cwb.fit(X, y), 1.2 * s)) + (moved**2).sum()

    assert_two_orders(in_a_loop(predicted))


@pytest.mark.slow
@pytest.mark.parametrize("solver", [cwb.Sinkhorn, cwb.Sharp, cwb.Linear])
def test_predicted_densities(solver):
    def predicted(s):
        fit = cwb.fit(X, cwb.Densities(MASSES**s, GRID), solver=solver(1.2, tol=1e-10))
        return summary(cwb.predict(fit, s * jnp.array([0.5, 1.2])))

    assert_two_orders(predicted, rtol=1e-3)
