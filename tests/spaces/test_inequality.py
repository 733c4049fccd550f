"""`gini`, `share` and `enclosing_mass`, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cwb

LEVELS = (np.arange(2000) + 0.5) / 2000
LINE = cwb.Grid([(0, 16)], 801)


def held_as(space, laws):
    values = np.array([law.ppf(LEVELS) for law in laws])
    if space == "densities":
        return cwb.Densities([law.pdf(LINE.axes[0]) for law in laws], LINE)
    if space == "samples":
        return cwb.Samples(np.random.default_rng(0).permuted(values, axis=1)[..., None])
    y = cwb.Quantiles(values)
    return y.to_gaussians() if space == "gaussians" else y


@pytest.mark.parametrize("space", ["quantiles", "densities", "samples"])
def test_inequality_of_lognormals(space):
    spreads = np.array([0.3, 0.6])
    y = held_as(space, [stats.lognorm(s) for s in spreads])
    lorenz = stats.norm.cdf(stats.norm.ppf([[0.5], [0.9]]) - spreads)
    assert_allclose(y.gini(), 2 * stats.norm.cdf(spreads / 2**0.5) - 1, atol=1e-3)
    assert_allclose(jax.jit(lambda y: y.share(0.5, 0.9))(y), lorenz[1] - lorenz[0], atol=1e-3)
    assert_allclose([y[0].share(0, 1), y[1].share(0.9, 1)], [1, 1 - lorenz[1, 1]], atol=1e-3)


def test_gaussians_agree_with_their_quantiles():
    y, peer = (
        held_as(space, [stats.norm(8, 2), stats.norm(-1, 1)])
        for space in ("gaussians", "quantiles")
    )
    assert_allclose([y.gini(), y.share(0.2, 1)], [peer.gini(), peer.share(0.2, 1)], atol=1e-4)
    assert np.isfinite(y.gini()).tolist() == [True, False]


def test_atoms_with_masses():
    y = cwb.Samples([[10.0], [0.0], [99.0]], [1, 3, 0])
    assert_allclose([y.gini(), y.share(0.9, 1), y.share(0, 0.75)], [0.75, 0.4, 0], atol=1e-6)


def test_bad_requests():
    with pytest.raises(ValueError, match="gini needs one dimension"):
        cwb.Gaussians([1, 1], np.eye(2)).gini()
    with pytest.raises(ValueError, match="0 <= low <= high <= 1"):
        cwb.Quantiles([1, 2]).share(90, 100)


@pytest.mark.parametrize("space", ["quantiles", "densities", "samples", "gaussians"])
def test_regions_on_the_line(space):
    y, points = held_as(space, [stats.norm(8, 1), stats.norm(7, 1.5)]), np.array([6, 7.5, 9, 30])
    expected = 2 * stats.norm.cdf(abs(points - [[8], [7]]) / [[1], [1.5]]) - 1
    assert_allclose(y.enclosing_mass(points), expected, atol=0.012)
    assert_allclose(jax.jit(lambda y: y.enclosing_mass(9.0))(y), expected[:, 2], atol=0.012)


def test_a_valley_lies_outside_the_region():
    values = np.sort(np.random.default_rng(0).normal([[-4], [4]], 1, (2, 5000)).ravel())
    y = cwb.Quantiles(values[5::10])
    assert_allclose(y.enclosing_mass([0, 5, -6]), [1, 0.683, 0.954], atol=0.05)


@pytest.mark.parametrize("space", ["gaussians", "densities", "samples"])
def test_regions_hold_their_share_of_new_points(space):
    law = cwb.Gaussians([1, 0], [[2, 0.9], [0.9, 1]])
    y = law.to_densities(cwb.Grid([(-6, 8), (-5, 5)], 80)) if space == "densities" else law
    y = cwb.Samples(law.sample(jax.random.key(1), 1000)) if space == "samples" else y
    masses = y.enclosing_mass(law.sample(jax.random.key(0), 4000))
    assert_allclose((masses[:, None] < np.array([0.5, 0.95])).mean(axis=0), [0.5, 0.95], atol=0.025)


def test_they_are_statistics_of_intervals():
    x = np.random.default_rng(0).permutation(20) / 19
    spreads = 0.3 + 0.3 * x + np.random.default_rng(0).normal(0, 0.01, 20)
    fit = cwb.fit(x, cwb.Quantiles(np.exp(np.outer(spreads, stats.norm.ppf(LEVELS[10::20])))))

    def statistic(y):
        return {"gini": y.gini(), "top": y.share(0.9, 1), "region": y.enclosing_mass(1.5)}

    effect = cwb.contrast(fit, 1, 0, jax.random.key(0), statistic, resamples=99)
    assert 0 < effect.low["gini"] < effect.high["gini"] < 0.19 and effect.low["top"] > 0
    assert effect.low["region"] < effect.estimate["region"] < effect.high["region"] < 0
