"""The dependence of a prediction, where tails are long and values are tied."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cwb
from cwb.transport.points.copulas import correlations
from tests.samples.clouds import skewed

THIRDS = np.full(3, 1 / 3)


def normal(rho, *shape):
    return np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], shape)


def latent(points):
    return np.asarray(correlations(jnp.asarray(points), jnp.full((3, 4000), 1 / 4000)))[:, 0, 1]


def miscoded(points):
    points = points.copy()
    points[1, 0, 0] = 9999
    return points


@pytest.mark.parametrize("distort", [miscoded, lambda z: np.exp(3 * z), lambda z: z**5])
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.7])
def test_long_tails_leave_sliceds_rank_correlation(distort, rho):
    points = distort(normal(rho, 3, 64))
    found = cwb.barycenter(cwb.Samples(points), THIRDS, cwb.Sliced())
    wanted = np.mean([stats.spearmanr(each).statistic for each in points])
    assert stats.spearmanr(found.value.points).statistic == pytest.approx(wanted, abs=0.07)


@pytest.mark.parametrize("rho", [-0.6, 0.3, 0.8])
def test_two_values_give_the_tetrachoric_correlation(rho):
    def tetrachoric(points):
        cuts, both = stats.norm.ppf(points.mean(axis=0)), points.prod(axis=1).mean()
        return optimize.brentq(
            lambda r: stats.multivariate_normal.cdf(cuts, cov=[[1, r], [r, 1]]) - both, -0.99, 0.99
        )

    points = 1.0 * (normal(rho, 3, 4000) > np.array([[0, 0], [1, 0.5], [-0.5, 0.5]])[:, None])
    np.testing.assert_allclose(latent(points), list(map(tetrachoric, points)), atol=0.005)


@pytest.mark.parametrize("rho", [-0.6, 0.6, 0.999])
def test_an_atom_leaves_the_copula(rho):
    points = np.maximum(normal(rho, 3, 4000), np.array([-9, 0, 0.7])[:, None, None])
    np.testing.assert_allclose(latent(points), rho, atol=0.05)


def test_a_constant_variable_says_nothing_of_the_copula():
    points = normal(0.8, 3, 4000)
    points[2, :, 0] = 5
    np.testing.assert_allclose(latent(points), 0.8, atol=0.02)


@pytest.mark.parametrize("solver", [cwb.Sliced(), cwb.Linear()])
def test_variance_that_equal_masses_cannot_hold_is_reported(solver):
    points, mass = skewed(), np.ones((3, 64))
    points[:, 0], mass[:, 0] = 100, 0.01
    y = cwb.Samples(points, mass)
    with pytest.warns(cwb.ConvergenceWarning, match="lost variance"):
        found = cwb.barycenter(y, [1, 0, 0], solver)
    own, whole = (
        np.diag(found.value.covariance()),
        np.cov(points[0].T, aweights=mass[0], ddof=0).diagonal(),
    )
    kept = own / whole if isinstance(solver, cwb.Sliced) else own.sum() / whole.sum()
    assert found.mismatch == pytest.approx(1 - kept.min(), abs=1e-3)


@pytest.mark.parametrize("rows", [2, 3])
def test_data_frames_are_matched_by_name(rows):
    frame = pd.DataFrame({"a": [1.0, 1, 1], "b": [5.0, 5, 5]})
    y = cwb.Samples([frame, frame[["b", "a"]][:rows]], lower={"a": 0})
    assert (y.names, y.mean().tolist()) == (("a", "b"), [[1, 5], [1, 5]])
    assert cwb.Samples(frame).names == ("a", "b")
