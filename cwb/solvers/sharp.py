"""The default solver for densities."""

import dataclasses
import math

import numpy as np

from cwb.arrays import AnyArray, as_host, namespace
from cwb.backends import if_needed
from cwb.grid import Grid
from cwb.result import Result
from cwb.solvers.fallback import entropic_fallback
from cwb.solvers.grids import GridSolver, GridState
from cwb.spaces.densities import Densities
from cwb.transport.grid import mesh, one_axis, unregularised
from cwb.transport.numerics.fixed_point import DEFAULT_TOL


class Sharp(GridSolver):
    """The unregularised barycenter, in open space. The default for densities.

    It finds smooth maps onto the responses, with no blur, and the density comes from the responses
    themselves. A result's ``mismatch`` estimates its error. Where there are no such maps, the
    answer is `Sinkhorn`'s, deconvolved, and ``fallback`` is set. On one axis it then matches
    quantiles instead, which is exact.

    Args:
        blur: That of the fallback. Tests and intervals use it for their embedding.
        tol: The bound on the residual: the L1 differences between the responses, once moved onto
            the answer and summed against the maps' splines, averaged with the absolute weights.
        max_iterations: The most steps to make, any fallback's included.

    >>> import cwb
    >>> y = cwb.Gaussians([[30], [40]], [[[100]], [[25]]]).to_densities(cwb.Grid([(0, 99)], (100,)))
    >>> out = cwb.barycenter(y, [-0.2, 1.2], cwb.Sharp())
    >>> print(f"{out.value.mean()[0]:.0f} {out.value.covariance()[0, 0] ** 0.5:.0f}")
    42 4
    """

    is_default = True
    saved_as = "sharp"

    def init(self, y: Densities, grid: Grid | None) -> GridState:
        state = GridState(y, grid or y.grid)
        source, target = state.domains()
        responses = unregularised.prepare(y.mass, source, target.refined(_parts(state)))
        return GridState(y, state.target, responses)

    def masses(self, state: GridState, weights: AnyArray, differentiated: bool) -> Result:
        """The barycenter as an array."""
        settings = weights, self.tol, self.max_iterations, differentiated
        sharp = as_host(unregularised.barycenter(state.prepared, *settings))
        shape = np.column_stack([state.target.shape, _parts(state)]).ravel()
        mass = sharp.value[: math.prod(shape)].reshape(shape).sum(tuple(range(1, len(shape), 2)))
        # A tolerance that rounding forbids must not cost the better answer.
        is_resolved = sharp.error <= max(self.tol, DEFAULT_TOL)
        is_rough = ~is_resolved & (sharp.iterations < self.max_iterations)

        def rough(is_needed: AnyArray) -> Result:
            spent = namespace(is_needed, sharp).where(
                is_needed, sharp.iterations, self.max_iterations
            )
            if state.y.dimension == 1:
                result = one_axis.barycenter(state.y.mass, weights, *state.domains())
            else:
                result = entropic_fallback(self, state, weights, differentiated, spent)
            result = as_host(result)
            return dataclasses.replace(result, iterations=spent + result.iterations)

        return if_needed(is_rough, rough, dataclasses.replace(sharp, value=mass), differentiated)

    def working_size(self, y: Densities, grid: Grid | None) -> int:
        return max(super().working_size(y, grid), mesh.working_size(y.dimension))


def _parts(state: GridState) -> np.ndarray:
    """How often a cell of the answer is sampled on each axis: once, unless it is coarser."""
    return np.ceil(np.divide(state.target.spacing, state.y.grid.spacing) - 1e-6).astype(int)
