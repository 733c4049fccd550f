import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cwb.transport.grid.splines import Preconditioner, Splines, b_splines, step_for_linear_maps

COUNT, WEIGHTS = 6, np.array([-0.4, 0.5, 0.9])


def setting(ndim):
    """Splines, a density at their points, and changes of marginals that add no mass."""
    rng, points = np.random.default_rng(0), (np.arange(12) + 0.5) / 12
    knots = np.pad(np.linspace(0, 1, COUNT - 2), 3, "edge")
    basis = np.stack([b_splines(knots, 3, points, order) for order in range(2)])
    right = rng.normal(size=(COUNT**ndim, len(WEIGHTS)))
    right = (right - right.mean(axis=0)).reshape(*(COUNT,) * ndim, -1)
    return Splines((basis,) * ndim), rng.uniform(0.5, 1, (len(points),) * ndim), right


def on_points(splines, density, maps, weights, right):
    axes = range(maps.shape[-1])

    def apply(coefficients, matrices):
        slopes = [splines.evaluate(coefficients, unit) for unit in splines.units]
        matrices = matrices.reshape(*matrices.shape, *(1,) * len(axes))
        fluxes = [density * sum(matrices[:, j, k] * slopes[k] for k in axes) for j in axes]
        return splines.against_gradients(fluxes)

    solve = splines.assemble(splines.stiffness(density, jnp.eye(len(axes)))).inverse()
    newton, deviations = Preconditioner(solve, apply), maps - jnp.eye(len(axes))
    excess = right - (right @ weights)[..., None]
    excess -= newton.shift((excess * weights) @ deviations.reshape(len(maps), -1))
    return solve(newton.stretched(excess, deviations))


@pytest.mark.parametrize("step", [on_points, step_for_linear_maps])
def test_the_step_is_newtons_where_maps_only_scale(step, x64):
    (splines, density, right), scales = setting(2), np.array([1.5, 0.8, 4 / 3])
    values, slopes = splines.bases[0]
    gradients = np.kron(slopes, values), np.kron(values, slopes)
    laplacian = sum(g.T * density.ravel() @ g for g in gradients)
    # The unknowns are each potential, and then the change that all the marginals share.
    same = np.eye(COUNT**2)
    system = np.block(
        [
            [np.kron(np.diag(1 / scales), laplacian), np.tile(same, (3, 1))],
            [np.kron(WEIGHTS, same), 0 * same],
        ]
    )
    wanted = np.concatenate([right.reshape(-1, 3).T.ravel(), 0 * same[0]])
    expected = np.linalg.lstsq(system, wanted, rcond=1e-10)[0].reshape(4, -1)[:3].T

    maps = scales[:, None, None] * np.eye(2)
    found = jax.jit(lambda: step(splines, density, maps, WEIGHTS, jnp.asarray(right)))()
    for g in gradients:
        exact = g @ expected
        np.testing.assert_allclose(g @ found.reshape(-1, 3), exact, atol=1e-3 * abs(exact).max())


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_both_forms_of_the_step_agree_on_sheared_maps(ndim, x64):
    splines, density, right = setting(ndim)
    shears = 0.2 * np.random.default_rng(1).normal(size=(3, ndim, ndim))
    arguments = density, np.eye(ndim) + shears + shears.mT, WEIGHTS, right
    quick, general = (
        jax.jit(step)(splines, *arguments) for step in (step_for_linear_maps, on_points)
    )
    np.testing.assert_allclose(quick, general, atol=1e-8 * abs(general).max())
