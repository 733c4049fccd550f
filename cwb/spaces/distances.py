"""Distances and maps between distributions, with their checks and their broadcasting."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import is_concrete, is_eager
from cwb.backends import map_costly, on_accelerator
from cwb.compiling import compiled, side_by_side
from cwb.faults import report
from cwb.result import Result, Status, invalidate, stack_results
from cwb.spaces.base import Distributions, check_pair
from cwb.spaces.densities import Densities
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative


def squared_distance(a: Distributions, b: Distributions, *, blur: float | None = None) -> Result:
    """The squared 2-Wasserstein distance between ``a`` and ``b``, whose batches broadcast.

    It is exact for Gaussians, and in one dimension. For other densities and samples it is the
    Sinkhorn divergence. Lengths are in the units of any ``scale``.

    Args:
        a: Distributions of any type.
        b: Distributions of the same type and dimension. The grid or levels may differ.
        blur: For densities and samples, the divergence's blur. By default it follows from them.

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
        For quantiles it is the image of each of ``a.values``, and for samples the mean image of
        each of ``a.points``. For Gaussians it is the pair ``(matrix, offset)`` of an affine map.

    >>> import cwb
    >>> cwb.transport_map(cwb.Quantiles([0, 1]), cwb.Quantiles([2, 6])).value.tolist()
    [2.0, 6.0]
    """
    return _compare("transport_map", a, b, blur)


def entropic_cost(a: Densities, b: Densities, *, blur: float) -> Result:
    """The mean squared length of the entropic plan with ε = 2 blur², as in the paper's tables.

    This exceeds the squared distance, and is not zero between a density and itself.

    >>> import cwb
    >>> a, b = cwb.Densities([[1, 0, 0, 0], [0, 0, 0, 1]], cwb.Grid([(0, 3)], (4,)))
    >>> round(float(cwb.entropic_cost(a, b, blur=1.0).value), 2)
    9.0
    """
    if not isinstance(a, Densities) or blur is None:
        raise TypeError("entropic_cost needs Densities and a numeric blur")
    return _compare("entropic_cost", a, b, blur)


@nan_has_no_derivative
def _compare(name: str, a: Distributions, b: Distributions, blur: float | None) -> Result:
    """Apply the space's method for ``name`` to each pair of items."""
    check_pair(a, b)
    a, b = a.bare(), b.bare()
    try:
        shape = np.broadcast_shapes(a.batch_shape, b.batch_shape)
    except ValueError:
        raise ValueError(
            f"the batch shapes {a.batch_shape} and {b.batch_shape} do not broadcast"
        ) from None
    for batch in (a, b):
        if is_concrete(batch):
            batch.check()
    function, b = getattr(type(a), f"{name}_to"), b.renamed(a.names)
    options = tuple(a.comparison_options(b, blur).items())
    # On a line a comparison is too quick to be worth a call of its own.
    if a.comparison_size and a.dimension > 1 and is_eager(a, b) and not on_accelerator():
        return report(_on_host(function, a, b, shape, options))
    return report(_for_each_pair(function, a, b, shape, options))


def _on_host(
    function: Callable[..., Result],
    a: Distributions,
    b: Distributions,
    shape: tuple[int, ...],
    options: tuple,
) -> Result:
    """One compiled comparison for each pair, whatever their number."""

    def broadcast(y: Distributions) -> Distributions:
        rank = len(y.batch_shape)
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape + leaf.shape[rank:]), y)

    first, second = broadcast(a), broadcast(b)

    def compare(index: tuple[int, ...]) -> Result:
        return _for_each_pair(function, first[index], second[index], (), options)

    size = max(a.comparison_size, b.comparison_size)
    return stack_results(side_by_side(compare, list(np.ndindex(shape)), size), shape)


@compiled("function", "shape", "options")
def _for_each_pair(
    function: Callable[..., Result],
    a: Distributions,
    b: Distributions,
    shape: tuple[int, ...],
    options: tuple,
) -> Result:
    def item(batch: Distributions, index: jax.Array) -> tuple[Distributions, jax.Array]:
        rank = len(batch.batch_shape)
        chosen = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[rank:])[index], batch)
        return chosen.valid_or_stand_in()

    def compare(indices: list[jax.Array]) -> Result:
        (first, bad_first), (second, bad_second) = item(a, indices[0]), item(b, indices[1])
        result = function(first, second, **dict(options))
        return invalidate(result, bad_first | bad_second, Status.BAD_INPUT)

    indices = [
        jnp.broadcast_to(jnp.arange(math.prod(y.batch_shape)).reshape(y.batch_shape), shape).ravel()
        for y in (a, b)
    ]
    size = max(a.comparison_size, b.comparison_size)
    results = map_costly(compare, indices, 3 * size) if size else jax.vmap(compare)(indices)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
