"""Other libraries' barycenters at their best correct settings, in float64."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cwb

MOST_ITERATIONS = 2000  # ott-jax's own default
# With negative weights its first residuals overflow, and a NaN would stop it.
LEAST_ITERATIONS = 5


class Stop(NamedTuple):
    """The first iteration that is accurate enough, and where ``threshold`` stops the solver."""

    least: int
    iterations: int
    threshold: float


class OttJax:
    """``FixedBarycenter`` on a ``Grid`` in scaling mode, from its default start, under jit.

    Its iteration count is static, so each count would compile anew. Its threshold is traced, so a
    query is stopped by a threshold just above its residual at the wanted iteration. Checking at
    every iteration is free: ott-jax computes the residual whether or not it looks at it.
    """

    def __init__(self, y: cwb.Densities, blur: float) -> None:
        self._axes, self._epsilon = y.grid.axes, 2 * blur**2
        self._masses = jnp.asarray(_masses(y).reshape(len(y), -1))
        assert self._masses.dtype == np.float64
        self._solve, self._step = jax.jit(self._solution), jax.jit(self._iteration)
        self._solve_together = jax.jit(jax.vmap(self._solution, (None, 0, 0)))

    def solve(self, weights: np.ndarray, threshold: float) -> tuple[np.ndarray, int]:
        """The flat masses, and the number of iterations that ott-jax made."""
        mass, residuals = self._solve(self._masses, weights, threshold)
        return np.asarray(mass), int((np.asarray(residuals) >= 0).sum())

    def solve_all(self, weights: jax.Array, thresholds: jax.Array) -> Any:
        """A solve for each row: in turn on a CPU, and elsewhere under vmap."""
        if jax.default_backend() != "cpu":
            return self._solve_together(self._masses, weights, thresholds)
        return [self._solve(self._masses, *each) for each in zip(weights, thresholds, strict=True)]

    def find_stop(self, weights: np.ndarray, exact: np.ndarray, accuracy: float) -> Stop | None:
        """Follow the iteration until it is within ``accuracy`` in L1; None if it never is."""
        geometry = self._geometry()
        potentials = geometry.apply_cost(self._masses.T, axis=0).T
        scalings = geometry.scaling_from_potential(potentials - weights @ potentials)
        least, lowest = 0, np.inf
        for count in range(1, MOST_ITERATIONS + 1):
            scalings, mass, residual = self._step(self._masses, weights, scalings)
            if count <= LEAST_ITERATIONS:
                continue
            if not np.isfinite(residual := float(residual)):
                break
            if np.abs(np.asarray(mass) - exact.ravel()).sum() <= accuracy:
                least = least or count
                # A threshold can only stop the solver at a residual lower than all before it.
                if residual < lowest:
                    return Stop(least, count, (residual + min(lowest, 2 * residual)) / 2)
            lowest = min(lowest, residual)
        return None

    def _geometry(self) -> Any:
        from ott.geometry.grid import Grid

        return Grid(x=[jnp.asarray(x) for x in self._axes], epsilon=self._epsilon)

    def _solution(self, masses: jax.Array, weights: jax.Array, threshold: float) -> tuple:
        from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
        from ott.solvers.linear.discrete_barycenter import FixedBarycenter

        solver = FixedBarycenter(
            threshold,
            inner_iterations=1,
            min_iterations=LEAST_ITERATIONS,
            max_iterations=MOST_ITERATIONS,
            lse_mode=False,
        )
        output = solver(FixedBarycenterProblem(self._geometry(), masses, weights))
        return output.histogram, output.errors

    def _iteration(self, masses: jax.Array, weights: jax.Array, scalings: jax.Array) -> tuple:
        geometry = self._geometry()
        smooth = jax.vmap(geometry.apply_kernel)
        own = jax.vmap(geometry.update_scaling)(scalings, masses)
        marginals = smooth(own)
        mass = jnp.prod(marginals ** weights[:, None], axis=0)
        scalings = mass / marginals
        return scalings, mass, jnp.abs(own * smooth(scalings) - masses).sum(axis=1).mean()


def pot_debiased(
    y: cwb.Densities, weights: np.ndarray, blur: float, most: int
) -> tuple[np.ndarray, int]:
    """POT's debiased barycenter on a square grid at a ``blur`` in cells, and its iterations."""
    from ot.bregman import convolutional_barycenter2d_debiased

    # POT takes every image to be the unit square.
    epsilon = 2 * (blur / (y.grid.shape[0] - 1)) ** 2
    with np.errstate(all="ignore"):
        # The default `stabThr` is wrong with negative weights.
        mass, log = convolutional_barycenter2d_debiased(
            _masses(y), epsilon, weights, numItermax=most, stabThr=1e-300, log=True, warn=False
        )
    return mass, log["niter"] + 1


def _masses(y: cwb.Densities) -> np.ndarray:
    # Scaling mode divides by what it has smoothed, so exact zeros would give it NaN.
    masses = np.asarray(y.mass, np.float64) + 1e-100
    return masses / masses.sum(axis=(1, 2), keepdims=True)
