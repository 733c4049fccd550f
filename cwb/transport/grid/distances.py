"""The distance, the entropic cost and the transport map between two densities.

Each public function turns the grids into arrays, and hands those to one compiled program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray
from cwb.backends import map_costly
from cwb.compiling import compiled
from cwb.grid import OnGrid, centre, scaled_axes
from cwb.result import Result, closed_form, iterated
from cwb.transport.grid.blur import LEAST_PAIR_BLUR, cell, pair_blur
from cwb.transport.grid.kernel import GaussianKernel, tiling
from cwb.transport.grid.plans import solve_pair, tolerance
from cwb.transport.line.cells import cumulative, quantiles_of_cells, squared_distance_of_cells


class _Task(NamedTuple):
    """The arguments of `solve_pair`."""

    source: jax.Array
    target: jax.Array
    kernel: GaussianKernel
    offset: AnyArray


def squared_distance(a: OnGrid, b: OnGrid, blur: float | None) -> Result:
    """The Sinkhorn divergence, or the exact value for one axis when no blur is asked for."""
    if a.grid.ndim == 1 and blur is None:
        return _distance_on_line(a.mass, _cell_edges(a), b.mass, _cell_edges(b) + _shift(a, b))
    return _divergence(_tasks([(a, b), (a, a), (b, b)], blur))


def entropic_cost(a: OnGrid, b: OnGrid, blur: float) -> Result:
    """The mean squared length of the entropic plan."""
    return _cost(_tasks([(a, b)], blur))


def transport_map(a: OnGrid, b: OnGrid, blur: float | None) -> Result:
    """The image of each of ``a``'s grid points, in the data's units."""
    scale = np.array(a.grid.scale)
    if a.grid.ndim == 1 and blur is None:
        return _map_on_line(a.mass, b.mass, _cell_edges(b), centre(b.grid), scale)
    return _map(_tasks([(a, b), (a, a)], blur), a.grid.axes, scale)


@compiled()
def _distance_on_line(*masses_and_edges: jax.Array) -> Result:
    return closed_form(squared_distance_of_cells(*masses_and_edges))


@compiled()
def _map_on_line(
    source: jax.Array, target: jax.Array, edges: jax.Array, origin: jax.Array, scale: jax.Array
) -> Result:
    cdf = cumulative(source)
    images = quantiles_of_cells(target, edges, (cdf[1:] + cdf[:-1]) / 2)
    return closed_form(origin + images[:, None] * scale)


@compiled()
def _divergence(tasks: list[_Task]) -> Result:
    values, *progress = _each("dual_value", tasks)
    return iterated(jnp.maximum(values[0] - (values[1] + values[2]) / 2, 0), *progress)


@compiled()
def _cost(tasks: list[_Task]) -> Result:
    values, *progress = _each("cost", tasks)
    return iterated(values[0], *progress)


@compiled()
def _map(tasks: list[_Task], axes: tuple[jax.Array, ...], scale: jax.Array) -> Result:
    maps, *progress = _each("map", tasks)
    # An entropic map draws points towards the modes. The map from a to itself does so equally.
    moves = jnp.moveaxis(maps[0] - maps[1], 0, -1) * scale
    return iterated(jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1) + moves, *progress)


def _each(quantity: str, tasks: list[_Task]) -> tuple[Any, ...]:
    """A quantity of each plan, stacked, with the worst error, the iterations and the tolerance."""

    def solve(task: _Task) -> tuple[jax.Array, ...]:
        plan = solve_pair(*task)
        return getattr(plan, quantity)(), plan.solution.error, plan.solution.iterations

    def stack(items: list[Any]) -> Any:
        return jax.tree.map(lambda *arrays: jnp.stack(arrays), *items)

    # Plans of one shape share one compiled solve.
    if len({(task.kernel.tilings, task.source.shape, task.target.shape) for task in tasks}) == 1:
        values, errors, iterations = map_costly(solve, stack(tasks), tasks[0].source.size)
    else:
        values, errors, iterations = stack(list(map(solve, tasks)))
    return values, errors.max(), iterations.sum(), tolerance()


def _tasks(pairs: list[tuple[OnGrid, OnGrid]], blur: AnyArray) -> list[_Task]:
    (a, b), least = pairs[0], blur
    if blur is None:
        least = LEAST_PAIR_BLUR * max(cell(a.grid), cell(b.grid))
        blur = pair_blur(a.mass, a.grid, b.mass, b.grid)

    def task(a: OnGrid, b: OnGrid) -> _Task:
        axes = scaled_axes(a.grid), scaled_axes(b.grid)
        tilings = tuple(tiling(z, y, least) for z, y in zip(*axes, strict=True))
        return _Task(a.mass, b.mass, GaussianKernel(*axes, 2 * blur**2, tilings), _shift(a, b))

    return [task(*pair) for pair in pairs]


def _shift(a: OnGrid, b: OnGrid) -> np.ndarray:
    """From the centre of ``a``'s grid to that of ``b``'s, in scaled units."""
    return (centre(b.grid) - centre(a.grid)) / a.grid.scale


def _cell_edges(y: OnGrid) -> np.ndarray:
    """The ends of cells of equal width, so that moving a point mass costs what it should."""
    (axis,) = scaled_axes(y.grid)
    return np.append(axis, 2 * axis[-1] - axis[-2]) - (axis[1] - axis[0]) / 2
