"""A converged answer does not depend on how it was called, and a new batch compiles nothing."""

import jax
import numpy as np
import pytest

import cwb
from tests import reference

GRID = cwb.Grid([(0, 39), (0, 35)], (40, 36))
WEIGHTS = np.array([[0.5, 0.3, 0.2], [1, 0, 0], [-0.4, 0.9, 0.5], [-9, 9.5, 0.5]])

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def two_modes(t):
    shape = (1 + t / 20) ** 2 * np.array([[5, 1], [1, 6]])
    modes = [
        reference.bell(GRID, [16 + t / 4 + gap, 17 + gap / 3], shape) for gap in (0, 6 + t / 5)
    ]
    return 2 * modes[0] + modes[1]


def responses(space):
    y = cwb.Densities([two_modes(t) for t in (0, 1, 2)], GRID)
    if space == "quantiles":
        return y.marginal(0).to_quantiles(50)
    return y.to_gaussians() if space == "gaussians" else y


def gap(a, b):
    """In L1 for densities, else the largest difference as a share of the largest entry."""
    if isinstance(a, cwb.Densities):
        return reference.l1(a, b.mass).max()
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return max(np.abs(u - v).max() / np.abs(u).max() for u, v in pairs)


@pytest.mark.parametrize(
    ("space", "solver"),
    [
        ("quantiles", None),
        ("gaussians", None),
        ("densities", cwb.Sharp()),
        ("densities", cwb.Sinkhorn(1.5)),
        ("densities", cwb.Linear()),
    ],
    ids=["quantiles", "gaussians", "Sharp", "Sinkhorn", "Linear"],
)
def test_the_answer_is_the_same_however_it_is_called(space, solver):
    def solve(y, weights):
        return cwb.barycenter(y, weights, solver)

    y = responses(space)
    eager = solve(y, WEIGHTS)
    assert eager.converged.all() and (eager.folded < 0.05).all()
    ways = {
        "jit": jax.jit(solve)(y, WEIGHTS),
        "vmap": jax.jit(jax.vmap(solve, (None, 0)))(y, WEIGHTS),
        "reversed": jax.tree.map(lambda leaf: leaf[::-1], solve(y[::-1], WEIGHTS[::-1, ::-1])),
        "alone": jax.tree.map(lambda *items: np.stack(items), *(solve(y, w) for w in WEIGHTS)),
    }
    for name, result in ways.items():
        assert result.converged.all(), name
        assert gap(eager.value, result.value) < 1e-3, name
        np.testing.assert_allclose(result.mismatch, eager.mismatch, atol=2e-3, err_msg=name)


def test_a_derivative_leaves_the_value_alone_and_holds_at_a_weight_of_zero():
    y = responses("densities")

    def spread(t):
        result = cwb.geodesic(y[0], y[2], t)
        return result.value.covariance().trace(), result

    (_, result), slope = jax.jit(jax.value_and_grad(spread, has_aux=True))(0.0)
    assert result.converged and gap(result.value, spread(0.0)[1].value) < 1e-3
    np.testing.assert_allclose(slope, (spread(0.02)[0] - spread(-0.02)[0]) / 0.04, rtol=0.03)


def test_densities_have_a_status_when_no_query_has_weights():
    fit = cwb.fit([0, 1], responses("densities")[:2], cwb.Local(0.5, "epanechnikov"))
    assert (cwb.predict(fit, [8, 9]).status == cwb.Status.DEGENERATE_WEIGHTS).all()


def test_more_queries_and_a_few_more_responses_compile_nothing(compiled):
    def predict(count, queries):
        x = np.linspace(0, 2, count)
        y = cwb.Densities([two_modes(t) for t in x], GRID)
        return cwb.predict(cwb.fit(x, y), np.linspace(0, 3, queries))

    predict(9, 2)
    compiled.clear()
    result = predict(11, 5)
    assert not compiled
    assert result.converged.all()
