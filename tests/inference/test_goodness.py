import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cwb


def test_known_case():
    fit = cwb.fit([0, 1, 2, 3], cwb.Gaussians([[0.0], [2.0], [1.0], [3.0]], [[[1.0]]] * 4))
    found = cwb.r_squared(fit)
    assert_allclose([found.value, found.adjusted], [0.64, 0.46], atol=1e-5)
    assert_allclose(found.residuals, [0.3, 0.9, 0.9, 0.3], atol=1e-5)
    assert repr(found).startswith("RSquared(value=0.64, adjusted=0.46, residuals=[0.3, ")


@pytest.mark.parametrize("embedded", [False, True])
def test_matches_least_squares_on_quantile_functions(data, hat, embedded):
    found = cwb.r_squared(cwb.fit(data.x, data.y), embedded=embedded)
    distances = np.linalg.norm(data.vectors - hat(data.x) @ data.vectors, axis=1)
    unexplained = np.mean(distances**2) / data.vectors.var(axis=0).sum()
    assert_allclose(found.residuals, distances, rtol=1e-4)
    assert_allclose([found.value, found.adjusted], 1 - unexplained * np.array([1, 23 / 21]), 1e-5)


def test_collinear_columns_and_large_offsets_cost_no_freedom(data):
    plain = cwb.r_squared(cwb.fit(data.t, data.y))
    doubled = cwb.r_squared(cwb.fit(np.c_[1.7e9 + 1e4 * data.t, -data.t], data.y))
    assert_allclose(doubled.adjusted, plain.adjusted, rtol=1e-5)


def test_a_local_model_is_charged_the_trace_of_its_smoother(data):
    model = cwb.Local(0.7)
    found = cwb.r_squared(cwb.fit(data.t, data.y, model))
    freedom = 24 - np.trace(cwb.weights(data.t, data.t, model))
    assert_allclose(1 - found.adjusted, (1 - found.value) * 23 / freedom, rtol=1e-5)


def test_a_bad_data_set_in_a_batch_spoils_no_other(data):
    def score(x, values):
        return cwb.r_squared(cwb.fit(x, cwb.Quantiles(values)))

    good = np.asarray(data.y.values)
    values = np.stack([good, good, good[[0] * 24], np.where(good > 5, np.nan, good)])
    found = jax.jit(jax.vmap(score))(np.stack([data.t, np.ones(24), data.t, data.t]), values)
    assert_allclose(found.value[0], score(data.t, good).value, rtol=1e-5)
    assert found.status.tolist() == [0] + [cwb.Status.BAD_INPUT] * 3
    assert np.isnan(found.value[1:]).all()
