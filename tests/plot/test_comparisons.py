"""Plots of modes, maps and calibration against closed forms."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, stats

import cwb
from cwb import plot
from cwb.inference.modes import principal_modes
from tests.test_seams import Uniforms

NAMES = (r"$\oops$", "_b $x^$")
LEVELS = (np.arange(200) + 0.5) / 200
FIRST, SECOND = np.tile([-1.0, 1.0], 12), np.repeat([-1.0, 1.0], 12)
SOURCE, TARGET = np.array([[1, 0.5], [0.5, 1]]), np.array([[2, -0.4], [-0.4, 1]])


def normals(means, spreads):
    means, spreads = np.broadcast_arrays(means, spreads)
    return cwb.Gaussians(means[..., None], spreads[..., None, None] ** 2, names=NAMES[0])


def pair():
    return cwb.Gaussians([[0, 0], [2, 1]], [SOURCE, TARGET], names=NAMES)


def arrows(ax):
    found = ax.collections[-1]
    tails = np.column_stack([found.X, found.Y])
    return tails, tails + np.column_stack([found.U, found.V])


def test_modes_of_one_variable_are_curves_with_shares_and_folds(texts):
    # Without a name, this shares its compilation with the tests of principal_modes.
    y = normals(3 * FIRST, 1.5 + SECOND).renamed(None)
    with pytest.warns(cwb.ExtrapolationWarning):
        figure = plot.modes(principal_modes(y))
    for ax, mean, spread in zip(figure.axes, (3, 0), (1.5, 2.5), strict=True):
        points, heights = ax.lines[3].get_data()
        np.testing.assert_allclose(heights, stats.norm.pdf(points, mean, spread), atol=1e-4)
    assert {"mode 2: 10% of the variance", "−2 SD folded"} <= texts(figure)


def test_modes_of_two_variables_are_contours():
    y = cwb.Gaussians(np.column_stack([SECOND, 3 * FIRST]), [np.eye(2)] * 24)
    figure = plot.modes(principal_modes(y), [0, 2])
    for ax, centre in zip(figure.axes, ([0, 6], [2, 0]), strict=True):
        squares = ((ax.collections[1].get_paths()[0].vertices - centre) ** 2).sum(axis=1)
        np.testing.assert_allclose(stats.chi2.cdf(squares, 2), 0.5, atol=0.015)


def test_arrows_on_a_line_join_equal_quantiles_of_any_two_spaces(texts):
    a, b = normals(1.0, 2.0), Uniforms(*jax.device_put([5.0, 3.0]))
    fit = cwb.fit([0, 1], normals([0.0, 1.0], 1.0))
    ax = plot.transport(a, b, [1, 3], fit=fit).axes[0]
    tails, heads = arrows(ax)
    np.testing.assert_allclose(heads[:, 0], 2 + 6 * stats.norm.cdf(tails[:, 0], 1, 2), atol=1e-5)
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--"]
    assert {"from x = 1", "to x = 3 (extrapolated)", NAMES[0]} <= texts(ax.figure)


@pytest.mark.parametrize("on_grid", [False, True])
def test_arrows_in_the_plane_follow_the_map_where_there_is_mass(on_grid):
    y = pair().to_densities(cwb.Grid([(-7, 7), (-8, 8)], (40, 40))) if on_grid else pair()
    tails, heads = (ends[:, ::-1] for ends in arrows(plot.transport(*y, axes=NAMES[::-1]).axes[0]))
    root = linalg.sqrtm(SOURCE)
    matrix = linalg.inv(root) @ linalg.sqrtm(root @ TARGET @ root) @ linalg.inv(root)
    np.testing.assert_allclose(heads, tails @ matrix + [2, 1], atol=0.1 if on_grid else 1e-4)
    enclosed = stats.chi2.cdf((tails @ linalg.inv(SOURCE) * tails).sum(axis=1), 2)
    assert len(tails) > 20 and 0.8 < enclosed.max() < 0.95


def test_calibration_is_the_normal_probability_of_each_interval(texts):
    means, spreads = np.array([0.0, 1.0]), np.array([2.0, 0.7])
    observed = normals(means, spreads)
    ax = plot.calibration({NAMES[1]: normals(0.0, 1.0), "right": observed}, observed).axes[0]
    levels, shares = ax.lines[1].get_data()
    reach = stats.norm.ppf(0.5 + levels / 2)[:, None]
    expected = stats.norm.cdf(reach, means, spreads) - stats.norm.cdf(-reach, means, spreads)
    np.testing.assert_allclose(shares, expected.mean(axis=1), atol=2e-3)
    np.testing.assert_allclose(ax.lines[2].get_ydata(), levels, atol=1e-3)
    assert "right: 90% intervals hold 90%" in texts(ax.figure)


def test_an_atom_is_shared_fairly_even_if_rounding_moves_it():
    counts = stats.poisson.ppf(LEVELS, 1).astype(np.float32)
    nudged = cwb.Quantiles(counts * np.float32(1 + 1e-7))
    levels, shares = plot.calibration(nudged, cwb.Quantiles(counts)).axes[0].lines[1].get_data()
    np.testing.assert_allclose(shares, levels, atol=2e-3)
    # Every observation is 0, whose predicted rank is uniform up to 1/e.
    shares = plot.calibration(nudged, cwb.Quantiles(0 * counts)).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(shares, (1 - np.e * (1 - levels) / 2).clip(0), atol=0.01)


def test_calibration_matches_variables_by_name_and_counts_what_it_leaves_out():
    y = pair()
    predicted = jax.tree.map(lambda leaf: np.stack([leaf[0] * np.nan, leaf[1]]), y)
    figure = plot.calibration(predicted.marginal((1, 0)), y)
    for ax in figure.axes:
        np.testing.assert_allclose(*ax.lines[1].get_data(), atol=1e-3)
    assert figure.axes[0].get_title(loc="left") == "1 response, 1 left out with no prediction"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.modes(pair()), "what cwb.principal_modes returns"),
        (lambda: plot.transport(pair(), pair()[0]), "a must be one distribution"),
        (lambda: plot.transport(pair()[0], normals(0.0, 1.0)), "a has dimension 2"),
        (lambda: plot.calibration(pair(), np.ones(3)), "observed must be"),
        (lambda: plot.calibration(normals(FIRST, 1.0), normals([0.0, 1.0], 1.0)), "holds 24"),
        (lambda: plot.calibration({}, pair()), "empty"),
    ],
)
def test_a_wrong_call_names_its_cause_and_leaves_no_figure(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
    assert not plt.get_fignums()
