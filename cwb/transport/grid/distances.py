"""The distance, the entropic cost and the transport map between two densities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray
from cwb.backends import map_costly
from cwb.grid import OnGrid, centre, scaled_axes
from cwb.result import Result, closed_form, iterated
from cwb.transport.grid.blur import LEAST_PAIR_BLUR, Blur, cell, pair_blur
from cwb.transport.grid.plans import solve_pair, tolerance
from cwb.transport.line.cells import cumulative, quantiles_of_cells, squared_distance_of_cells


def squared_distance(a: OnGrid, b: OnGrid, blur: float | None) -> Result:
    """The Sinkhorn divergence, or the exact value for one axis when no blur is asked for."""
    if a.grid.ndim == 1 and blur is None:
        edges_b = _cell_edges(b) + _shift(a, b)
        return closed_form(squared_distance_of_cells(a.mass, _cell_edges(a), b.mass, edges_b))
    values, errors, iterations = _each("dual_value", [(a, b), (a, a), (b, b)], _blur(a, b, blur))
    divergence = jnp.maximum(values[0] - (values[1] + values[2]) / 2, 0)
    return iterated(divergence, errors.max(), iterations.sum(), tolerance())


def entropic_cost(a: OnGrid, b: OnGrid, blur: float) -> Result:
    """The mean squared length of the entropic plan."""
    values, errors, iterations = _each("cost", [(a, b)], _blur(a, b, blur))
    return iterated(values[0], errors[0], iterations[0], tolerance())


def transport_map(a: OnGrid, b: OnGrid, blur: float | None) -> Result:
    """The image of each of ``a``'s grid points, in the data's units."""
    if a.grid.ndim == 1 and blur is None:
        cdf = cumulative(a.mass)
        images = quantiles_of_cells(b.mass, _cell_edges(b), (cdf[1:] + cdf[:-1]) / 2)
        return closed_form(centre(b.grid) + images[:, None] * np.array(b.grid.scale))
    maps, errors, iterations = _each("map", [(a, b), (a, a)], _blur(a, b, blur))
    # An entropic map draws points towards the modes. The map from a to itself does so equally.
    moves = jnp.moveaxis(maps[0] - maps[1], 0, -1) * np.array(a.grid.scale)
    points = np.stack(np.meshgrid(*a.grid.axes, indexing="ij"), axis=-1)
    return iterated(points + moves, errors.max(), iterations.sum(), tolerance())


def _each(quantity: str, pairs: list[tuple[OnGrid, OnGrid]], blur: Blur) -> Any:
    """A quantity of each pair's plan, with its error and iterations, stacked."""

    def solve(pair: tuple[OnGrid, OnGrid]) -> tuple[jax.Array, ...]:
        a, b = pair
        axes = scaled_axes(a.grid), scaled_axes(b.grid)
        plan = solve_pair(a.mass, b.mass, *axes, _shift(a, b), blur)
        return getattr(plan, quantity)(), plan.solution.error, plan.solution.iterations

    def stack(*arrays: AnyArray) -> jax.Array:
        return jnp.stack(arrays)

    # Pairs on one grid share one compiled solve.
    if len({jax.tree.structure(pair) for pair in pairs}) == 1:
        return map_costly(solve, jax.tree.map(stack, *pairs), pairs[0][0].mass.size)
    return jax.tree.map(stack, *map(solve, pairs))


def _blur(a: OnGrid, b: OnGrid, blur: float | None) -> Blur:
    if blur is not None:
        return Blur(blur, blur)
    least = LEAST_PAIR_BLUR * max(cell(a.grid), cell(b.grid))
    return Blur(pair_blur(a.mass, a.grid, b.mass, b.grid), least)


def _shift(a: OnGrid, b: OnGrid) -> np.ndarray:
    """From the centre of ``a``'s grid to that of ``b``'s, in scaled units."""
    return (centre(b.grid) - centre(a.grid)) / a.grid.scale


def _cell_edges(y: OnGrid) -> np.ndarray:
    """The ends of cells of equal width, so that moving a point mass costs what it should."""
    (axis,) = scaled_axes(y.grid)
    return np.append(axis, 2 * axis[-1] - axis[-2]) - (axis[1] - axis[0]) / 2
