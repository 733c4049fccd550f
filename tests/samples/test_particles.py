"""The paper's estimator on points, against closed forms and POT."""

import jax
import numpy as np
import ot
import pytest

import cwb
from benchmarks import exact
from tests.samples.clouds import objective, skewed, sliced

MINIMISER = cwb.Particles(keep_covariance=False)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def of_pot(points, weights, steps):
    uniform = [np.full(len(y), 1 / len(y)) for y in points]
    start = points[np.argmax(weights)]
    return ot.lp.free_support_barycenter(
        list(points), uniform, start, weights=np.array(weights), numItermax=steps
    )


def assert_no_higher_than_pot(points, weights):
    found = cwb.barycenter(cwb.Samples(points), weights, MINIMISER)
    assert found.converged
    # POT's iteration cycles, so it is read at several places.
    least = min(objective(of_pot(points, weights, k), points, weights) for k in (1, 2, 3, 30))
    assert objective(found.value.points, points, weights) <= least


@pytest.mark.parametrize("weights", [[-0.5, 0, 1.5], [-0.4, 0.5, 0.9], [1.5, -2, 1.5]])
def test_with_negative_weights_the_objective_is_no_higher_than_pots(weights):
    assert_no_higher_than_pot(skewed(), weights)


@pytest.mark.parametrize("weights", [[-0.5, 0, 1.5], [-0.4, 0.5, 0.9]])
@pytest.mark.parametrize(
    "kind", [pytest.param("large", marks=pytest.mark.slow), "ties", "six variables"]
)
@pytest.mark.slow
def test_nor_is_it_on_other_samples(kind, weights):
    points = skewed(size=1000 if kind == "large" else 300)
    if kind == "six variables":
        points = np.concatenate([skewed(size=300, seed=seed) for seed in range(3)], axis=2)
    assert_no_higher_than_pot(points.round() if kind == "ties" else points, weights)


def test_no_point_cycles_across_a_kink_between_ties():
    for seed in range(8):
        y = cwb.Samples(skewed(size=300, seed=seed).round())
        result = cwb.barycenter(y, [-0.5, 0, 1.5], cwb.Particles())
        assert result.converged and result.iterations < 100


def test_running_out_of_steps_is_told():
    with pytest.warns(cwb.ConvergenceWarning, match="did not converge"):
        found = cwb.barycenter(
            cwb.Samples(skewed()), [0.5, 0.3, 0.2], cwb.Particles(max_iterations=9)
        )
    assert (found.status, found.iterations) == (cwb.Status.OUT_OF_ITERATIONS, 9)


@pytest.mark.slow
def test_it_agrees_with_gaussians():
    rng, weights = np.random.default_rng(0), [[0.5, 0.5], [-0.5, 1.5]]
    laws = cwb.Gaussians([[0, 0], [2, 1]], [[[2, 0.8], [0.8, 1]], [[2.5, -0.3], [-0.3, 2]]])
    points = np.asarray(laws.sample(jax.random.key(0), 2000))
    found = cwb.barycenter(cwb.Samples(points), weights, cwb.Particles())
    assert found.converged.all() and (found.mismatch < 0.01).all()
    for own, law in zip(found.value.points, cwb.barycenter(laws, weights).value, strict=True):
        assert sliced(own, rng.multivariate_normal(law.mean(), law.covariance(), 50_000)) < 0.01


def evenly_drawn(y, count, rng):
    """Points from a density on unit cells, with less noise than independent ones."""
    from scipy.stats import qmc

    mass, uniform = np.asarray(y.mass, float), qmc.Halton(2, seed=rng).random(count)
    edges = np.arange(len(mass) + 1) - len(mass) / 2
    first = np.interp(uniform[:, 0], np.r_[0, mass.sum(axis=1).cumsum()] / mass.sum(), edges)
    rows = np.pad(mass.cumsum(axis=1), ((0, 0), (1, 0)))[(first - edges[0]).astype(int)]
    second = [
        np.interp(u * row[-1], row, edges) for u, row in zip(uniform[:, 1], rows, strict=True)
    ]
    return np.stack([first, second], axis=1)


@pytest.mark.parametrize("name", exact.named())
def test_it_agrees_with_sharp_on_the_exact_problems(name):
    (y, weights, mass), rng = exact.named()[name], np.random.default_rng(0)
    points = [evenly_drawn(response, 1000, rng) for response in y]
    found = cwb.barycenter(cwb.Samples(points), weights, cwb.Particles())
    assert found.converged
    for wanted in (cwb.barycenter(y, weights).value, cwb.Densities(mass, y.grid)):
        assert sliced(found.value.points, evenly_drawn(wanted, 20_000, rng)) < 0.01


@pytest.mark.slow
def test_the_variance_is_kept_unless_the_minimiser_is_asked_for():
    y, weights = cwb.Samples(np.random.default_rng(0).normal(size=(8, 100, 6))), np.full(8, 1 / 8)
    wanted = np.asarray(cwb.barycenter(y.to_gaussians(), weights).value.covariance())
    margins = np.sort(y.points, axis=1).mean(axis=0).var(axis=0)
    narrower = np.sqrt(np.minimum(1, margins / np.diag(wanted)))
    wanted = wanted * np.outer(narrower, narrower)
    with pytest.warns(cwb.ConvergenceWarning, match="has lost variance"):
        found = cwb.barycenter(y, weights, MINIMISER)
    lost = 1 - np.asarray(found.value.points).var(axis=0) / np.diag(wanted)
    assert lost.min() > 0.1 and found.mismatch == pytest.approx(lost.max(), abs=1e-4)
    kept = cwb.barycenter(y, weights, cwb.Particles())
    np.testing.assert_allclose(kept.value.covariance(), wanted, atol=1e-4)
    assert kept.mismatch < 1e-4


def test_a_wide_blur_does_not_shrink_the_answer():
    y = cwb.Samples([skewed()[0] + t for t in range(3)])
    found = cwb.barycenter(y, [0.2, 0.3, 0.5], cwb.Particles(blur=0.7, keep_covariance=False))
    np.testing.assert_allclose(found.value.covariance(), y.covariance()[0], rtol=0.01)


def test_the_masses_have_no_derivative():
    def variance(mass):
        y = cwb.Samples(skewed(), mass)
        return cwb.barycenter(y, [0.5, 0.3, 0.2], cwb.Particles()).value.covariance()[0, 0]

    with pytest.raises(NotImplementedError, match="masses"):
        jax.grad(variance)(np.ones((3, 64)))


@pytest.mark.filterwarnings("error::cwb.ConvergenceWarning")
def test_shapes_that_differ_are_no_loss_of_variance():
    two_points, tailed = np.sign(np.linspace(-1, 1, 64)), np.linspace(-1.5, 1.5, 64) ** 5
    points = np.stack([two_points, tailed, tailed])[..., None] * [1, 0]
    found = cwb.barycenter(cwb.Samples(points), [0.5, 0.25, 0.25], cwb.Particles())
    assert found.value.points[:, 0].std() == pytest.approx(
        (two_points + tailed).std() / 2, rel=0.01
    )


@pytest.mark.slow
def test_an_atom_at_a_bound_stays():
    points = np.maximum(np.random.default_rng(0).normal(size=(300, 3)), 0)
    found = cwb.barycenter(cwb.Samples([points] * 3, lower=0), np.full(3, 1 / 3), cwb.Particles())
    shares = (found.value.points == 0).mean(axis=0)
    np.testing.assert_allclose(shares, (points == 0).mean(axis=0), atol=0.01)
