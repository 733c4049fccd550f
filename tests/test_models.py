import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cwb
from cwb.models import KERNELS

X = np.random.default_rng(0).random((30, 2))


@pytest.mark.filterwarnings("ignore::cwb.ExtrapolationWarning")
def test_every_output_of_the_r_package(shared, x64):
    files = sorted((shared / "reference" / "frechet").glob("[gl]*.json"))
    assert len(files) == 17
    for file in files:
        case = json.loads(file.read_text())
        local = case["kind"] == "local"
        model = cwb.Local(case["bandwidth"], case["kernel"]) if local else cwb.Global()
        weights = cwb.weights(case["x"], case["x_new"], model)
        np.testing.assert_allclose(weights, case["weights"], rtol=0, atol=1e-9, err_msg=file.name)
        y = cwb.Quantiles(case["quantiles"], case["levels"], case["lower"], case["upper"])
        values = cwb.predict(cwb.fit(case["x"], y, model), case["x_new"]).value.values
        expected = case["expected_trapezoid" if "uneven" in file.name else "expected"]
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-8, err_msg=file.name)


@pytest.mark.parametrize("kernel", KERNELS)
def test_local_weights_reproduce_lines_on_the_host_and_under_jit(kernel):
    at, model = np.array([[0.3, 0.6], [0.9, 0.1]]), cwb.Local([0.5, 0.6], kernel)
    weights = cwb.weights(X, at, model)
    np.testing.assert_allclose(weights.sum(axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(weights @ X, at, atol=1e-6)
    np.testing.assert_allclose(jax.jit(cwb.weights)(X, at, model), weights, atol=1e-5)


def test_triangular_weights_are_weighted_least_squares():
    design = np.column_stack([np.ones(30), X[:, 0] - 0.4])
    kernel = np.maximum(1 - np.abs(design[:, 1]) / 0.3, 0)
    expected = np.linalg.solve(design.T * kernel @ design, design.T * kernel)[0]
    weights = cwb.weights(X[:, 0], 0.4, cwb.Local(0.3, "triangular"))
    np.testing.assert_allclose(weights, expected, atol=1e-7)


def test_unix_times_keep_their_digits():
    seconds = np.arange(10.0)
    expected = cwb.weights(seconds, 12.5)
    np.testing.assert_allclose(cwb.weights(1.7e9 + seconds, 1.7e9 + 12.5), expected, atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_collinear_predictors_work_on_their_line(wrap):
    direction = np.array([1.0, -2.0, 300.0])
    weights = wrap(cwb.weights)(X[:, :1] * direction + 5, 1.5 * direction + 5)
    np.testing.assert_allclose(weights, cwb.weights(X[:, 0], 1.5), atol=1e-4)


@pytest.mark.parametrize(
    ("x", "good", "bad", "model"),
    [
        ([[0, 0], [1, 2], [2, 4]], [3, 6], [3, 5], cwb.Global()),
        ([2, 2, 2], 2, 3, cwb.Global()),
        ([0, 0.1, 5], 0.05, 2, cwb.Local(0.5, "epan")),
        ([0, 0.1, 5], 0.05, 5.1, cwb.Local(0.5, "rect")),
        ([0, 0.1, 5], 0.05, 500, cwb.Local(0.5)),
    ],
)
def test_a_query_that_the_window_does_not_span_is_reported(x, good, bad, model):
    x, at = np.array(x, float), np.array([good, bad], float)
    with pytest.raises(ValueError, match="query 1 has degenerate weights"):
        cwb.weights(x, at, model)
    fit = cwb.fit(x, cwb.Quantiles([[0, 1], [1, 2], [2, 3]]), model)
    with pytest.warns(cwb.ConvergenceWarning, match="item 1 has degenerate weights"):
        concrete = cwb.predict(fit, at)
    for result in (concrete, jax.jit(cwb.predict)(fit, at)):
        assert result.status.tolist() == [cwb.Status.CONVERGED, cwb.Status.DEGENERATE_WEIGHTS]
        assert np.isnan(result.value.values).all(axis=1).tolist() == [False, True]


def test_vmap_sweeps_bandwidths():
    bandwidths = jnp.array([0.2, 0.5])
    swept = jax.vmap(lambda h: cwb.weights(X[:, 0], 0.3, cwb.Local(h)))(bandwidths)
    expected = [cwb.weights(X[:, 0], 0.3, cwb.Local(h)) for h in bandwidths]
    np.testing.assert_allclose(swept, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cwb.weights(X, [0.5]), r"at must have shape \(2,\)"),
        (lambda: cwb.weights([0, np.nan], 1), "row 1 of x is NaN"),
        (lambda: cwb.weights([0, 1], [0, np.inf]), "query 1 in `at`"),
        (lambda: cwb.weights(["a", "b"], 1), "real numbers"),
        (lambda: cwb.weights([0, 1], 1, cwb.Local()), "needs a bandwidth"),
        (lambda: cwb.weights(X, [0, 0], cwb.Local([1, 2, 3])), "each of the 2 predictors"),
        (lambda: cwb.Local(-1), "positive"),
        (lambda: cwb.Local(1, "cosine"), "unknown kernel"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
