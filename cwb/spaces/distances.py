"""Distances and maps between distributions, with their checks and their broadcasting."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import is_concrete, is_eager
from cwb.compiling import quick_jit, side_by_side
from cwb.result import Result, Status, report, stack_results, void
from cwb.solvers import Sinkhorn
from cwb.spaces.base import Distributions, with_leaves
from cwb.spaces.densities import Densities
from cwb.spaces.dispatch import check_pair, renamed, replace_invalid, space_of
from cwb.transport.blur import check_spacing, pair_blur


def squared_distance(a: Distributions, b: Distributions, *, blur: float | None = None) -> Result:
    """The squared 2-Wasserstein distance between ``a`` and ``b``, whose batches broadcast.

    It is exact for quantiles, Gaussians and densities with one axis. With more axes it is the
    Sinkhorn divergence. Lengths on a grid are in its scaled units.

    Args:
        a: Distributions of any type.
        b: Distributions of the same type and dimension. The grid or levels may differ.
        blur: For densities, the divergence's blur; by default chosen from ``a`` and ``b``.

    >>> import cwb
    >>> a, b = cwb.Gaussians([0.0], [[1.0]]), cwb.Gaussians([3.0], [[25.0]])
    >>> float(cwb.squared_distance(a, b).value)
    25.0
    """
    return _compare("squared_distance", a, b, blur)


def transport_map(a: Distributions, b: Distributions, *, blur: float | None = None) -> Result:
    """The optimal transport map from ``a`` to ``b``, whose batches broadcast.

    Returns:
        A `Result`. For densities its value is the image of each point of ``a``'s grid,
        ``(..., *grid.shape, d)`` in the data's units, and is meaningful where ``a`` has mass.
        For quantiles it is the image of each of ``a.values``. For Gaussians it is the pair
        ``(matrix, offset)`` of an affine map.
    """
    return _compare("transport_map", a, b, blur)


def entropic_cost(a: Densities, b: Densities, *, blur: float) -> Result:
    """The mean squared length of the entropic plan with ε = 2 blur², as in the paper's tables.

    This exceeds the squared distance, and is not zero between a density and itself.
    """
    if not isinstance(a, Densities) or blur is None:
        raise TypeError("entropic_cost needs Densities and a numeric blur")
    return _compare("entropic_cost", a, b, blur)


def _compare(name: str, a: Any, b: Any, blur: float | None) -> Result:
    """Apply the space's function ``name`` to each pair of items."""
    check_pair(a, b)
    try:
        shape = np.broadcast_shapes(a.batch_shape, b.batch_shape)
    except ValueError:
        raise ValueError(
            f"the batch shapes {a.batch_shape} and {b.batch_shape} do not broadcast"
        ) from None
    for batch in (a, b):
        if is_concrete(batch):
            batch.check()
    if isinstance(a, Densities):
        if a.grid.scale != b.grid.scale:
            raise ValueError(f"the grids differ in scale: {a.grid.scale} and {b.grid.scale}")
        check_spacing(a.grid)
        if blur is None and a.dimension > 1 and is_concrete(a, b):
            blur = pair_blur(a.mass, a.grid, b.mass, b.grid)
        blur, b = Sinkhorn(blur).blur, renamed(b, a.names)
    elif blur is not None:
        raise ValueError(f"blur applies to Densities only; {type(a).__name__} are exact")
    function = getattr(space_of(a), name)
    if isinstance(a, Densities) and a.dimension > 1 and is_eager(a, b):
        return report(_on_host(function, a, b, shape, blur))
    return report(_for_each_pair(function, a, b, shape, blur))


def _on_host(
    function: Callable[..., Result], a: Any, b: Any, shape: tuple[int, ...], blur: float | None
) -> Result:
    """One compiled comparison for each pair of densities, whatever their number."""
    first, second = (np.broadcast_to(np.asarray(y.mass), shape + y.grid.shape) for y in (a, b))

    def compare(index: tuple[int, ...]) -> Result:
        pair = with_leaves(a, first[index]), with_leaves(b, second[index])
        return _for_each_pair(function, *pair, (), blur)

    size = 4 * max(math.prod(y.grid.shape) for y in (a, b))
    return stack_results(side_by_side(compare, list(np.ndindex(shape)), size), shape)


@quick_jit("function", "shape", "blur")
def _for_each_pair(
    function: Callable[..., Result], a: Any, b: Any, shape: tuple[int, ...], blur: float | None
) -> Result:
    on_grid = isinstance(a, Densities)
    if on_grid:
        function = functools.partial(function, blur=blur)

    def item(batch: Any, index: jax.Array) -> Any:
        rank = len(batch.batch_shape)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[rank:])[index], batch)

    def compare(indices: list[jax.Array]) -> Result:
        first, bad_first = replace_invalid(item(a, indices[0]))
        second, bad_second = replace_invalid(item(b, indices[1]))
        return void(function(first, second), bad_first | bad_second, Status.BAD_INPUT)

    indices = [
        jnp.broadcast_to(jnp.arange(math.prod(y.batch_shape)).reshape(y.batch_shape), shape).ravel()
        for y in (a, b)
    ]
    # Solves on a grid take turns, which bounds their memory; closed forms run side by side.
    results = jax.lax.map(compare, indices) if on_grid else jax.vmap(compare)(indices)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
