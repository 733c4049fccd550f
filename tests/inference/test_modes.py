"""Principal modes against closed forms and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from sklearn.decomposition import PCA

import cwb
from cwb.inference.modes import principal_modes
from tests.test_seams import Uniforms

SHAPE = norm.ppf((np.arange(30) + 0.5) / 30)
SHAPE /= SHAPE.std()
# Uncorrelated, with a mean square of 1, and symmetric, so that no score is the greatest.
FIRST, SECOND = np.tile([-1.0, 1.0], 12), np.repeat([-1.0, 1.0], 12)
traced = jax.jit(jax.vmap(principal_modes))


def normals(means, spreads):
    return cwb.Quantiles(means[:, None] + spreads[:, None] * SHAPE)


def batch(*items):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def rough():
    return cwb.Quantiles(np.random.default_rng(0).gamma(2, size=(24, 30)).cumsum(axis=1))


def test_modes_of_quantiles_are_those_of_scikit_learn():
    y = rough()
    pca = PCA(4)
    scores = pca.fit_transform(np.asarray(y.values, np.float64) / 30**0.5)
    modes = principal_modes(y, 4)
    signs = np.sign((modes.scores * scores).sum(axis=0))
    np.testing.assert_allclose(modes.shares, pca.explained_variance_ratio_, rtol=1e-5)
    np.testing.assert_allclose(modes.variances, scores.var(axis=0), rtol=1e-5)
    np.testing.assert_allclose(modes.scores, scores * signs, atol=1e-4)
    expected = pca.inverse_transform(np.diag(signs * scores.std(axis=0))) * 30**0.5
    np.testing.assert_allclose(modes.along(1).value.values, expected, atol=1e-4)
    reversed_ = principal_modes(y[::-1], 4)
    np.testing.assert_allclose(reversed_.scores[::-1], modes.scores, atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        normals,
        lambda means, spreads: cwb.Gaussians(means[:, None], spreads[:, None, None] ** 2),
        lambda means, spreads: Uniforms(jnp.asarray(means), jnp.asarray(3**0.5 * spreads)),
    ],
)
def test_shifts_and_spreads_are_the_modes_in_every_space(build):
    modes = principal_modes(build(10 + 3 * FIRST, 4 - SECOND))
    np.testing.assert_allclose(modes.shares, [0.9, 0.1], rtol=1e-4)
    np.testing.assert_allclose(modes.scores.T, [3 * FIRST, -SECOND], rtol=1e-4)
    along, steps = modes.along(), np.arange(-2, 3)
    assert along.converged.shape == (2, 5) and along.converged.all() and not along.folded.any()
    means, covariances = along.value.host_moments()
    np.testing.assert_allclose(means[..., 0], [10 + 3 * steps, [10] * 5], rtol=1e-4)
    np.testing.assert_allclose(covariances[..., 0, 0] ** 0.5, [[4] * 5, 4 + steps], rtol=1e-4)


def test_tracing_changes_neither_the_signs_nor_the_choice_among_equal_modes():
    tied = normals(FIRST, 4 + SECOND)
    sets = rough(), normals(3 * FIRST, 4 - SECOND), tied
    together = traced(batch(*sets))
    assert together.converged.all()
    for scores, y in zip(together.scores, sets, strict=True):
        np.testing.assert_allclose(scores, principal_modes(y).scores, atol=2e-4)
    np.testing.assert_allclose(np.cov(together.scores[2].T, ddof=0), np.eye(2), atol=1e-5)


def test_what_raises_when_concrete_is_a_status_when_traced():
    ones = np.ones(24)
    broken = jax.tree.map(lambda leaf: leaf * np.nan, rough())
    sets = {"identical": normals(ones, ones), "vary is 1": normals(1e3 + FIRST / 7, ones)}
    sets["NaN"] = broken
    for message, y in sets.items():
        with pytest.raises(ValueError, match=message):
            principal_modes(y)
    modes = traced(batch(*sets.values()))
    along = jax.jit(jax.vmap(lambda modes: modes.along()))(modes)
    assert (modes.status == cwb.Status.BAD_INPUT).all() and not along.converged.any()
    for numbers in (modes.shares, modes.variances, modes.scores, along.value.values):
        assert np.isnan(numbers).all()


def test_a_step_too_far_folds_and_is_named():
    modes = principal_modes(normals(3 * FIRST, 1.5 + SECOND))
    with pytest.warns(cwb.ExtrapolationWarning, match="step -2 of mode 2 folded"):
        folded = modes.along().folded
    assert np.argwhere(folded > 0.5).tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: principal_modes(rough(), 0), "count must be a whole number"),
        (lambda: principal_modes(rough(), 24), "needs 25 or more"),
        (lambda: principal_modes(Uniforms(*jnp.asarray([FIRST, 2 + SECOND])), 3), "at most 2"),
        (lambda: principal_modes(rough()).along([[1]]), "a number or a vector"),
        (lambda: principal_modes(rough()).along([np.nan]), "step 0 is NaN"),
        (lambda: jax.grad(lambda y: principal_modes(y).shares[0])(rough()), "no derivative"),
    ],
)
def test_a_wrong_call_says_why(call, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        call()


@pytest.mark.slow
def test_two_variables_give_the_same_modes_as_gaussians_and_on_a_grid():
    first, second = FIRST[10:14], SECOND[10:14]
    covariances = [np.diag([1, spread**2]) for spread in 1.2 + 0.25 * second]
    y = cwb.Gaussians(np.outer(first, [0.6, -0.8]), covariances)
    grid = cwb.Grid([(-7, 7), (-8, 8)], (40, 40))
    for responses, slack in ((y, 1e-4), (y.to_densities(grid), 0.03)):
        for modes in (principal_modes(responses), jax.jit(principal_modes)(responses)):
            np.testing.assert_allclose(modes.scores.T, [first, 0.25 * second], atol=slack)
        means, covariances = principal_modes(responses).along([1], grid).value.host_moments()
        np.testing.assert_allclose(means[:, 0], [[0.6, -0.8], [0, 0]], atol=0.03)
        np.testing.assert_allclose(covariances[:, 0, 1, 1] ** 0.5, [1.2, 1.45], atol=0.05)
