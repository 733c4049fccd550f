import jax
import numpy as np
import pytest
from scipy import stats

import cwb

MEANS = np.array([[0.5, -1.0], [1.0, 0.0]])
COVARIANCES = np.array([[[1.0, 0.6], [0.6, 1.5]], [[0.8, -0.3], [-0.3, 1.0]]])
GRID = cwb.Grid([(-6, 7), (-8, 6)], (131, 121))
GAUSSIANS = cwb.Gaussians(MEANS, COVARIANCES, names=["low", "high"])


@pytest.fixture(params=["gaussians", "densities", "regridded"])
def plane(request):
    if request.param == "gaussians":
        return GAUSSIANS
    y = GAUSSIANS.to_densities(GRID)
    return y if request.param == "densities" else y.to_densities(cwb.Grid(GRID.bounds, (101, 161)))


def test_the_plane_agrees_with_scipy(plane):
    law = stats.multivariate_normal(MEANS[0], COVARIANCES[0])
    np.testing.assert_allclose(plane.mean(), MEANS, atol=1e-4)
    np.testing.assert_allclose(plane.to_gaussians().covariance(), COVARIANCES, atol=5e-3)
    np.testing.assert_allclose(plane.density([0.23, -0.4])[0], law.pdf([0.23, -0.4]), rtol=0.01)
    expected = law.cdf([1.1, 50], lower_limit=[-0.33, -0.5])
    box = [(-0.33, 1.1), (-0.5, None)]
    np.testing.assert_allclose(plane.probability(box)[0], expected, atol=1e-3)
    draws = np.asarray(plane.sample(jax.random.key(0), 40_000))
    np.testing.assert_allclose(np.cov(draws[1].T), COVARIANCES[1], atol=0.03)
    swapped = plane.marginal(("high", 0))
    assert swapped.names == ("high", "low")
    np.testing.assert_allclose(swapped.mean(), MEANS[:, ::-1], atol=1e-4)


def test_quantiles_of_a_marginal_agree_with_scipy(plane):
    y, law = plane.marginal("high").to_quantiles(), stats.norm(-1, 1.5**0.5)
    np.testing.assert_allclose(y.values[0], law.ppf(y.levels), atol=0.02)
    np.testing.assert_allclose(y.covariance()[0], [[1.5]], atol=0.01)
    np.testing.assert_allclose(y.density([-1.03, 90])[0], law.pdf([-1.03, 90]), atol=0.005)
    np.testing.assert_allclose(y.probability((0, None))[0], law.sf(0), atol=1e-3)
    assert stats.kstest(np.ravel(y[0].sample(jax.random.key(1), 2000)), law.cdf).pvalue > 0.01
    line = cwb.Grid([(-8, 6)], (57,))
    np.testing.assert_allclose(y.to_densities(line).density()[0], law.pdf(line.axes[0]), atol=0.005)


def test_a_closed_interval_counts_an_atom():
    y = cwb.Quantiles([0, 1, 1, 2], levels=[0, 0.25, 0.75, 1])
    assert y.probability((1, 1)) == 0.5


def test_batches_index_like_arrays_and_stay_pytrees():
    y = cwb.Densities(np.arange(1, 25).reshape(2, 3, 4), cwb.Grid([(0, 1)], (4,)))
    assert (len(y), y[1].batch_shape, y[..., 0].batch_shape, y[[0]].batch_shape) == (
        2,
        (3,),
        (2,),
        (1, 3),
    )
    assert len(list(y)) == 2 and len(jax.tree.leaves(y)) == 1
    np.testing.assert_allclose(jax.vmap(lambda item: item.mean())(y), y.mean(), atol=1e-6)
    np.testing.assert_allclose(jax.tree.map(lambda mass: 2 * mass, y).mass.sum(-1), 2, atol=1e-6)
    with pytest.raises(IndexError):
        y[2]
    with pytest.raises(AttributeError):
        y.mass = 1


LINE = cwb.Grid([(0, 1)], (2,))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cwb.Densities([[1, 1], [1, -1]], LINE), "item 1 has negative mass"),
        (lambda: cwb.Densities([[1, 1], [0, 0]], LINE), "item 1 is empty"),
        (lambda: cwb.Densities([[np.nan, 1], [1, 1]], LINE), "item 0 has mass that is NaN"),
        (lambda: cwb.Densities([1, 1, 1], LINE), "grid's shape"),
        (lambda: cwb.Quantiles([[0, 1], [1, 0]]), "item 1 has decreasing"),
        (lambda: cwb.Quantiles([0, 1], levels=[0.6, 0.4]), "levels must increase"),
        (lambda: cwb.Quantiles([0, 1], lower=2, upper=1), "lower must be less"),
        (lambda: cwb.Gaussians([0, 0], [[1, 2], [2, 1]]), "not positive semidefinite"),
        (lambda: cwb.Gaussians([0], [[-1]]), "not positive semidefinite"),
        (lambda: cwb.Gaussians([0, 0], [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: GAUSSIANS.marginal("middle"), "no axis 'middle'"),
        (lambda: GAUSSIANS.to_quantiles(), "one dimension"),
        (lambda: GAUSSIANS.probability([(0, 1)]), "each of 2 axes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
