import warnings

import jax
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import cwb


def test_the_projection_is_scipys_under_nested_vmap():
    rng = np.random.default_rng(0)
    levels = np.sort(rng.random(50))
    widths = np.diff(np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]]))
    values = np.sort(rng.normal(size=(3, 4, 50)) ** 3, axis=-1)
    weights = np.array([[4.0, -3, 2, -2], [0.25] * 4])

    def solve(y):
        return jax.vmap(lambda row: cwb.barycenter(y, row))(weights)

    result = jax.jit(jax.vmap(solve))(cwb.Quantiles(values, levels, -2, 3))
    means = np.einsum("kn,snm->skm", weights, values)
    pooled = np.apply_along_axis(lambda row: isotonic_regression(row, weights=widths).x, 2, means)
    np.testing.assert_allclose(result.value.values, pooled.clip(-2, 3), atol=2e-5)
    np.testing.assert_allclose(result.folded, ~np.isclose(pooled, means) @ widths, atol=1e-5)
    np.testing.assert_allclose(result.edge, ((pooled < -2) | (pooled > 3)) @ widths, atol=1e-5)


def test_a_collapse_warns_but_the_dips_of_rounded_data_do_not():
    with pytest.warns(cwb.ExtrapolationWarning, match="folded"):
        result = cwb.barycenter(cwb.Quantiles([[-2, 0, 2], [-1, 0, 1]]), [-2, 3])
    np.testing.assert_allclose(result.folded, 1, atol=1e-6)
    rounded = np.sort(np.random.default_rng(0).normal(0, 20, (2, 1000)).round(), axis=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cwb.barycenter(cwb.Quantiles(rounded), [-0.3, 1.3]).folded > 0.1


def test_distances_broadcast_and_levels_may_differ():
    a, b = cwb.Quantiles([[[0, 3]], [[1, 4]]]), cwb.Quantiles([[0, 6, 12], [0, 0, 0]])
    # On sixths, the first pair is 0 0 0 3 3 3 against 0 0 6 6 12 12.
    np.testing.assert_allclose(cwb.squared_distance(a, b).value, [[34.5, 4.5], [26.5, 8.5]], 1e-6)
