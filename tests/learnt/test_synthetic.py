"""Synthetic controls: their weights, the placebo test, and the panels that they take."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cwb
from cwb.data.notes import DataWarning

WEIGHTS = np.array([0.7, 0.6, -0.3, 0, 0])
LEVELS = np.linspace(-1, 1, 8)


def panel(units=6, times=4):
    return dict(zip(["unit", "year"], np.divmod(np.arange(units * times), times), strict=True))


def shifted(effect=0.0, units=12, seed=0):
    """Unit 0 is the mean of units 1 and 2, until its last two of eight years."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(units, 8, 1)) + rng.uniform(2, 4, (units, 8, 1)) * LEVELS
    values[0] = values[1:3].mean(axis=0) + effect * (np.arange(8) >= 6)[:, None]
    return pd.DataFrame(panel(units, 8)), cwb.Quantiles(values.reshape(-1, 8))


@pytest.mark.parametrize("signed", [False, True])
def test_the_weights_are_those_of_discos(shared, signed):
    groups = pd.read_csv(shared / "data" / "dube_income.csv.gz").groupby(["state", "year"]).income
    y = cwb.Quantiles([np.quantile(each, (np.arange(10_000) + 0.5) / 10_000) for _, each in groups])
    x = pd.DataFrame(list(groups.groups), columns=["state", "year"])
    found = cwb.synthetic_control(x, y, 2, 2003, signed=signed, per_period=True)
    wanted = pd.read_csv(shared / "reference" / "discos" / "weights.csv", index_col=[0, 1])
    assert_allclose(found.weights, wanted.loc[signed].weight[found.donors], atol=0.02)


@pytest.mark.parametrize(
    ("space", "d"),
    [("gaussians", 2), ("gaussians", 5), ("samples", 2), ("samples", 5), ("grid", 2)],
)
def test_a_signed_barycenter_of_the_donors_is_recovered(space, d):
    rng = np.random.default_rng(d)
    means, maps = rng.normal(size=(5, 4, d)), rng.normal(0, 0.08, (5, 4, d, d))
    maps = 1.4 * np.eye(d) + maps + maps.mT
    # Each is a symmetric map of one distribution, which their mean map only enlarges.
    maps += 1.4 * np.eye(d) - np.tensordot(WEIGHTS, maps, 1)
    means, maps = (np.vstack([np.tensordot(WEIGHTS, each, 1), *each]) for each in (means, maps))
    y = cwb.Gaussians(means, maps @ maps)
    if space == "samples":
        base = rng.gamma(3, 0.6, (100, d))
        y = cwb.Samples(rng.permutation(means[:, None] + (base - base.mean(0)) @ maps, axis=1))
    y = y.to_densities(cwb.Grid([(-10, 10)] * 2, 41)) if space == "grid" else y
    found = cwb.synthetic_control(panel(), y, 0, 3, signed=True)
    assert_allclose(found.weights, WEIGHTS, atol=0.01)
    assert found.converged and found.distances.max() < 0.05
    assert_allclose(found.counterfactual.value.covariance(), y[:4].covariance(), atol=0.03)


def test_an_effect_is_found_by_period_and_by_the_placebos():
    found = cwb.synthetic_control(*shifted(2.0), 0, 6)
    assert_allclose(found.weights, [0.5, 0.5] + [0] * 9, atol=1e-4)
    assert_allclose(found.distances, [0] * 6 + [2, 2], atol=1e-3)
    effects = found.effect(lambda y: {"mean": y.mean()[0], "variance": y.covariance()[0, 0]})
    assert_allclose([effects["mean"], effects["variance"]], [found.distances, [0] * 8], atol=1e-3)
    assert found.pvalue == pytest.approx(1 / 12)
    assert found.times.tolist() == list(range(8)) and found.donors.tolist() == list(range(1, 12))
    assert "0.0833" in str(found.summary()) and "5 (earlier)" in found.summary()._repr_html_()
    left, right = cwb.plot.synthetic_control(found).axes
    assert_allclose(
        left.lines[0].get_ydata() - left.lines[1].get_ydata(), found.distances, atol=1e-3
    )
    assert len(right.lines) == 12 + 1
    plt.close("all")


def test_identical_units_have_even_weights_and_no_effect():
    y = cwb.Quantiles(panel()["year"][:, None] + LEVELS)
    found = cwb.synthetic_control(panel(), y, 3, 2)
    assert_allclose(found.weights, 0.2, atol=1e-6)
    assert found.pvalue == 1


def test_it_is_the_same_under_jit_and_vmap_and_has_no_derivative():
    (x, y), (_, other) = shifted(1.0), shifted(seed=1)
    traced = jax.jit(jax.vmap(lambda y: cwb.synthetic_control(x, y, 5, 6)))(cwb.stack([y, other]))
    for k, each in enumerate((y, other)):
        found = cwb.synthetic_control(x, each, 5, 6)
        assert_allclose(traced.weights[k], found.weights, atol=1e-5)
        assert traced.pvalue[k] == found.pvalue
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda y: cwb.synthetic_control(x, y, 5, 6).weights[0])(y)


def test_labels_dates_and_the_order_of_rows_and_columns_change_nothing():
    x, y = shifted(1.0)
    order, wanted = np.random.default_rng(0).permutation(len(y)), cwb.synthetic_control(x, y, 4, 6)
    dated = {
        "when": pd.to_datetime(2000 + x.year, format="%Y"),
        "town": x.unit.map("t{:02}".format),
    }
    found = cwb.synthetic_control(pd.DataFrame(dated).iloc[order], y[order], "t04", "2005-07-01")
    assert_allclose(found.weights, wanted.weights, atol=1e-6)
    assert found.donors[0] == "t00" and found.times[0] == 2000
    assert_allclose(cwb.synthetic_control(x.to_numpy(), y, 4, 6).weights, wanted.weights, atol=1e-6)


def test_an_unbalanced_panel_keeps_the_donors_that_have_the_treated_units_periods():
    x, y = shifted(2.0)
    kept = ~(((x.unit == 7) & (x.year == 3)) | (x.unit.isin([0, 5]) & (x.year == 0)))
    with pytest.warns(DataWarning, match="Left out 1 donor.*'7'"):
        found = cwb.synthetic_control(x[kept], y[kept], 0, 6)
    assert 7 not in found.donors and 5 in found.donors and found.times[0] == 1
    assert found.distances[-1] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    ("rows", "columns", "treated", "start", "problem"),
    [
        (slice(None), ["unit", "year"], 99, 6, "none of the units"),
        (slice(None), ["unit", "year"], [1, 2], 6, "one unit's label"),
        (slice(None), ["unit", "year"], 0, 0, "runs from 0 to 7"),
        (slice(None), ["unit", "year"], 0, 8, "runs from 0 to 7"),
        (slice(None), ["year"], 0, 6, "a unit and a time"),
        (slice(20), ["unit", "year"], 0, 6, "1 of 2 do"),
        ([0, *range(96)], ["unit", "year"], 0, 6, "unit 0 has two responses at year 0"),
    ],
)
def test_refusals(rows, columns, treated, start, problem):
    x, y = shifted()
    with pytest.raises(ValueError, match=problem):
        cwb.synthetic_control(x[columns].iloc[rows], y[rows], treated, start)


def test_a_unit_that_could_be_the_time_is_refused():
    x, y = shifted()
    with pytest.raises(ValueError, match="cannot tell the unit and the time"):
        cwb.synthetic_control({"anno": x.year, "stato": x.unit}, y, 3, 6)
    assert len(cwb.synthetic_control({"anno": x.year, "stato": x.unit}, y, 9.0, 6).donors) == 11
