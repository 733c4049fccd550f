"""Saved fits: round trips, files from earlier releases, and files that cannot be trusted."""

import os
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import cwb
from cwb import limits

FITS = Path(__file__).parent / "fits"
YEARS = pd.Series(np.arange(2000.0, 2008), name="année")
T = (YEARS.to_numpy() - 2000) / 7
NAMES = ("höhe", "=b")


def quantiles(means=T):
    levels = np.linspace(0.1, 0.9, 9)
    values = means[:, None] + stats.norm.ppf(levels)
    return cwb.Quantiles(values, levels, lower=-5, names="höhe")


def gaussians(means=T):
    covariances = np.broadcast_to(np.diag([1.0, 100.0]), (8, 2, 2))
    return cwb.Gaussians(np.stack([means, -10 * means], axis=1), covariances, names=NAMES)


def densities(masked=False):
    mask = np.add.outer(np.arange(20), np.arange(18)) > 2 if masked else None
    grid = cwb.Grid([(-4.25, 5.25), (-47.5, 37.5)], (20, 18), mask=mask, scale=(1, 10))
    first = stats.norm.pdf(grid.axes[0], T[:, None], 1)
    second = stats.norm.pdf(grid.axes[1], -10 * T[:, None], 10)
    return cwb.Densities(first[:, :, None] * second[:, None], grid, names=NAMES)


def samples(uneven=False):
    rows = np.arange(12.0)
    points = np.stack([rows / 6, 10 * np.cos(rows**2)], axis=1) + np.outer(T, [1, -10])[:, None]
    if uneven:
        points = [np.tile(each, (1 + k % 2, 1)) for k, each in enumerate(points)]
    return cwb.Samples(points, scale=(1, 10), lower=(0, None), upper=(9.1, None), names=NAMES)


def two_predictors():
    return pd.DataFrame({"année": YEARS, "dose": [0, 3, 1, 2, 3, 0, 2, 1]})


WAVE = np.sin(4 * T) + [0.1, -0.1] * 4
# The files in fits/ were saved from these recipes. They stand for users' files: never rewrite them.
KINDS = {
    "quantiles": lambda: cwb.fit(YEARS, quantiles()),
    "quantiles_cross_validated": lambda: cwb.fit(YEARS, quantiles(WAVE), cwb.Local()),
    "quantiles_cross_validated_two_predictors": lambda: cwb.fit(
        two_predictors(), quantiles(WAVE), cwb.Local(folds=4)
    ),
    "gaussians_local": lambda: cwb.fit(two_predictors(), gaussians(), cwb.Local([9, 5], "epan")),
    "gaussians_unnamed_float64": lambda: cwb.fit(
        YEARS.to_numpy(), cwb.Gaussians(T[:, None], np.ones((8, 1, 1)))
    ),
    "densities_sharp": lambda: cwb.fit(YEARS, densities(), solver=cwb.Sharp(0.5)),
    "densities_sinkhorn_masked": lambda: cwb.fit(
        YEARS, densities(masked=True), cwb.Local(3.0), cwb.Sinkhorn(0.5, 1e-4, 900)
    ),
    "densities_linear": lambda: cwb.fit(YEARS, densities(), solver=cwb.Linear(0.5)),
}
AGES = np.array([20.0, 23, 29, 34, 41, 45, 52, 58, 60, 67, 71, 80, 26, 38, 49, 75])
IS_MALE = np.arange(16) % 2.0
SIZES = 10.0 + 7 * (np.arange(16) % 5)
# The fourth response is left out, though it still places the knots.
WEIGHTS = np.where(np.arange(16) == 3, 0, np.sqrt(SIZES))
CURVE = np.sin(AGES / 15) * (1 + IS_MALE) + 0.2 * np.cos(np.arange(16) ** 2)
FORMAT_3 = {
    "quantiles_formula": lambda: cwb.fit(
        pd.DataFrame({"âge": AGES, "sex=f": 1 - IS_MALE, "sex=m": IS_MALE}),
        quantiles(CURVE),
        cwb.Global(formula="spline(âge, 3) * sex"),
        weights=WEIGHTS,
        sizes=SIZES,
    ),
    "gaussians_local_weighted": lambda: cwb.fit(
        YEARS, gaussians(WAVE), cwb.Local(2.0), weights=WEIGHTS[:8]
    ),
    "densities_formula": lambda: cwb.fit(
        YEARS, densities(), cwb.Global(formula="poly(année, 2)"), cwb.Sharp(0.5), sizes=SIZES[:8]
    ),
    "samples_sliced": lambda: cwb.fit(YEARS, samples(), solver=cwb.Sliced(directions=40, sweeps=9)),
    "samples_copula": lambda: cwb.fit(YEARS, samples(uneven=True), cwb.Local(3.0), cwb.Copula()),
    "samples_particles": lambda: cwb.fit(
        YEARS, samples(), solver=cwb.Particles(0.25, 1e-4, 90, keep_covariance=True)
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore::cwb.crossvalidation.BandwidthWarning")


def rewritten(source, target, **changes):
    with np.load(source) as archive:
        fields = dict(archive) | changes
    np.savez(target, **{name: value for name, value in fields.items() if value is not None})
    return target


@pytest.mark.parametrize("kind", KINDS | FORMAT_3)
def test_every_kind_of_fit_comes_back_exactly(kind, tmp_path):
    with jax.enable_x64(kind.endswith("float64")):
        fit = (KINDS | FORMAT_3)[kind]()
        cwb.save(fit, tmp_path / "fit")
        back = cwb.load(tmp_path / "fit")
    assert jax.tree.structure(back) == jax.tree.structure(fit)
    for found, expected in zip(jax.tree.leaves(back), jax.tree.leaves(fit), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    assert os.listdir(tmp_path) == ["fit"]


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_format_1_still_open(kind):
    fit = cwb.load(FITS / f"v1_{kind}.npz")
    np.testing.assert_array_equal(fit.x.reshape(8, -1)[:, 0], YEARS)
    assert (fit.predictor_names is None) == (fit.y.names is None) == ("unnamed" in kind)
    assert isinstance(fit.model, cwb.Local) == any(w in kind for w in ("local", "cross", "mask"))
    if "cross_validated" in kind:
        best = np.argmin(fit.search.errors, axis=-1)[..., None]
        chosen = np.take_along_axis(np.asarray(fit.search.bandwidths), best, axis=-1)
        np.testing.assert_allclose(np.ravel(fit.model.bandwidth), chosen.ravel(), rtol=1e-6)
        assert fit.search.folds == (4 if "two" in kind else 8)
        return
    if "densities" in kind:
        assert type(fit.solver).__name__.lower() == kind.split("_")[1]
        assert (fit.solver.blur, fit.y.grid) == (0.5, densities("masked" in kind).grid)
    if kind == "densities_sharp":
        np.testing.assert_allclose(fit.y.mass, densities().mass, rtol=1e-5)
        return  # The command line's tests predict from this one.
    out = cwb.predict(fit, [2003.5, 1.5] if fit.x.ndim == 2 else 2003.5)
    assert out.converged
    found = np.asarray(out.value.mean())
    np.testing.assert_allclose(found, [0.5, -5][: len(found)], rtol=0.01)


def test_a_formula_of_format_3_predicts_as_weighted_least_squares():
    fit = cwb.load(FITS / "v3_quantiles_formula.npz")
    np.testing.assert_array_equal([fit.sizes, fit.weights], [SIZES, WEIGHTS])
    # The file holds no knots, so this is what keeps the rule that places them.
    spline = CubicSpline(np.quantile(AGES, [0, 1 / 3, 2 / 3, 1]), np.eye(4), bc_type="natural")
    ages = np.array([21.0, 36, 55, 79])
    for sex, own in (("f", IS_MALE == 0), ("m", IS_MALE == 1)):
        roots = np.sqrt(WEIGHTS[own])
        heights = np.linalg.lstsq(roots[:, None] * spline(AGES[own]), roots * CURVE[own])[0]
        found = cwb.predict(fit, {"âge": ages, "sex": sex}).value.values
        np.testing.assert_allclose(found, quantiles(spline(ages) @ heights).values, atol=1e-5)


def test_a_local_fit_of_format_3_keeps_its_weights():
    fit = cwb.load(FITS / "v3_gaussians_local_weighted.npz")
    offsets = YEARS.to_numpy() - 2003.5
    roots = np.sqrt(WEIGHTS[:8] * stats.norm.pdf(offsets / 2))
    height = np.polyfit(offsets, WAVE, 1, w=roots)[1]
    found = cwb.predict(fit, 2003.5).value.mean()
    np.testing.assert_allclose(found, [height, -10 * height], rtol=1e-5)
    assert fit.sizes is None


def test_a_grid_of_format_3_keeps_its_formula_and_is_widened_along_it():
    fit = cwb.load(FITS / "v3_densities_formula.npz")
    np.testing.assert_allclose(fit.y.mass, densities().mass, rtol=1e-5)
    assert (fit.model.formula, fit.weights) == ("poly(année, 2)", None)
    np.testing.assert_array_equal(fit.sizes, SIZES[:8])
    # A logarithm carries the means less far than a line does.
    line, bent = (cwb.fit(T + 0.1, fit.y, cwb.Global(formula=f)) for f in ("x", "log(x)"))
    for model, mean in ((line, 19.9), (bent, np.polyval(np.polyfit(np.log(T + 0.1), T, 1), 3))):
        assert 3 < cwb.wider_grid(model, 20).bounds[0][1] - mean < 8


@pytest.mark.parametrize("name", ["sliced", "copula", "particles"])
def test_samples_of_format_3_still_open(name):
    fit, fresh = cwb.load(FITS / f"v3_samples_{name}.npz"), FORMAT_3[f"samples_{name}"]()
    assert jax.tree.structure(fit) == jax.tree.structure(fresh)
    np.testing.assert_allclose(fit.y.points, fresh.y.points, atol=1e-6)
    np.testing.assert_allclose(fit.y.mass, fresh.y.mass, atol=1e-7)
    found, wanted = cwb.predict(fit, 2003.5), samples().points[0] + np.array([0.5, -5])
    assert found.converged
    np.testing.assert_allclose(found.value.mean(), wanted.mean(axis=0), rtol=1e-4)
    np.testing.assert_allclose(found.value.points.std(axis=0), wanted.std(axis=0), rtol=0.01)


@pytest.mark.parametrize("kind", ["quantiles_formula", "gaussians_local_weighted"])
def test_format_3_keeps_the_tests_and_the_summary(kind, tmp_path):
    # The stored file holds a response of no weight, which `fit` drops and `load` must keep.
    fresh, stored = FORMAT_3[kind](), cwb.load(FITS / f"v3_{kind}.npz")
    assert len(stored.y) == len(fresh.y) + 1
    for fit in (fresh, stored):
        cwb.save(fit, tmp_path / "fit")
        assert repr(cwb.load(tmp_path / "fit").summary()) == repr(fit.summary())
        assert fit.summary().test.converged


@pytest.mark.filterwarnings("ignore:A JAX array is being set as static")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(({name: None}, f"no field '{name}'") for name in ("sizes", "weights", "model_formula")),
        ({"fields": None}, "no field 'fields'"),
        ({"fields": 3}, "list of fields"),
        ({"model_formula": "__import__('os').mkdir('ran')"}, "formula"),
        ({"model_formula": "(" * 3000}, "formula"),
        ({"model_formula": "spline(âge, 1e9)"}, "spline"),
        ({"model_formula": "dose"}, "'dose', which is not a predictor"),
        ({"model_formula": ["âge", "sex"]}, "formula"),
        ({"model_formula": 2}, "formula"),
        ({"weights": -WEIGHTS}, "weights is not a finite number that is 0 or more"),
        ({"weights": 0 * WEIGHTS}, "weights are all zero"),
        ({"weights": WEIGHTS[:3]}, "each of 16 responses"),
        ({"sizes": np.nan * SIZES}, "sizes is not a finite number"),
        ({"sizes": ["many"] * 16}, "sizes"),
    ],
)
def test_a_wrong_field_of_format_3_is_named(changes, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        cwb.load(rewritten(FITS / "v3_quantiles_formula.npz", "fit.npz", **changes))
    assert os.listdir() == ["fit.npz"]


def test_a_fit_made_under_jit_keeps_its_origin(tmp_path):
    fit = jax.jit(lambda fit: fit)(cwb.fit(1.7e9 + np.arange(8.0), quantiles()))
    cwb.save(fit, tmp_path / "fit.npz")
    assert cwb.load(tmp_path / "fit.npz").x.tolist() == (1.7e9 + np.arange(8.0)).tolist()


def test_what_cannot_be_loaded_again_is_not_saved(tmp_path):
    from ott.geometry import grid

    y, path = densities(), tmp_path / "fit.npz"
    geometry = grid.Grid(x=[jnp.asarray(axis) for axis in y.grid.axes], epsilon=1.0)
    with pytest.raises(ValueError, match="own ott geometry"):
        cwb.save(cwb.fit(YEARS, y, solver=cwb.Sinkhorn(geometry=geometry)), path)
    fit = cwb.fit(YEARS, quantiles())
    with pytest.raises(ValueError, match="single fit"):
        cwb.save(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit), path)
    with pytest.raises(ValueError, match="NaN"):
        cwb.save(jax.tree.map(lambda leaf: leaf * np.nan, fit), path)
    outside = jax.jit(lambda x: cwb.fit(x, fit.y, cwb.Global(formula="log(x)")))(T)
    with pytest.raises(ValueError, match="positive number"):
        cwb.save(outside, path)
    with pytest.raises(TypeError, match="takes the Fit"):
        cwb.save(y, path)
    with pytest.raises(OSError, match="no folder"):
        cwb.save(fit, tmp_path / "absent" / "fit.npz")
    with pytest.raises(OSError, match="not a plain file"):
        cwb.save(fit, tmp_path)
    assert not os.listdir(tmp_path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.npz").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"fit\.npz: No space left"):
        cwb.save(cwb.fit(YEARS, quantiles()), tmp_path / "fit.npz")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("fit.npz", b"old")]


def test_no_cut_or_flipped_byte_gives_a_different_fit(tmp_path):
    source, path = FITS / "v1_quantiles.npz", tmp_path / "fit.npz"
    content, expected = source.read_bytes(), cwb.load(source)
    for position in range(0, len(content), 7):
        path.write_bytes(content[:position])
        with pytest.raises(ValueError, match="damaged or incomplete"):
            cwb.load(path)
        flipped = bytes([content[position] ^ 0x55])
        path.write_bytes(content[:position] + flipped + content[position + 1 :])
        try:
            found = cwb.load(path)
        except ValueError as error:
            assert "damaged" in str(error) or "not a saved fit" in str(error)
        else:
            assert jax.tree.structure(found) == jax.tree.structure(expected)
            assert jax.tree.all(jax.tree.map(np.array_equal, found, expected))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 8, "x": None}, "version 8.*newer release"),
        ({"format_version": 2}, "damaged.*gaussian_scale"),
        ({"format_version": "one"}, "damaged.*format version"),
        ({"format": None}, "not a saved fit"),
        ({"grid_mask": None}, "damaged.*grid_mask"),
        ({"mass": -np.ones((8, 20, 18))}, "damaged.*negative mass"),
        ({"x": np.arange(3)}, "damaged.*3 rows"),
        ({"solver": "other"}, "damaged.*solver is 'other'"),
        ({"predictor_names": ["a", "b"]}, "damaged.*predictor_names"),
        ({"x": np.array([{}], object)}, "damaged.*allow_pickle"),
    ],
)
def test_a_wrong_field_is_named(changes, message, tmp_path):
    path = rewritten(FITS / "v1_densities_sharp.npz", tmp_path / "fit.npz", **changes)
    with pytest.raises(ValueError, match=message):
        cwb.load(path)


def test_other_files_are_refused(tmp_path, monkeypatch):
    (tmp_path / "fit.npz").write_bytes(pickle.dumps([1, 2]))
    with pytest.raises(ValueError, match="not a saved fit"):
        cwb.load(tmp_path / "fit.npz")
    monkeypatch.setattr(limits, "MAX_MEMORY_BYTES", 100)
    with pytest.raises(ValueError, match="over the limit"):
        cwb.load(FITS / "v1_quantiles.npz")


def test_a_scale_is_saved_and_format_2_still_opens(tmp_path):
    y = gaussians()
    scaled = cwb.Gaussians(y.means, y.covariances, scale=(1, 10), names=NAMES)
    for responses in (y, scaled):
        cwb.save(cwb.fit(YEARS, responses), tmp_path / "fit.npz")
        assert cwb.load(tmp_path / "fit.npz").y.scale == responses.scale
    fit = cwb.load(FITS / "v2_gaussians_scaled.npz")
    assert (fit.y.scale, fit.y.names) == ((1, 10), NAMES)
    np.testing.assert_allclose(cwb.squared_distance(fit.y[0], fit.y[7]).value, 2, rtol=1e-5)


def test_a_fit_over_the_memory_limit_is_not_called_damaged(monkeypatch):
    monkeypatch.setattr(limits, "MAX_MEMORY_BYTES", 10**5)
    with pytest.raises(ValueError, match=r"^8 responses .* would need about"):
        cwb.load(FITS / "v1_densities_linear.npz")
