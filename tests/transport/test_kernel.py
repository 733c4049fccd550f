import jax
import numpy as np
import pytest
from ott.geometry.grid import Grid
from scipy.special import logsumexp

from cwb.transport.grid.geometry import SeparableGeometry
from cwb.transport.grid.kernel import EMPTY, tiling
from cwb.transport.grid.nodes import coarse_axis, restriction


def test_it_is_otts_grid():
    axes, rng = [np.linspace(0, 1, 21), np.linspace(-1, 1, 9)], np.random.default_rng(0)
    ours = SeparableGeometry(axes, axes, 0.005, tuple(tiling(x, x, 0.05) for x in axes))
    vector, zero = rng.normal(size=189).astype(np.float32), np.zeros(189, np.float32)

    @jax.jit
    def products(geometry):
        return geometry.apply_kernel(vector), geometry.apply_lse_kernel(
            zero, vector, 0.005, axis=1
        )[0]

    np.testing.assert_allclose(products(ours), products(Grid(x=axes, epsilon=0.005)), atol=2e-4)


@pytest.mark.parametrize("spacing", [0.2, 1.0])
def test_it_is_exact_for_wild_potentials_on_uneven_points(spacing):
    rng, rows = np.random.default_rng(0), spacing * np.arange(200.0)
    columns, shifts = coarse_axis(np.linspace(0, 60, 200), 1.2), rng.normal(0, 10, (60, 1))
    potentials = rng.normal(size=(60, len(columns))) * np.geomspace(1, 300, 60)[:, None]
    potentials[rng.random(potentials.shape) < 0.5] = EMPTY
    kernel = SeparableGeometry([rows], [columns], 2.0, (tiling(rows, columns, 1.0),), shifts)
    costs = (rows[:, None] - columns + shifts[..., None]) ** 2 / 2
    applied = jax.jit(lambda h: kernel.apply_lse_kernel(None, 2 * h, 2.0, axis=1)[0] / 2)(
        potentials
    )
    np.testing.assert_allclose(applied, logsumexp(potentials[:, None] - costs, 2), 2e-6, 5e-4)


@pytest.mark.parametrize("count", [20, 101, 1000])
def test_coarse_points_keep_the_sum_of_a_bell_at_the_edge(count):
    axis = np.linspace(0, 1, count)
    nodes = coarse_axis(axis, 0.1)
    assert len(nodes) < 17 and np.diff(nodes).max() <= 0.1 + 1e-9
    total = restriction(axis, nodes).sum(axis=1) @ np.exp(-50 * nodes**2)
    np.testing.assert_allclose(total, np.exp(-50 * axis**2).sum(), rtol=1e-4)
