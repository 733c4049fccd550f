"""Where smooth maps run out: folds, creases, and `Sharp`'s rough answer."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import cwb
from benchmarks import exact
from tests import reference

WEIGHTS = np.array([[0.5, 0.5], [1, 0]])


def across_a_gap(grid):
    """A third of the mass changes mode, so the barycenter has it halfway."""
    left, right = (reference.bell(grid, [at, 48], 9 * np.eye(2)) for at in (20, 76))
    return cwb.Densities([left + 2 * right, 2 * left + right], grid)


def thirds(value):
    return [value.probability([(at - 14, at + 14), None]) for at in (20, 48, 76)]


def test_only_the_item_that_needs_it_falls_back_and_says_so():
    y = across_a_gap(cwb.Grid([(0, 95)] * 2, 96))
    with pytest.warns(cwb.ConvergenceWarning, match="item 0 is not resolved by smooth maps"):
        result = cwb.barycenter(y, WEIGHTS)
    assert result.fallback.tolist() == result.to_pandas()["fallback"].tolist() == [True, False]
    assert reference.l1(result.value[1], y.mass[0]) < 1e-3
    traced = jax.jit(jax.vmap(cwb.barycenter, (None, 0)))(y, WEIGHTS)
    assert traced.converged.all() and traced.fallback.tolist() == [True, False]
    assert reference.l1(traced.value, result.value.mass).max() < 5e-3


@pytest.mark.filterwarnings("ignore::cwb.ConvergenceWarning")
def test_the_fallback_on_a_fine_grid_keeps_to_a_mask():
    fine = cwb.Grid([(0, 95)] * 2, 192)
    wanted = cwb.Grid(fine.bounds, fine.shape, mask=np.broadcast_to(fine.axes[1] > 30, fine.shape))
    result = cwb.predict(cwb.fit([0, 1], across_a_gap(fine)), 0.5, grid=wanted)
    assert result.converged and result.fallback and result.value.grid == wanted
    assert not np.asarray(result.value.mass)[~wanted.mask].any()
    np.testing.assert_allclose(thirds(result.value), 1 / 3, atol=0.01)
    np.testing.assert_allclose(result.value.covariance()[1, 1], 9, rtol=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("side", [96, 192])
def test_the_fallback_counts_what_a_mask_cuts_off(side):
    grid = cwb.Grid([(0, 95)] * 2, side)
    inside = grid.axes[1] > 44.5
    wanted = cwb.Grid(grid.bounds, grid.shape, mask=np.broadcast_to(inside, grid.shape))
    result = cwb.predict(cwb.fit([0, 1], across_a_gap(grid)), 0.5, grid=wanted)
    cut = grid.axes[1][inside][0] - grid.spacing[1] / 2
    assert result.fallback
    np.testing.assert_allclose(result.edge, norm.cdf(cut, 48, 3), atol=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("t", [1.5, 2.5, 3])
def test_smooth_maps_measure_the_mass_that_folds(t):
    first, second = exact.skew(9, 2), exact.skew(3, 3)
    levels = norm.cdf(exact.bell(0, 1))
    turned_back = np.diff(levels)[np.diff((1 - t) * first + t * second) < 0].sum()
    laws = [[first, second], [exact.bell(0, 6), exact.bell(1, 6.5)]]
    y, weights, _ = exact.problem(laws, [1 - t, t], np.array([[0.8, 0.6], [-0.6, 0.8]]))
    result = cwb.barycenter(y, weights)
    assert not result.fallback
    np.testing.assert_allclose(result.folded, turned_back, atol=0.03)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sinkhorn_gives_one_answer_or_a_sign_where_modes_meet():
    line, rng, outcomes = cwb.Grid([(0, 99)], 100), np.random.default_rng(0), set()
    from_a_flat_start = cwb.Sinkhorn(geometry=line.geometry(1.25))
    for _ in range(40):
        gaps, width = rng.uniform(16, 24) * np.array([1, 0.7]), rng.uniform(2.5, 4)
        t = (gaps[0] - rng.uniform(0.5, 4) * width) / (gaps[0] - gaps[1])
        centres = rng.uniform(47, 53) + gaps[:, None, None] * np.array([[-1], [1]])
        y = cwb.Densities(norm.pdf(line.axes[0], centres, [[width], [1.1 * width]]).sum(1), line)
        result = cwb.barycenter(y, [1 - t, t], cwb.Sinkhorn(1.25))
        other = cwb.barycenter(y, [1 - t, t], from_a_flat_start)
        if result.converged and other.converged:
            has_sign = result.folded > 0.05 or result.mismatch > 0.04
            outcomes.add(
                (bool(has_sign), bool(reference.l1(result.value, other.value.mass) > 0.04))
            )
    # Some agree with no sign, some differ with one, and none differs without.
    assert outcomes - {(True, False)} == {(False, False), (True, True)}
