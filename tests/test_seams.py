"""A model, a space and a solver from outside the package get everything that is built on them."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import cwb
from cwb.result import closed_form
from cwb.solvers import Solver
from cwb.spaces import Distributions

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X = np.column_stack([1990 + RNG.permutation(12), RNG.random(12)])
CENTRES = 0.3 * (X[:, 0] - 1990) + RNG.normal(0, 0.5, 12)
RADII = 1 + X[:, 1] + RNG.normal(0, 0.1, 12)
LEVELS = (np.arange(200) + 0.5) / 200
AT = np.array([[1995, 0.5], [2010, 0.2]])


class Ridge(cwb.Model):
    penalty: float

    def weights(self, x, at):
        deviations = x - x.mean(axis=0)
        scatter = deviations.T @ deviations + self.penalty * jnp.eye(x.shape[1])
        return 1 / len(x) + (at - x.mean(axis=0)) @ jnp.linalg.solve(scatter, deviations.T)


class Uniforms(Distributions):
    centre: jax.Array
    radius: jax.Array

    dimension = 1

    @property
    def batch_shape(self):
        return self.centre.shape

    def mean(self):
        return self.centre[..., None]

    def covariance(self):
        return self.radius[..., None, None] ** 2 / 3

    def squared_distance_to(self, other):
        gaps = self.centre - other.centre, self.radius - other.radius
        return closed_form(gaps[0] ** 2 + gaps[1] ** 2 / 3)

    def embed(self):
        vectors = jnp.stack([self.centre, self.radius / 3**0.5], axis=1)
        return vectors - vectors.mean(axis=0), closed_form(vectors.mean(axis=0))

    def restore(self, reference, vectors, grid):
        centre, spread = (reference + vectors).T
        return closed_form(Uniforms(centre, 3**0.5 * spread), centre.shape)

    def marginal_quantiles(self, axis, levels):
        return self.centre[:, None] + self.radius[:, None] * (2 * levels - 1)


class Averaging(Solver):
    space = Uniforms
    is_default = True

    def solve(self, state, weights):
        radius = weights @ state.radius
        value = Uniforms(weights @ state.centre, jnp.maximum(radius, 0))
        return closed_form(value, folded=1.0 * (radius < 0))


def uniforms():
    return Uniforms(jnp.asarray(CENTRES), jnp.asarray(RADII), names=("height",))


def quantiles():
    return cwb.Quantiles(CENTRES[:, None] + RADII[:, None] * (2 * LEVELS - 1))


def ridge_mean(penalty, x, centres, at):
    """By least squares on rows that are augmented with the penalty, in float64."""
    design = np.block([[np.ones((len(x), 1)), x], [np.zeros((2, 1)), penalty**0.5 * np.eye(2)]])
    coefficients = np.linalg.lstsq(design, np.append(centres, [0, 0]))[0]
    return coefficients[0] + at @ coefficients[1:]


def statistics(fit):
    test, interval = cwb.permutation_test(fit, KEY, 99), cwb.bootstrap(fit, AT, KEY, resamples=99)
    goodness, forecasts = cwb.r_squared(fit), cwb.backtest(fit, along=0, forecasts=2)
    numbers = goodness.value, goodness.adjusted, test.statistic, test.pvalue, forecasts.errors
    return np.concatenate([np.ravel(value) for value in (*numbers, interval.low, interval.high)])


def test_a_model_predicts_under_jit_vmap_and_grad():
    def mean(penalty):
        return cwb.predict(cwb.fit(X, quantiles(), Ridge(penalty)), AT).value.mean()[:, 0]

    def expected(penalty):
        return ridge_mean(penalty, X, CENTRES, AT)

    np.testing.assert_allclose(mean(30.0), expected(30), atol=1e-4)
    swept = jax.jit(jax.vmap(mean))(jnp.array([1.0, 30.0]))
    np.testing.assert_allclose(swept, [expected(1), expected(30)], atol=1e-4)
    slope = jax.jit(jax.grad(lambda penalty: mean(penalty)[1]))(30.0)
    np.testing.assert_allclose(slope, (expected(30.1) - expected(29.9))[1] / 0.2, rtol=1e-3)


@pytest.mark.parametrize(
    ("y", "model"), [(quantiles, Ridge(0.0)), (uniforms, cwb.Global()), (uniforms, Ridge(0.0))]
)
def test_the_statistics_equal_those_of_the_same_regression_in_built_in_parts(y, model):
    expected = statistics(cwb.fit(X, quantiles()))
    np.testing.assert_allclose(statistics(cwb.fit(X, y(), model)), expected, rtol=2e-3, atol=1e-4)


def test_a_backtest_refits_a_model_on_the_past_alone():
    fit = cwb.fit(X, Uniforms(jnp.asarray(CENTRES), jnp.ones(12)), Ridge(30.0))
    expected = []
    for target in np.argsort(X[:, 0])[-2:]:
        past = X[:, 0] < X[target, 0]
        expected.append((ridge_mean(30, X[past], CENTRES[past], X[target]) - CENTRES[target]) ** 2)

    def errors(fit):
        return cwb.backtest(fit, along=0, forecasts=2).errors[0]

    np.testing.assert_allclose(errors(fit), expected, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(errors)(fit), expected, rtol=1e-3)


def test_a_space_gets_the_other_statistics_and_the_exports():
    y, same = uniforms(), quantiles()
    for test in (lambda y: cwb.anova(y, [0, 1] * 6, KEY), lambda y: cwb.change_point(y, KEY)):
        np.testing.assert_allclose(test(y).statistic, test(same).statistic, rtol=1e-3)
    fit = cwb.fit(X, y, Ridge(1.0))
    assert fit.solver == Averaging()
    assert cwb.predict(fit, AT).to_pandas()["mean_height"].to_numpy() == pytest.approx(
        ridge_mean(1, X, CENTRES, AT), abs=1e-4
    )
    text = " ".join(str(fit.summary(permutations=99)).split())
    assert "Uniforms" in text and "Ridge" in text and "no valid test of some predictors" in text
    with pytest.warns(cwb.ExtrapolationWarning, match="folded"):
        cwb.geodesic(Uniforms(jnp.zeros(()), jnp.ones(())), Uniforms(*jnp.ones(2) / 2), 3)


def test_plots_draw_them():
    fit = cwb.fit(X, uniforms(), Ridge(1.0))
    result = cwb.predict(fit, AT)
    points, heights = cwb.plot.densities(result, AT, fit=fit).axes[0].lines[0].get_data()
    assert np.interp(result.value.centre[0], points, heights) == pytest.approx(
        stats.uniform(scale=2 * result.value.radius[0]).pdf(0), rel=0.02
    )
    assert len(cwb.plot.observed_fitted(fit).axes) == 4
    assert len(cwb.plot.residuals(fit).axes[0].collections[0].get_offsets()) == 12
    plt.close("all")


def test_a_solver_serves_a_built_in_space_and_gets_its_statuses():
    class Mixture(Solver):
        space = cwb.Gaussians
        inflation: float

        def solve(self, state, weights):
            means, covariances = (jnp.tensordot(weights, a, 1) for a in jax.tree.leaves(state))
            return closed_form(cwb.Gaussians(means, self.inflation * covariances))

    y = cwb.Gaussians([[0.0], [2.0]], [[[1.0]], [[9.0]]], names="height")
    result = jax.jit(cwb.barycenter)(y, np.array([[0.5, 0.5], [1, 1]]), Mixture(2.0))
    assert result.value.covariances[0, 0, 0] == 10 and result.value.names == ("height",)
    assert result.status.tolist() == [cwb.Status.CONVERGED, cwb.Status.DEGENERATE_WEIGHTS]
    assert cwb.barycenter(y, [0.5, 0.5]).value.covariances[0, 0] == pytest.approx(4)


def test_a_subclass_with_new_weights_inherits_no_short_cut():
    class Shrunk(cwb.Global):
        def weights(self, x, at):
            return Ridge(30.0).weights(x, at)

    class Mixed(Ridge, cwb.Global):
        pass

    *own, plain = (statistics(fitted(model)) for model in (Shrunk(), Mixed(30.0), Ridge(30.0)))
    np.testing.assert_allclose(own, [plain, plain], rtol=1e-5)


class Unnamed(cwb.Sharp):
    pass


class Extended(cwb.Local):
    saved_as = "extended"
    power: float = 1.0


class Rule(cwb.Model):
    rule: object = eqx.field(static=True)

    def weights(self, x, at):
        return self.rule(jnp.ones((len(at), len(x))) / len(x))


def fitted(model, y=quantiles):
    return cwb.fit(X, y(), model)


def densities():
    return cwb.Densities(RNG.random((12, 5)), cwb.Grid([(0, 1)], (5,)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cwb.predict(fitted(Rule(lambda w: 2 * w)), AT), "Rule.weights must sum to 1"),
        (lambda: cwb.predict(fitted(Rule(lambda w: w.T)), AT), r"Rule.weights .* shape \(12, 2\)"),
        (lambda: cwb.permutation_test(fitted(Ridge(1.0)), KEY, 99, 0), "Ridge has no valid test"),
        (lambda: cwb.save(fitted(Ridge(1.0)), "f.npz"), "model Ridge cannot be saved"),
        (lambda: cwb.save(fitted(cwb.Global(), uniforms), "f.npz"), "Uniforms cannot be saved"),
        (lambda: cwb.save(cwb.fit(X, densities(), solver=Unnamed()), "f.npz"), "Unnamed cannot"),
        (lambda: cwb.save(fitted(Extended(5.0, power=2.0)), "f.npz"), "Extended adds fields"),
        (lambda: cwb.fit(X, uniforms(), solver=cwb.Sharp()), "Sharp is a solver for Densities"),
        (lambda: cwb.transport_map(uniforms(), uniforms()), "Uniforms does not define transport"),
        (lambda: cwb.fit(X, Uniforms(jnp.full(12, np.nan), jnp.ones(12))), "item 0 .* NaN"),
    ],
)
def test_what_cannot_be_done_says_why(call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ValueError, NotImplementedError), match=message):
        call()
    assert not list(tmp_path.iterdir())


def test_wrong_weights_set_a_status_under_jit():
    result = jax.jit(cwb.predict)(fitted(Rule(lambda w: 2 * w)), AT)
    assert (result.status == cwb.Status.DEGENERATE_WEIGHTS).all()


def test_a_model_with_a_name_is_saved(tmp_path):
    class Named(Ridge):
        saved_as = "ridge"

    cwb.save(fitted(Named(30.0)), tmp_path / "fit.npz")
    assert cwb.load(tmp_path / "fit.npz").model == Named(30.0)


@pytest.mark.parametrize("kind", [cwb.Sharp, cwb.Sinkhorn, cwb.Linear])
def test_a_solver_is_a_plain_value_with_a_static_blur(kind):
    solver = dataclasses.replace(kind(0.5), tol=0.01)
    assert solver == kind(0.5, 0.01) == pickle.loads(pickle.dumps(solver)) != kind(0.6, 0.01)
    assert len({solver, kind(0.5, 0.01)}) == 1 and not jax.tree.leaves(solver)
    assert repr(solver).startswith(f"{kind.__name__}(blur=0.5, tol=0.01, max_iterations=3000")
