"""The facts that formats 4 to 7 record, and the guesses at them in the formats before."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import cwb

FITS = Path(__file__).parent / "fits"
INF = np.inf


def panel(**options):
    """Four clinics over three months, with waits whose mean is 1 + month + 2 in the second arm."""
    rows = [
        (f"2020-0{month}-1{k}", clinic, "ab"[clinic % 2], (1 + month + 2 * (clinic % 2)) * k / 2)
        for clinic in range(4)
        for month in (1, 2, 3)
        for k in [*range(5), *[2] * clinic]
    ]
    table = pd.DataFrame(rows, columns=["date", "clinic", "arm", "wait"])
    options = {"group": "clinic", "period": "month", **options}
    x, y = cwb.from_table(table, ["date", "arm"], "wait", **options)
    return cwb.fit(x, y, cwb.Global(formula="C(month) + arm"))


# The files v4_*.npz were saved from these recipes. They stand for users' files: never rewrite them.
FORMAT_4 = {
    "quantiles": lambda: panel(levels=4, upper=20),
    "densities": lambda: panel(grid=cwb.Grid([(0, 16)], 17, bounded=(True, False))),
    "samples": lambda: panel(space="samples"),
    "gaussians": lambda: panel(space="gaussians"),
}


def clinics(model, **options):
    """Six clinics over five years, whose mean waits are the clinic's number plus the year's."""
    clinic, year = np.divmod(np.arange(30), 5)
    means = clinic + year + 0.1 * np.sin(np.arange(30) / 2)
    y = cwb.Quantiles(means[:, None] + [-1, 1])
    return cwb.fit({"clinic": [f"c{k}" for k in clinic], "year": 2020 + year}, y, model, **options)


# The same holds for the files v5_*.npz.
FORMAT_5 = {
    "autoregressive": lambda: clinics(cwb.Autoregressive()),
    "clustered": lambda: clinics(cwb.Global()),
    "independent": lambda: clinics(cwb.Global(), cluster=False),
}
# And for v6_*.npz.
FORMAT_6 = {
    "two_part": lambda: cwb.fit(
        [0, 1], cwb.Quantiles([[0, 0, 0, 4], [0, 2, 2, 2]], lower=0), solver=cwb.TwoPart()
    ),
    "samples_linear": lambda: cwb.fit([0, 1], cwb.Samples([[[0, 0], [2, 2]], [[4, 4], [0, 0]]])),
}
# And for v7_*.npz, each with a query and the mean there.
STEPS = np.repeat([0.0, 4.0], 8)[:, None] + [-1, 1]
FORMAT_7 = {
    "forest": (lambda: cwb.fit(range(16), cwb.Quantiles(STEPS), cwb.Forest(30)), 14, 4),
    # The slope is 2 for a standard deviation, less the penalty.
    "lasso": (lambda: cwb.fit(STEPS[:, 1], cwb.Quantiles(STEPS), cwb.Lasso(0.5)), 5, 3.5),
    "distributions": (
        lambda: cwb.fit(cwb.Samples(STEPS[..., None] * [1, 2]), cwb.Quantiles(STEPS)),
        cwb.Samples(np.array([[5, 10], [7, 14]])),
        6,
    ),
}
SUPPORT = {"quantiles": (0, 20), "gaussians": (-INF, INF)}
pytestmark = pytest.mark.filterwarnings("ignore::cwb.data.notes.DataWarning")


@pytest.mark.parametrize("space", FORMAT_4)
def test_format_4_holds_the_schema_sizes_units_and_bounds(space):
    fit = cwb.load(FITS / f"v4_{space}.npz")
    date, arm = fit.schema.predictors
    assert (date.kind, date.period, arm.levels) == ("date", "month", ("a", "b"))
    assert fit.y.units.tolist() == np.repeat(range(4), 3).tolist()
    assert fit.y.sizes.tolist() == np.repeat([5, 6, 7, 8], 3).tolist()
    assert fit.y.support_of(0) == SUPPORT.get(space, (0, INF))
    assert jax.tree.structure(fit.y) == jax.tree.structure(FORMAT_4[space]().y)
    weights = fit.design.weights(fit.design.parse({"date": "2021-02-27", "arm": "b"}))
    assert weights @ fit.y.host_moments()[0][:, 0] == pytest.approx(5, rel=1e-3)


@pytest.mark.parametrize("name", FORMAT_5)
def test_format_5_holds_the_unit_and_the_coefficient(name):
    fit, made = cwb.load(FITS / f"v5_{name}.npz"), FORMAT_5[name]()
    assert fit.schema.unit == ("" if name == "independent" else "clinic")
    found = cwb.bootstrap(fit, {"clinic": "c3", "year": 2025}, jax.random.key(0), serial=False)
    assert found.estimate[0] == pytest.approx(8, abs=0.3)
    assert found.clusters == (0 if name == "independent" else 6)
    assert fit.model.describe(None) == made.model.describe(None)


@pytest.mark.parametrize("name", FORMAT_6)
def test_format_6_holds_the_solver(name):
    fit = cwb.load(FITS / f"v6_{name}.npz")
    assert fit.solver == FORMAT_6[name]().solver
    np.testing.assert_allclose(cwb.predict(fit, 0.5).value.mean(), 1.5, rtol=1e-6)


@pytest.mark.parametrize("name", FORMAT_7)
def test_format_7_holds_what_was_learnt(name):
    make, at, mean = FORMAT_7[name]
    for fit in (cwb.load(FITS / f"v7_{name}.npz"), make()):
        assert cwb.predict(fit, at).value.mean()[0] == pytest.approx(mean, abs=1e-4)


def test_a_fit_that_was_saved_with_the_earlier_default_keeps_it():
    assert cwb.load(FITS / "v4_samples.npz").solver == cwb.Sliced()


@pytest.mark.parametrize("path", sorted(FITS.glob("*.npz")), ids=lambda path: path.stem)
def test_every_stored_fit_is_whole_when_saved_again(path, tmp_path):
    fit = cwb.load(path)
    cwb.save(fit, tmp_path / "fit.npz")
    with np.load(path) as old, np.load(tmp_path / "fit.npz") as new:
        assert new["format_version"] == 7
        for name in set(old) - {
            "format_version",
            "fields",
            "predictor_names",
            "grid_mask",
            "units",
        }:
            if old[name].dtype.kind == "f":
                np.testing.assert_allclose(new[name], old[name], rtol=1e-6, err_msg=name)
            else:
                np.testing.assert_array_equal(new[name], old[name], err_msg=name)
        if len(old.get("units", ())):
            np.testing.assert_array_equal(new["units"], old["units"])
    again = cwb.load(tmp_path / "fit.npz")
    assert (again.schema, again.y.own_grid()) == (fit.schema, fit.y.own_grid())


@pytest.mark.parametrize(
    ("name", "period", "at", "mean"),
    [
        # Monthly means within 0.04 of 10 sin(2π (month - 1) / 12) + 2 (year - 2019), under the
        # formulas "year + C(month)" and "C(month)".
        ("by_month", "month", "2021-04-15", 14),
        ("unnamed", "month", "2021-04-15", 11),
        # The days since 25 February 2020.
        ("by_day", None, "2020-03-06", 10),
    ],
)
def test_the_dates_of_format_3_are_recognised(name, period, at, mean):
    fit = cwb.load(FITS / f"v3_dates_{name}.npz")
    (date,) = fit.schema.predictors
    assert (date.kind, date.period, fit.schema.is_named) == ("date", period, name != "unnamed")
    assert cwb.predict(fit, at).value.mean()[0] == pytest.approx(mean, abs=0.01)


def test_whole_years_of_an_old_fit_stay_numbers():
    assert cwb.load(FITS / "v1_quantiles.npz").schema.predictors[0].kind == "number"


@pytest.mark.parametrize(("name", "support"), [("lower", (2.5, INF)), ("both_bounds", (2.5, 16))])
def test_the_bounds_that_the_command_saved_in_format_3_are_recognised(name, support):
    fit = cwb.load(FITS / f"v3_command_{name}.npz")
    assert (fit.y.support_of(0), fit.y.grid.mask) == (support, None)
    low, high = (cwb.wider_grid(fit, [-12, 12]) or fit.y.grid).bounds[0]
    assert low == 2.5 and (high == 16 if name == "both_bounds" else high > 23)
