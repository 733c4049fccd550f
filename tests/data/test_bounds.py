"""Bounds of the support, given or inferred, travel with the responses and hold predictions."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import cwb
from cwb.montecarlo import structure

INF = np.inf
X = np.arange(8.0)
# Waiting times that fall with x, so that a line through their quantiles passes zero near x = 9.
WAITS = np.random.default_rng(0).exponential(1, (8, 100)) * (9 - X[:, None])
pytestmark = pytest.mark.filterwarnings(
    "ignore::cwb.ExtrapolationWarning", "ignore:The grid is too"
)


def densities(**bounds):
    return cwb.from_samples(WAITS, space="densities", **bounds)


@pytest.mark.parametrize(("sign", "simultaneous"), [(1, False), (-1, False), (1, True)])
def test_no_interval_passes_a_bound_away_from_zero(sign, simultaneous):
    bound = {"lower" if sign > 0 else "upper": sign * 0.7}
    spreads = np.exp(np.random.default_rng(0).normal(0, 2, (24, 1)))
    y = cwb.Quantiles(np.sort(sign * (0.7 + spreads * np.linspace(0, 1, 100))), **bound)
    fit, at = cwb.fit(np.linspace(0, 1, 24), y), np.linspace(-0.5, 1.5, 9)
    band = cwb.bootstrap(fit, at, jax.random.key(0), lambda y: y.values, simultaneous=simultaneous)
    assert (sign * np.array([band.low, band.high])).min() == np.float32(0.7)


@pytest.mark.parametrize("sign", [1, -1])
def test_no_predicted_quantile_passes_an_inferred_zero(sign):
    table = pd.DataFrame({"x": X.repeat(100), "wait": sign * WAITS.ravel()})
    x, y = cwb.from_table(table, "x", "wait")
    assert y.support_of(0) == cwb.from_samples(sign * WAITS).support_of(0)
    assert y.support_of(0) == ((0, INF) if sign > 0 else (-INF, 0))
    fit, key = cwb.fit(x, y), jax.random.key(0)
    beyond = (None, -1e-9) if sign > 0 else (1e-9, None)
    for value in (cwb.predict(fit, 9).value, cwb.predictive(fit, 9).value):
        assert value.probability(beyond) == 0
        assert (sign * value.sample(key, 500)).min() >= 0
    band = cwb.bootstrap(fit, 9, key, lambda y: y.values, resamples=99)
    assert (sign * np.array([band.low, band.high])).min() >= 0


def test_an_atom_at_the_bound_is_not_mass_cut_off():
    # The first response has the smallest atom, so it alone does not show the others'.
    rain = np.maximum(WAITS - np.quantile(WAITS, 0.3 + X / 20, axis=1).diagonal()[:, None], 0)
    fit = cwb.fit(X, cwb.from_samples(rain))
    for result in (cwb.predict(fit, 3), cwb.predictive(fit, 3)):
        assert result.edge < 0.01 and result.value.probability((0, 0)) > 0.25


def test_an_infinite_bound_leaves_quantiles_open():
    fit = cwb.fit(X, cwb.from_samples(WAITS, lower=-INF))
    assert fit.y.lower is None
    assert cwb.predict(fit, 12).value.probability((None, 0)) > 0.5


@pytest.mark.parametrize("space", ["quantiles", "densities", "samples"])
def test_bounds_survive_conversions_and_files(space, tmp_path):
    y = cwb.from_samples(WAITS, space=space, upper=60)
    cwb.save(cwb.fit(X, y), tmp_path / "fit.npz")
    on_grid = y.to_densities(cwb.Grid([(0, 60)], 31))
    same = cwb.load(tmp_path / "fit.npz").y, y.marginal(0), y.to_quantiles(9), on_grid
    assert {each.support_of(0) for each in (y, cwb.stack(y), *same)} == {(0, 60)}
    assert y.to_densities(cwb.Grid([(0, 50)], 31)).support_of(0) == (0, INF)


def test_a_marginal_keeps_the_bounds_of_its_own_axis():
    grid = cwb.Grid([(0, 1), (2, 3)], 4, bounded=[(True, False), (False, True)])
    swapped = cwb.Densities(np.ones((4, 4)), grid).marginal((1, 0))
    assert [swapped.support_of(axis) for axis in (0, 1)] == [(-INF, 3), (0, INF)]


@pytest.mark.parametrize("bounded", [[(0, None)], [True] * 3, "low"])
def test_bounded_must_be_pairs_of_booleans(bounded):
    with pytest.raises(ValueError, match="pair of booleans"):
        cwb.Grid([(0, 1)], 4, bounded=bounded)


def test_items_that_differ_only_in_a_bound_share_a_batch():
    y = densities()
    plain = cwb.Densities(y.mass[1], cwb.Grid(y.grid.bounds, y.grid.shape))
    assert cwb.stack([plain, y[0]]).grid == y.grid != plain.grid
    distances = (cwb.squared_distance(y[0], other).value for other in (y[1], plain))
    np.testing.assert_allclose(*distances, rtol=1e-5)

    crowding, clear = cwb.from_samples(WAITS[:1], levels=9), cwb.from_samples([-X], levels=9)
    middle = cwb.geodesic(crowding[0], clear[0], 0.5).value
    np.testing.assert_allclose(middle.values, (crowding.values + clear.values)[0] / 2, atol=1e-6)


def test_a_wider_grid_stops_at_bounds_and_records_them():
    fit = cwb.fit(X, densities())
    wider = cwb.wider_grid(fit, [-9, 20])
    assert wider.bounds[0][0] == 0 and wider.bounds[0][1] > fit.y.grid.bounds[0][1]
    assert wider.bounded == ((True, False),)
    assert cwb.wider_grid(cwb.fit(X, densities(upper=60)), [-9, 20]) is None

    capped = cwb.wider_grid(fit, -9, upper=fit.y.grid.bounds[0][1] + 3.21)
    assert capped.bounds[0] == (0, fit.y.grid.bounds[0][1] + 3.21)
    assert capped.bounded == ((True, True),)


def test_an_end_that_cuts_the_responses_off_stays_unless_it_is_freed():
    fit = cwb.fit(X, cwb.from_samples(WAITS, grid=cwb.Grid([(0, 60)], 121)))
    assert cwb.wider_grid(fit, [-9, 20]).bounds[0][0] == 0
    assert cwb.wider_grid(fit, [-9, 20], lower=-INF).bounds[0][0] < -20


def test_a_study_describes_the_bounds_and_opens_without_them():
    y = densities()
    described = json.loads(json.dumps(structure.describe(y)))
    assert structure.rebuild(described, iter(jax.tree.leaves(y))).grid == y.grid
    del described["settings"]["grid"]["bounded"]
    assert structure.rebuild(described, iter(jax.tree.leaves(y))).support_of(0) == (-INF, INF)


@pytest.mark.filterwarnings("ignore::cwb.ConvergenceWarning")
@pytest.mark.parametrize(
    "solver",
    [
        cwb.Linear(),
        cwb.Sharp(),
        cwb.Sinkhorn(),
    ],
    ids=repr,
)
def test_densities_stay_within_their_bounds_on_any_grid(solver):
    y = cwb.from_samples(WAITS, grid=cwb.Grid([(0, 60)], 61, bounded=(True, False)))
    fit = cwb.fit(X, y, solver=solver)
    mass = cwb.predict(fit, 8, grid=cwb.Grid([(-10, 70)], 81)).value.mass
    assert mass[:10].sum() == 0 and mass[10:].sum() == pytest.approx(1)
    assert cwb.predict(fit, 8, grid=cwb.Grid([(0, 80)], 81)).value.support_of(0) == (0, INF)


@pytest.mark.parametrize(("at", "advice"), [(12, "is a bound of the support"), (-30, "wider grid")])
def test_a_wider_grid_is_advised_only_at_an_open_end(at, advice):
    y = cwb.from_samples(WAITS, grid=cwb.Grid([(0, 60)], 61, bounded=(True, False)))
    with pytest.warns(cwb.ExtrapolationWarning) as caught:
        cwb.predict(cwb.fit(X, y, solver=cwb.Linear()), at)
    assert any(advice in str(each.message) for each in caught)


@pytest.mark.parametrize("space", ["quantiles", "samples"])
def test_a_zero_that_only_one_call_inferred_is_dropped(space):
    crowding, clear = (cwb.from_samples(each, space=space)[0] for each in (WAITS, WAITS + 99))
    assert (crowding.support_of(0), clear.support_of(0)) == ((0, INF), (-INF, INF))
    assert cwb.stack([crowding, clear]).support_of(0) == (-INF, INF)
    middle = cwb.geodesic(crowding, clear, 0.5).value
    np.testing.assert_allclose(middle.mean(), WAITS[0].mean() + 49.5, rtol=1e-5)
