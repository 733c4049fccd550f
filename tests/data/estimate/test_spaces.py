"""``space=``, against NumPy and pandas. Nothing here solves, so little compiles."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import cwb
from cwb.data.notes import DataWarning

SPACES = ("quantiles", "densities", "gaussians", "samples")
COLUMNS = [f"v{k}" for k in range(12)]


def normal(sizes, dimension, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(20, 1, (size, dimension)) for size in sizes]


@pytest.fixture
def table():
    """Three clinics of 30, 40 and 50 shuffled rows, and one of two rows."""
    rng = np.random.default_rng(1)
    clinic = rng.permutation(np.repeat([0, 1, 2, 3], [30, 40, 50, 2]))
    frame = pd.DataFrame(rng.normal(20 + clinic[:, None], 1, (len(clinic), 12)), columns=COLUMNS)
    return frame.assign(clinic=clinic, dose=2.0 * clinic, w=rng.uniform(1, 3, len(clinic)))


def test_samples_are_the_rows_with_their_weights(table):
    with pytest.warns(DataWarning, match="1 group too small"):
        _, y = cwb.from_table(table, "dose", COLUMNS, weight="w", space="samples")
    assert (y.names, y.scale, y.lower, y.upper) == (tuple(COLUMNS), None, None, None)
    for points, mass, (_, rows) in zip(*y.own_points(), table.groupby("dose"), strict=False):
        np.testing.assert_allclose(points[mass > 0], rows[COLUMNS], rtol=1e-6)
        np.testing.assert_allclose(mass[mass > 0], rows.w / rows.w.sum(), rtol=1e-6)


def test_gaussians_have_the_weighted_moments(table):
    table = table[table.clinic < 3]
    _, y = cwb.from_table(table, "dose", COLUMNS, weight="w", space="gaussians")
    assert y.names == tuple(COLUMNS)
    for mean, covariance, (_, rows) in zip(*y.host_moments(), table.groupby("dose"), strict=True):
        np.testing.assert_allclose(mean, np.average(rows[COLUMNS], 0, rows.w), rtol=1e-6)
        expected = np.cov(rows[COLUMNS].T, aweights=rows.w, ddof=0)
        np.testing.assert_allclose(covariance, expected, atol=1e-6)


def test_only_equal_unweighted_samples_go_without_masses():
    assert cwb.from_samples(normal([5, 5], 2), space="samples").is_even
    assert not cwb.from_samples(normal([5, 4], 2), space="samples").is_even
    y = cwb.from_samples([[1, 2, 9], [3, 4, 5]], weights=[[1, 3, 0], [1, 1, 2]], space="samples")
    assert y.host_moments()[0].tolist() == [[1.75], [4.25]]


@pytest.mark.filterwarnings("ignore:Dropped 1 group")
@pytest.mark.parametrize("weight", [None, "w"])
def test_x_is_the_same_in_every_space(table, weight):
    weights = table.w if weight else pd.Series(1.0, table.index)
    kish = weights.groupby(table.clinic).agg(lambda w: w.sum() ** 2 / (w**2).sum())
    for space in SPACES:
        x, y = cwb.from_table(table, "dose", "v0", group="clinic", weight=weight, space=space)
        assert type(y).__name__.lower() == space
        assert (x.tolist(), x.names, x.groups.tolist()) == ([0, 2, 4], ("dose",), [0, 1, 2])
        np.testing.assert_allclose(x.sizes, kish[:3])


@pytest.mark.parametrize("space", ["densities", "gaussians", "samples"])
def test_mixed_units_get_one_scale_in_every_space(space):
    def scale(**options):
        y = cwb.from_samples(samples, space=space, names=["a", "b"], **options)
        return (y.own_grid() or y).scale

    samples = [sample * [1, 50] for sample in normal([200, 300], 2)]
    with pytest.warns(DataWarning, match="more than threefold"):
        automatic = scale()
    np.testing.assert_allclose(automatic, np.mean([each.var(0) for each in samples], 0) ** 0.5)
    assert scale(scale={"B": 40, "a": 2}) == scale(scale=[2, 40]) == (2, 40)


def test_samples_stop_at_zero_and_at_given_bounds():
    def support(**bounds):
        return cwb.from_samples(samples, space="samples", names=list("abc"), **bounds).support

    skewed = np.random.default_rng(0).exponential(1, (2, 100, 3))
    samples, inf = skewed * [1, -1, 1] + [0, 0, 30], np.inf
    assert support().tolist() == [[0, -inf, -inf], [inf, 0, inf]]
    assert support(lower=-inf, upper={"c": 99}).tolist() == [[-inf] * 3, [inf, 0, 99]]
    with pytest.raises(ValueError, match="in a, outside the bounds"):
        support(upper=[1, None, None])


@pytest.mark.filterwarnings("ignore:The columns' spreads")
@pytest.mark.parametrize("space", ["gaussians", "samples"])
@pytest.mark.parametrize("sizes", [(1, 1), (1, 3), (3, 3)])
def test_few_rows_ties_and_a_constant_column(space, sizes):
    samples = [sample.round() * [1, 1, 1, 1, 0] + 7 for sample in normal(sizes, 5, seed=3)]
    with pytest.warns(DataWarning, match="Constant in every group.*'column 4'"):
        means, covariances = cwb.from_samples(samples, space=space).host_moments()
    np.testing.assert_allclose(means, [each.mean(0) for each in samples], rtol=1e-6)
    np.testing.assert_allclose(covariances, [np.cov(each.T, ddof=0) for each in samples], atol=1e-6)


def test_two_hundred_weighted_columns():
    samples, weights = normal([60, 60], 200), [np.arange(1, 61)] * 2
    assert cwb.from_samples(samples, weights=weights, space="samples").points.shape == (2, 60, 200)
    assert cwb.from_samples(normal([60, 60], 201), space="gaussians").dimension == 201


GRID = cwb.Grid([(0, 40)], (8,))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (1, {"space": "points"}, "one of 'quantiles'.*got 'points'"),
        (1, {"space": cwb.Samples}, "space must be one of"),
        (2, {"space": "quantiles"}, "for one column, but there are 2"),
        (1, {"space": "quantiles", "grid": GRID}, "grid= has no meaning for quantiles"),
        (1, {"scale": 2}, "scale= has no meaning for quantiles"),
        (1, {"space": "densities", "levels": 9}, "levels= is for the quantiles"),
        (1, {"grid": GRID, "scale": 2}, "grid= or scale=, not both"),
        (1, {"space": "samples", "grid": GRID}, "grid= has no meaning for samples"),
        (1, {"space": "samples", "levels": 9}, "levels= has no meaning"),
        (2, {"space": "samples", "smoothing": 0}, "smoothing.* to quantiles or densities"),
        (2, {"space": "gaussians", "shrink": False}, "shrink= has no meaning for gaussians"),
        (2, {"space": "gaussians", "lower": [0, None]}, "lower.* has no meaning for gaussians"),
        (9, {}, r'9 columns.*space="samples" \(--space samples\)'),
        (201, {"space": "samples"}, "201 columns is over the limit of 200"),
    ],
)
def test_what_does_not_suit_the_space_is_refused_before_a_file_is_read(columns, options, message):
    with pytest.raises(ValueError, match=message):
        cwb.from_samples(normal([3, 3], columns), **options)
    with pytest.raises(ValueError, match=message):
        cwb.from_table("absent.csv", "x", [f"v{k}" for k in range(columns)], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": [1, 0]}, "one positive number per axis"),
        ({"scale": {"a": 1}, "names": ["a", "b"]}, "a unit for each of 'a', 'b'"),
        ({"lower": {"c": 1}, "names": ["a", "b"]}, "no column 'c'"),
        ({"lower": {"a": 1}}, "give names= too"),
    ],
)
def test_a_bad_scale_or_bound_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cwb.from_samples(normal([3, 3], 2), space="samples", **options)


def test_very_unequal_groups_are_refused_before_they_are_padded():
    samples = normal([200_000] + [3] * 1999, 1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"200,000 rows.*median has 3\. Draw at most 134,217"):
            cwb.from_samples(samples, space="samples")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_very_unequal_list_is_refused_by_samples_too():
    with pytest.raises(ValueError, match=r"1,000,000 rows of the largest, and the median has 5"):
        cwb.Samples(normal([10**6] + [5] * 2000, 1))


def test_equally_long_vectors_are_one_sample_and_a_list_of_them_says_so(recwarn):
    vectors = [[1, 2, 3], [4, 5, 6]]
    quiet = cwb.Samples(np.array(vectors)), cwb.Samples(vectors, names=list("abc"))
    assert cwb.Samples(np.array(vectors)[..., None]).mean().tolist() == [[2], [5]]
    assert not recwarn
    with pytest.warns(DataWarning, match="rows of one sample in 3 variables"):
        listed = cwb.Samples(vectors)
    assert [y.mean().tolist() for y in (listed, *quiet)] == [[2.5, 3.5, 4.5]] * 3


def test_a_coarse_grid_points_to_samples():
    with pytest.warns(DataWarning, match='too coarse.*space="samples"'):
        cwb.from_samples(normal([50, 50], 1), grid=GRID)


def test_one_column_gets_a_fine_grid():
    samples = normal([200, 300], 1)
    y = cwb.from_samples(samples, space="densities")
    means, covariances = y.host_moments()
    assert y.grid.shape == (256,)
    np.testing.assert_allclose(means.ravel(), [each.mean() for each in samples], rtol=1e-5)
    np.testing.assert_allclose(covariances.ravel(), [each.var() for each in samples], rtol=1e-3)
