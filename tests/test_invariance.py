"""No answer changes with the units, the origin, the order of columns or a pass through jit."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cwb
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::cwb.ExtrapolationWarning")

COUNT, SHAPE = 6, (26, 24)
seeds = st.integers(0, 10**6)
units = st.floats(-4, 4).map(lambda exponent: 10.0**exponent)


def responses(space, seed, unit, origin, order):
    """One set of laws, in other ``unit``s, from another ``origin``, with columns in ``order``."""
    rng = np.random.default_rng(seed)
    means, factors = rng.normal(size=(COUNT, 2)) / 3, np.eye(2) + rng.normal(size=(COUNT, 2, 2)) / 9
    covariances = factors @ factors.swapaxes(1, 2)
    if space == "quantiles":
        values = np.sort(rng.gamma(2, size=(COUNT, 20)))
        return cwb.Quantiles((values + origin[0]) * unit[0])
    if space == "gaussians":
        y = cwb.Gaussians((means + origin) * unit, covariances * np.outer(unit, unit), scale=unit)
        return y.marginal(order)
    plain = cwb.Grid([(-5, 5)] * 2, SHAPE)
    mass = np.array([reference.bell(plain, *pair) for pair in zip(means, covariances, strict=True)])
    bounds = (np.array(plain.bounds) + origin[:, None]) * unit[:, None]
    grid = cwb.Grid(bounds[order], np.array(SHAPE)[order].tolist(), scale=unit[order])
    return cwb.Densities(mass.transpose(0, *np.add(order, 1)), grid)


def moments(fit, at):
    result = cwb.predict(fit, at)
    return result.converged, result.value.mean(), result.value.covariance()


def assert_invariant(space, seed, unit, origin, order, columns, traced):
    rng = np.random.default_rng(seed)
    x, at = rng.normal(size=(COUNT, 2)), rng.normal(size=2) / 3
    x_unit, x_origin = 10 ** rng.uniform(-6, 6, 2), rng.normal(size=2) * 1e6
    plain = cwb.fit(x, responses(space, seed, np.ones(2), np.zeros(2), [0, 1]))
    y = responses(space, seed, unit, origin, order)
    changed = cwb.fit(((x + x_origin) * x_unit)[:, columns], y)
    query = ((at + x_origin) * x_unit)[columns]
    run = jax.jit(lambda fit: moments(fit, query)) if traced else lambda fit: moments(fit, query)
    (converged, mean, covariance), (_, means, covariances) = run(changed), moments(plain, at)
    kept = order if y.dimension == 2 else [0]
    tol = 2e-3 if space == "densities" else 2e-4
    assert converged
    np.testing.assert_allclose(mean / unit[kept] - origin[kept], np.array(means)[kept], atol=tol)
    expected = np.array(covariances)[np.ix_(kept, kept)]
    np.testing.assert_allclose(covariance / np.outer(unit[kept], unit[kept]), expected, atol=tol)


@pytest.mark.parametrize("space", ["quantiles", "gaussians"])
@settings(max_examples=5)
@given(
    seeds, st.tuples(units, units), st.permutations([0, 1]), st.permutations([0, 1]), st.booleans()
)
def test_exact_spaces(space, seed, unit, order, columns, traced):
    origin = np.random.default_rng(seed).normal(size=2) * 50
    assert_invariant(space, seed, np.array(unit), origin, order, columns, traced)


@pytest.mark.parametrize("traced", [False, True])
def test_densities(traced):
    unit, origin = np.array([1e-3, 1e4]), np.array([70.0, -40])
    assert_invariant("densities", 0, unit, origin, [1, 0], [1, 0], traced)


@given(seeds, units)
def test_one_unit_for_all_variables_needs_no_scale(seed, unit):
    y = responses("gaussians", seed, np.array([1, 1e3]), np.zeros(2), [0, 1])
    means, covariances = y.host_moments()
    plain, changed = (cwb.Gaussians(means * u, covariances * u**2) for u in (1, unit))
    weights, sd = [0.5, 0.4, 0.3, 0.1, -0.1, -0.2], np.array([1, 1e3])
    first, second = (cwb.barycenter(y, weights).value.covariances for y in (plain, changed))
    np.testing.assert_allclose((second / unit**2 - first) / np.outer(sd, sd), 0, atol=1e-4)
    first, second = (cwb.squared_distance(y[0], y[1]).value for y in (plain, changed))
    np.testing.assert_allclose(second / unit**2, first, rtol=1e-4)
