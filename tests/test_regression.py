import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cwb
from tests import reference

GRID = cwb.Grid([(0, 39)], (40,))
X = np.linspace(0, 1, 64)


def bells(shift=0.0):
    return np.array([reference.bell(GRID, [16 + shift + 6 * x], [[(3 + x) ** 2]]) for x in X])


def test_import_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import cwb;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'pandas', 'matplotlib', 'ott'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_whole_data_sets_vmap_without_retracing_and_a_bad_one_spoils_no_other():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def study(masses, at, bandwidth):
        def one(mass):
            fit = cwb.fit(X, cwb.Densities(mass, GRID), cwb.Local(bandwidth))
            return fit.solver.blur, cwb.predict(fit, at)

        return jax.vmap(one)(masses)

    masses = np.stack([bells(), bells(1), bells(2)])
    masses[1, 5, 7] = -1
    for at, bandwidth in [(0.5, 0.3), (0.8, 0.2)]:
        blurs, result = study(masses, at, bandwidth)
        assert result.status.tolist() == [0, cwb.Status.BAD_INPUT, 0]
        fit = cwb.fit(X, cwb.Densities(masses[2], GRID), cwb.Local(bandwidth))
        assert blurs[2] == fit.solver.blur
        assert reference.l1(result.value[2], cwb.predict(fit, at).value.mass) < 1e-3


def test_a_compact_kernel_solves_on_its_window_alone_and_gets_the_same_answer():
    y, at = cwb.Densities(bells(), GRID), np.array([0.0, 0.5])
    for bandwidth in (0.1, 0.2):
        model = cwb.Local(bandwidth, "epanechnikov")
        fit = cwb.fit(X, y, model, cwb.Sinkhorn(2.0))
        expected = [reference.sinkhorn(y, row, 2.0) for row in np.array(cwb.weights(X, at, model))]
        assert reference.l1(jax.jit(cwb.predict)(fit, at).value, expected).max() < 1e-3
    assert reference.l1(cwb.predict(fit, at).value, expected).max() < 1e-3


def test_years_survive_a_fit_passed_through_jit():
    fit = cwb.fit([1e6, 1e6 + 1, 1e6 + 3], cwb.Quantiles([[0, 1], [1, 2], [3, 4]]))
    predicted = jax.jit(jax.vmap(cwb.predict, (None, 0)))(fit, jnp.array([1e6 + 5, 1e6 - 1]))
    np.testing.assert_allclose(predicted.value.values, [[5, 6], [-1, 0]], atol=1e-5)


def test_data_frames_lend_their_names_and_are_matched_by_them():
    x = pd.DataFrame({"age": [0, 1, 0, 1], "dose": [0, 0, 1, 1]})
    fit = cwb.fit(x, cwb.Quantiles([[0], [1], [10], [11]]))
    assert fit.predictor_names == ("age", "dose")
    predicted = cwb.predict(fit, pd.DataFrame({"dose": [2], "age": [3]}))
    np.testing.assert_allclose(predicted.value.values, [[23]], atol=1e-5)


def test_quantiles_are_predicted_onto_a_grid_with_the_share_that_it_misses():
    fit = cwb.fit([0, 1], cwb.Gaussians([[30.0], [35.0]], [[[4.0]], [[4.0]]]).to_quantiles())
    with pytest.warns(cwb.ExtrapolationWarning, match="edge"):
        result = cwb.predict(fit, [0, 1.9], grid=GRID)
    np.testing.assert_allclose(result.edge, [0, 0.5], atol=1e-3)
    np.testing.assert_allclose(result.value.mean()[0], [30], atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: cwb.fit([0, 1, 2], y), "3 rows, but y has 2"),
        (lambda y: cwb.fit([0, 1], y, solver=cwb.Sharp()), "solver for Densities"),
        (lambda y: cwb.fit([0], y[0]), "one batch axis"),
        (lambda y: cwb.barycenter(y, [[0.5, 0.5], [0.5, 0.6]]), "row 1 .* sums to 1.1"),
        (lambda y: cwb.barycenter(y, [np.nan, 1]), "NaN"),
        (lambda y: jax.jit(cwb.barycenter)(y, np.ones(3) / 3), r"shape \(2,\)"),
        (lambda y: cwb.squared_distance(y, y, blur=1), "applies to Densities and Samples"),
        (lambda y: cwb.geodesic(y[0], y[1].to_quantiles(5), 0.5), "share their"),
        (lambda y: cwb.Sharp(blur=0), "blur must be a positive"),
        (lambda y: cwb.Linear(max_iterations=0), "max_iterations"),
        (lambda y: cwb.Sinkhorn(1.0, geometry=y), "not both"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(cwb.Quantiles([[0, 1], [1, 2]]))


def test_bad_weights_under_jit_mark_their_row_alone():
    result = jax.jit(cwb.barycenter)(cwb.Quantiles([[0, 1], [1, 2]]), np.array([[1.0, 0], [1, 1]]))
    assert result.converged.tolist() == [True, False]
    assert repr(result).endswith("1 converged, 1 degenerate_weights)")


def test_an_uneven_grid_is_told_about_scale():
    y = cwb.Densities(np.ones((2, 5, 5)), cwb.Grid([(0, 1), (0, 100)], (5, 5)))
    with pytest.raises(ValueError, match="`scale`"):
        cwb.barycenter(y, [0.5, 0.5])
