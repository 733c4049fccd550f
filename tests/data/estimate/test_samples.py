import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cwb
from cwb.data.estimate.smoothing import kernel_density
from cwb.data.notes import DataWarning

pytestmark = pytest.mark.filterwarnings("error")


def draws(size, correlation=0.6, dimension=2, seed=0):
    covariance = correlation + (1 - correlation) * np.eye(dimension)
    return np.random.default_rng(seed).multivariate_normal(np.zeros(dimension), covariance, size)


def moments(y, item):
    """Mean and covariance in float64, without the package's own methods."""
    points = np.stack(np.meshgrid(*y.grid.axes, indexing="ij"), -1).reshape(-1, y.grid.ndim)
    mass = np.asarray(y.mass, dtype=float)[item].ravel()
    return np.average(points, 0, mass), np.cov(points.T, aweights=mass, ddof=0)


def assert_moments_survive(y, samples, weights=None):
    for item, sample in enumerate(samples):
        weight = None if weights is None else weights[item]
        expected = np.cov(sample.T, aweights=weight, ddof=0)
        deviation = np.sqrt(np.diag(expected))
        mean, covariance = moments(y, item)
        assert np.abs((mean - np.average(sample, 0, weight)) / deviation).max() < 1e-3
        assert np.abs((covariance - expected) / np.outer(deviation, deviation)).max() < 2e-3


def test_samples_of_unequal_size_average_as_empirical_quantiles():
    for levels in (6, (np.arange(6) + 0.5) / 6):
        y = cwb.from_samples([[0, 3], [0, 6, 12]], levels=levels)
        np.testing.assert_allclose(
            cwb.barycenter(y, [0.5, 0.5]).value.values, [0, 0, 3, 4.5, 7.5, 7.5]
        )


def test_given_levels_are_the_inverse_of_the_weighted_distribution_function():
    rng = np.random.default_rng(0)
    sample, weights, levels = rng.normal(size=57), rng.uniform(size=57), [0, 0.1, 0.5, 0.93, 1]
    y = cwb.from_samples([sample], weights=[weights], levels=levels)
    expected = np.quantile(sample, levels, weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(np.asarray(y.values)[0], expected, rtol=1e-6)


@pytest.mark.parametrize("smoothing", [None, "sj"])
def test_quantiles_keep_mean_and_spread(smoothing):
    rng = np.random.default_rng(1)
    samples = [rng.normal(size=7), rng.lognormal(size=20_000), rng.poisson(2, 333), np.full(4, 2.5)]
    y = cwb.from_samples(samples, smoothing=smoothing)
    for values, sample in zip(np.asarray(y.values, dtype=float), samples, strict=True):
        assert abs(values.mean() - sample.mean()) <= 1e-4 * sample.std()
        assert values.std() == pytest.approx(sample.std(), rel=6e-3)


def test_smoothed_quantiles_without_shrinking_are_those_of_the_mixture():
    sample = np.array([0.0, 1.0, 4.0])
    y = cwb.from_samples([sample], smoothing=0.5, shrink=False, levels=[0.1, 0.4, 0.8])
    reached = stats.norm.cdf(np.asarray(y.values)[0][:, None], sample, 0.5).mean(axis=1)
    np.testing.assert_allclose(reached, [0.1, 0.4, 0.8], atol=1e-3)


KINDS = {
    "small": [draws(size, seed=size) for size in (4, 9, 31)],
    "large": [draws(30_000), draws(50) + 2],
    "correlated": [draws(31, 0.98), draws(200, -0.95)],
    "rounded": [np.round(2 * draws(size)) for size in (40, 5000)],
    "skewed": [np.exp(draws(size)) for size in (100, 3000)],
    "offset": [draws(60) + np.array([1e9, -3e7]), draws(80, seed=1) + np.array([1e9 + 1, -3e7])],
    "tiny unit": [1e-9 * draws(60), 2e-9 * draws(30)],
    "three axes": [draws(size, dimension=3) for size in (30, 500)],
    "four axes": [draws(size, 0.2, dimension=4) for size in (60, 200)],
}


@pytest.mark.parametrize("kind", KINDS)
def test_densities_keep_mean_and_covariance(kind):
    y = cwb.from_samples(KINDS[kind])
    assert_moments_survive(y, KINDS[kind])
    assert np.asarray(y.mass).min() >= 0
    assert max(y.grid.spacing) <= 4 * min(y.grid.spacing)


def test_default_grids_are_of_moderate_size():
    assert all(64 <= side <= 128 for side in cwb.from_samples([draws(100)]).grid.shape)
    assert all(32 <= side <= 48 for side in cwb.from_samples([draws(100, dimension=3)]).grid.shape)


def test_the_estimate_is_close_to_the_true_density():
    y = cwb.from_samples([draws(20_000)])
    points = np.stack(np.meshgrid(*y.grid.axes, indexing="ij"), -1)
    truth = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]).pdf(points)
    assert np.abs(np.asarray(y.mass)[0] - truth / truth.sum()).sum() < 0.05


def test_without_shrinking_it_is_the_product_kernel_estimate():
    sample, grid = draws(40), cwb.Grid([(-3, 3), (-4, 4)], (61, 71))
    y = cwb.from_samples([sample], grid=grid, smoothing="sj", shrink=False)
    across, up = (
        stats.norm.pdf(axis[:, None], column, cwb.kde_bandwidth(column))
        for axis, column in zip(grid.axes, sample.T, strict=True)
    )
    direct = across @ up.T
    assert np.abs(np.asarray(y.mass)[0] - direct / direct.sum()).sum() < 5e-3


def test_the_plain_kernel_is_mirrored_at_bounds_and_lost_past_other_ends():
    rng = np.random.default_rng(0)
    points, weights = np.abs(draws(300)) * [1, 0.5], rng.random(300)
    kernel, grid = (
        np.diag([0.09, 0.04]),
        cwb.Grid([(0, 5), (0, 3)], 301, bounded=[(True, False)] * 2),
    )
    across, up = (
        stats.norm.pdf(axis[:, None], column, width) + stats.norm.pdf(axis[:, None], -column, width)
        for axis, column, width in zip(grid.axes, points.T, (0.3, 0.2), strict=True)
    )
    mirrored = across * weights / weights.sum() @ up.T
    np.testing.assert_allclose(kernel_density(points, weights, kernel, grid), mirrored, atol=1e-3)
    cut = kernel_density(points, weights, kernel, cwb.Grid(grid.bounds, grid.shape))
    assert cut[0, 0] == pytest.approx(mirrored[0, 0] / 4, rel=0.01)


def test_moments_survive_bounds_and_masks():
    sample = np.random.default_rng(2).exponential(size=(300, 2))
    y = cwb.from_samples([sample], lower=0)
    assert [low for low, _ in y.grid.bounds] == [0, 0]
    assert_moments_survive(y, [sample])

    axis = np.linspace(0, 1, 41)
    triangle = cwb.Grid([(0, 1), (0, 1)], (41, 41), mask=axis[:, None] + axis <= 1.03)
    shares = np.random.default_rng(3).dirichlet([1, 2, 1], 200)[:, :2]
    assert_moments_survive(cwb.from_samples([shares], grid=triangle), [shares])


def test_sampling_weights_count_by_their_ratios():
    sample, weights = draws(200), np.random.default_rng(4).integers(1000, 90_000, 200)
    y, same = (cwb.from_samples([sample], weights=[each]) for each in (weights, weights / 7e5))
    assert_moments_survive(y, [sample], [weights])
    np.testing.assert_allclose(y.mass, same.mass, atol=1e-7)


def test_a_histogram_gives_the_same_as_its_rows():
    rows = np.round(3 * draws(2000))
    cells, counts = np.unique(rows, axis=0, return_counts=True)
    expanded = cwb.from_samples([rows])
    binned = cwb.from_samples([cells], weights=[counts], grid=expanded.grid)
    np.testing.assert_allclose(binned.mass, expanded.mass, atol=1e-7)


def test_columns_in_very_different_units_are_scaled():
    plain = [draws(50), draws(70, seed=1) + 1]
    samples = [sample * [1, 1000] for sample in plain]
    with pytest.warns(DataWarning, match="threefold"):
        y = cwb.from_samples(samples)
    assert 700 < y.grid.scale[1] / y.grid.scale[0] < 1400
    assert y.grid.spacing[1] / y.grid.spacing[0] == pytest.approx(1000, rel=0.3)
    assert_moments_survive(y, samples)


def test_constant_groups_and_columns_keep_their_place():
    point = np.tile([0.3, -0.7], (5, 1))
    with pytest.warns(DataWarning, match="too coarse for 1 of 2"):
        y = cwb.from_samples([draws(50), point])
    np.testing.assert_allclose(moments(y, 1)[0], point[0], atol=1e-5)

    flat = [draws(50, seed=seed) * [1, 0] + [0, 7.1] for seed in range(2)]
    with pytest.warns(DataWarning, match="Constant in every group: 'column 1'"):
        y = cwb.from_samples(flat)
    mean, covariance = moments(y, 0)
    np.testing.assert_allclose(mean, flat[0].mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(np.diag(covariance), flat[0].var(axis=0), atol=1e-4)


def test_collinear_columns_work():
    line = draws(100)[:, :1] * [1, 1.8] + [0, 32]
    assert_moments_survive(cwb.from_samples([line]), [line])


def test_a_wild_value_is_reported_and_blurs_nothing():
    clean = [draws(200), draws(200, seed=1)]
    with pytest.warns(
        DataWarning, match=r"1 row with a wild value of 'column 1', as far as 1e\+06"
    ):
        y = cwb.from_samples([clean[0], np.vstack([clean[1], [0, 1e6]])])
    assert y.grid == cwb.from_samples(clean).grid
    assert_moments_survive(y, clean)


def test_rows_outside_a_given_grid_are_counted():
    sample = np.vstack([draws(50), [[9, 0], [0, -9]]])
    with pytest.warns(DataWarning, match="2 rows outside the grid"):
        y = cwb.from_samples([sample], grid=cwb.Grid([(-5, 5), (-5, 5)], (41, 41)))
    assert_moments_survive(y, [sample[:50]])


def test_frames_are_aligned_by_name():
    frame = pd.DataFrame(draws(30) + np.array([0, 2]), columns=["a", "b"])
    y = cwb.from_samples([frame, frame[["b", "a"]]])
    assert y.names == ("a", "b")
    np.testing.assert_array_equal(*np.asarray(y.mass))


def test_digits_lost_to_float32_are_reported():
    with pytest.warns(DataWarning, match="lose digits"):
        cwb.from_samples([1e9 + draws(50)[:, 0]])


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        ([], {}, "no samples"),
        ([1.0, 2.0], {}, "list of samples"),
        ([[1, 2], []], {}, "Sample 1 is empty"),
        ([[1, 2], [1, np.nan]], {}, "Sample 1 has NaN"),
        ([[1, 2], [[1, 2]]], {}, "Sample 1 has 2 columns"),
        ([[1, 2]], {"weights": [[1, -1]]}, "weights of sample 0"),
        ([[1, 2]], {"weights": [[1]]}, "shape"),
        ([[1, 2]], {"lower": 1.5}, "outside the bounds"),
        ([[1, 2]], {"levels": 10**10}, "GB of memory"),
        ([[1, 2]], {"smoothing": -1}, "not negative"),
        ([[[1, 2], [2, 1]]], {"levels": 5}, "one column"),
        ([[1, 2]], {"grid": cwb.Grid([(5, 6)], (9,))}, "wholly outside"),
        ([[[1, 2]]] * 900, {"grid": cwb.Grid([(0, 3)] * 2, (2000, 2000))}, "216.0 GB"),
        ([draws(30, dimension=12)], {}, "cells, over the limit"),
    ],
)
def test_bad_input_is_named(samples, options, cause):
    with pytest.raises(ValueError, match=cause):
        cwb.from_samples(samples, **options)


def test_the_default_levels_keep_the_distance_between_near_groups():
    rng = np.random.default_rng(0)
    points, weights = np.sort(rng.normal(size=300)), rng.uniform(0.5, 1.5, (2, 300))
    y = cwb.from_samples([points, points], weights=list(weights))
    ends = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    levels = (np.arange(10**6) + 0.5) / 10**6
    first, second = (points[np.searchsorted(row, levels)] for row in ends)
    expected = np.mean((first - second) ** 2)
    np.testing.assert_allclose(cwb.squared_distance(y[0], y[1]).value, expected, rtol=0.06)


def test_counts_that_sum_to_one_are_smoothed_as_proportions():
    ages = np.arange(40.0)
    shares = stats.norm.pdf(ages, 10, 2) / 2 + stats.norm.pdf(ages, 30, 2) / 2
    y = cwb.from_samples([ages], counts=[shares], space="densities")
    assert y.probability((15.5, 24.5)) < 0.01
