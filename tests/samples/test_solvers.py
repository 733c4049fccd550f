"""What `Linear`, `Sliced`, `Copula` and `Particles` all promise."""

import jax
import numpy as np
import pytest

import cwb
from tests.samples.clouds import TURN, exact, skewed, sliced

POINTS = skewed()
WEIGHTS = np.array([[0.5, 0.3, 0.2], [1, 0, 0], [-0.4, 0.5, 0.9]])
SOLVERS = {
    "Linear": cwb.Linear(),
    "Sliced": cwb.Sliced(),
    "Copula": cwb.Copula(),
    "Particles": cwb.Particles(),
}

every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@every_solver
def test_on_the_line_it_is_the_barycenter_of_quantiles(solver):
    values = np.sort(np.random.default_rng(0).normal(size=(2, 200)) * [[3], [1]], axis=1)
    weights = [[0.3, 0.7], [-0.2, 1.2], [-0.5, 1.5], [-2, 3]]
    wanted = cwb.barycenter(cwb.Quantiles(values), weights)
    found = cwb.barycenter(cwb.Samples(values[:, ::-1, None]), weights, solver)
    assert found.converged.all() and wanted.folded[-1] > 0.9
    np.testing.assert_allclose(found.value.points[..., 0], wanted.value.values, atol=1e-5)
    np.testing.assert_allclose(found.folded, wanted.folded, atol=0.011)


@every_solver
def test_shifted_and_stretched_copies_are_carried_on(solver):
    cloud = POINTS[0] @ TURN.T  # independent variables, which a copula can hold too
    found = cwb.barycenter(cwb.Samples([cloud * (1 + t) + t for t in range(3)]), WEIGHTS, solver)
    assert found.converged.all() and not found.folded.any()
    for points, t in zip(np.asarray(found.value.points), WEIGHTS @ range(3), strict=True):
        wanted = cloud * (1 + t) + t
        np.testing.assert_allclose(points.mean(axis=0), wanted.mean(axis=0), rtol=1e-5)
        assert sliced(points, wanted) < (0.03 if isinstance(solver, cwb.Copula) else 1e-3)


@pytest.mark.parametrize("name", ["Sliced", "Copula"])
def test_the_margins_are_the_weighted_quantile_functions(name):
    points = np.sort(cwb.barycenter(cwb.Samples(POINTS), WEIGHTS[0], SOLVERS[name]).value.points, 0)
    wanted = np.tensordot(WEIGHTS[0], np.sort(POINTS, axis=1), 1)
    np.testing.assert_allclose(points[:: len(points) // 64], wanted, atol=1e-5)


@every_solver
def test_a_fold_is_flagged(solver):
    y = cwb.Samples([POINTS[0] * [size, 1] for size in (3, 2, 1)])
    with pytest.warns(cwb.ExtrapolationWarning, match="folded"):
        assert cwb.barycenter(y, [-1, 0, 2], solver).folded > 0.9


@every_solver
def test_the_answer_is_the_same_however_it_is_called(solver):
    def solve(points, weights):
        return cwb.barycenter(cwb.Samples(points), weights, solver)

    eager, spoilt = solve(POINTS, WEIGHTS), POINTS.copy()
    spoilt[1, 3, 0] = np.nan
    batch = jax.jit(jax.vmap(solve, (0, None)))(np.stack([POINTS, spoilt]), WEIGHTS)
    assert (batch.status[1] == cwb.Status.BAD_INPUT).all()
    assert np.isnan(batch.value.points[1]).all()
    np.testing.assert_array_equal(solve(POINTS, WEIGHTS).value.points, eager.value.points)
    for found in (
        jax.jit(solve)(POINTS, WEIGHTS),
        jax.jit(jax.vmap(solve, (None, 0)))(POINTS, WEIGHTS),
        jax.tree.map(lambda leaf: leaf[0], batch),
    ):
        assert found.converged.all()
        assert max(map(sliced, found.value.points, eager.value.points)) < 1e-4


@every_solver
def test_the_order_of_responses_and_of_points_matters_little(solver):
    points = skewed(size=400)
    first = cwb.barycenter(cwb.Samples(points), WEIGHTS, solver).value.points
    second = cwb.barycenter(cwb.Samples(points[::-1, ::-1]), WEIGHTS[:, ::-1], solver).value.points
    assert max(map(sliced, first, second)) < 2e-3


@every_solver
def test_units_and_origins_do_not_matter_given_a_scale(solver):
    units, origin = np.array([1e-4, 1e5]), np.array([0.01, -3e6])
    plain = cwb.barycenter(cwb.Samples(POINTS), WEIGHTS, solver)
    mixed = cwb.barycenter(cwb.Samples(POINTS * units + origin, scale=units), WEIGHTS, solver)
    assert mixed.converged.all()
    assert (
        max(map(sliced, (np.asarray(mixed.value.points) - origin) / units, plain.value.points))
        < 1e-4
    )


@every_solver
def test_masses_mean_the_same_as_repeated_points(solver):
    counts = np.random.default_rng(0).multinomial(256, np.full(64, 1 / 64), 3)
    repeated = [np.repeat(*pair, axis=0) for pair in zip(POINTS, counts, strict=True)]
    first, second = (
        cwb.barycenter(y, WEIGHTS, solver)
        for y in (cwb.Samples(POINTS, counts), cwb.Samples(repeated))
    )
    assert first.converged.all() and second.converged.all()
    assert max(map(sliced, first.value.points, second.value.points)) < 3e-3


@every_solver
def test_bounds_hold_and_a_shared_atom_stays(solver):
    means = np.reshape([1, 0.5, 0], (3, 1, 1))
    points = np.maximum(np.random.default_rng(0).normal(means, size=(3, 64, 2)), 0)
    found = cwb.barycenter(cwb.Samples(points, lower=0), [[0.3, 0.4, 0.3], [-1, 0, 2]], solver)
    assert found.converged.all() and found.value.points.min() == 0
    shares = (np.asarray(found.value.points) < 1e-2).mean(axis=1)
    assert (shares[0] > 0.03).all() and (shares[1] > 0.45).all()


def odd_cases():
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(3, 4, 9)) + np.arange(3)[:, None, None]
    return {
        "one point": POINTS[:, :1],
        "one of one point": [POINTS[0], POINTS[1, :1], POINTS[2, :30]],
        "ties": POINTS.round(),
        "a constant column": POINTS * [1, 0] + [0, 0.1],
        "all constant": np.ones_like(POINTS) * np.arange(3)[:, None, None],
        "collinear": POINTS[..., :1] * [1, -2],
        "an outlier": np.where(np.arange(64)[:, None] == 5, 1000, POINTS),
        "fewer points than variables": wide,
    }


@every_solver
@pytest.mark.parametrize("case", odd_cases())
def test_odd_samples_get_an_answer(solver, case):
    y = cwb.Samples(odd_cases()[case])
    found, means = cwb.barycenter(y, WEIGHTS, solver), np.asarray(y.mean())
    assert found.converged.all()
    np.testing.assert_allclose(found.value.mean(), WEIGHTS @ means, atol=1e-4)
    spreads, most = (np.asarray(each.covariance()).diagonal(0, 1, 2) for each in (found.value, y))
    assert (spreads[0] <= 1.001 * most.max(axis=0)).all()
    np.testing.assert_allclose(spreads[1], most[0], rtol=0.02)
    if case == "collinear":
        points = np.asarray(found.value.points[0])
        assert abs(points @ [2, 1]).max() < 0.02
    if not isinstance(solver, cwb.Copula):
        first = np.asarray(y.points[0])
        assert exact(found.value.points[1], first) <= 0.02 * most[0].sum() + 1e-10


@every_solver
def test_derivatives_match_differences(solver):
    points = skewed(size=400)

    def moments(t, stretch):
        y = cwb.Samples(points * jax.numpy.array([stretch, 1]))
        found = cwb.barycenter(y, WEIGHTS[0] + t * np.array([-1, 0, 1]), solver).value
        return jax.numpy.concatenate([found.mean(), found.covariance().ravel()])

    found, moments = jax.jit(jax.jacrev(moments, (0, 1)))(0.0, 1.0), jax.jit(moments)
    wanted = moments(0.1, 1.0) - moments(-0.1, 1.0), moments(0.0, 1.1) - moments(0.0, 0.9)
    for derivative, difference in zip(found, wanted, strict=True):
        np.testing.assert_allclose(derivative[:2], difference[:2] / 0.2, atol=1e-4)
        # The covariance has the approximate derivative that docs/precision.md describes.
        np.testing.assert_allclose(derivative, difference / 0.2, atol=0.04 * abs(derivative).max())


def test_an_atom_on_a_bound_does_not_hang_on_rounding():
    points = np.random.default_rng(0).gamma(2, 400, size=(3, 64, 1))
    points[:2, :32] = 0
    result = cwb.barycenter(cwb.Samples(points, lower=0), [[0.3, 0.7, 0], [0.9, 0.1, 1e-12]])
    np.testing.assert_array_equal((result.value.points == 0).mean(axis=(1, 2)), 0.5)
