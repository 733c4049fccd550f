"""The operations of a space of distributions, with their checks and their batching."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, as_numbers, is_concrete, matmul, namespace, refuse
from cwb.grid import Grid
from cwb.result import Result, Status, report, void
from cwb.solvers import Linear, Sharp, Sinkhorn, Solver, with_blur
from cwb.spaces import bures, isotonic
from cwb.spaces.base import Distributions, invalid
from cwb.spaces.densities import Densities
from cwb.spaces.embedding import Embedding, embed
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.quantiles import Quantiles
from cwb.transport.blur import check_spacing, default_blur, pair_blur

# A solve that stalls above this error has more wrong with it than rounding.
_ROUNDING_REACH = 0.03


def barycenter(y: Distributions, weights: Any, solver: Solver | None = None) -> Result:
    """The distribution ``b`` that minimises ``Σ w_i W₂²(b, y_i)``, for weights of either sign.

    Args:
        y: ``n`` distributions: `Quantiles`, `Gaussians` or `Densities`.
        weights: ``(n,)`` or ``(k, n)``, with rows that sum to 1.
        solver: For densities, `Sharp` (the default), `Sinkhorn` or `Linear`.

    Returns:
        A `Result` whose value has the type of ``y``, with one item per row of ``weights``.

    >>> import cwb
    >>> y = cwb.Quantiles([[0, 1, 2], [1, 3, 5]])
    >>> cwb.barycenter(y, [-1, 2]).value.values.tolist()
    [2.0, 5.0, 8.0]
    """
    check_responses(y)
    weights = as_numbers(weights, "weights")
    if weights.ndim not in (1, 2) or weights.shape[-1] != len(y) or not weights.size:
        raise ValueError(
            f"weights must have shape ({len(y)},) or (k, {len(y)}) for {len(y)} responses, "
            f"got {weights.shape}"
        )
    if is_concrete(weights):
        refuse(~np.isfinite(weights).all(axis=-1), "of weights has NaN or infinite values", "row")
        unbalanced = _degenerate(weights)
        total = np.ravel(weights.sum(axis=-1))[np.argmax(unbalanced)]
        refuse(unbalanced, f"of weights must sum to 1, but sums to {total:.7g}", "row")
    if is_concrete(y):
        y.check()
    solver = choose_solver(y, solver)
    embedding = embed(y, solver) if isinstance(solver, Linear) else None
    return report(combine(y, weights, solver, embedding))


def geodesic(a: Distributions, b: Distributions, t: Any, *, solver: Solver | None = None) -> Result:
    """Points on the Wasserstein geodesic with ``a`` at 0 and ``b`` at 1, or past its ends.

    Args:
        a: One distribution.
        b: Another of the same type, on the same grid or levels.
        t: ``()`` or ``(k,)``; any real numbers.
        solver: As in `barycenter`.

    >>> import cwb
    >>> a, b = cwb.Quantiles([0, 1]), cwb.Quantiles([2, 4])
    >>> cwb.geodesic(a, b, 1.5).value.values.tolist()
    [3.0, 5.5]
    """
    _check_pair(a, b)
    if a.batch_shape or b.batch_shape:
        raise ValueError("geodesic joins two single distributions; index a batch, or use vmap")
    b = _renamed(b, a.names)
    if a.tree_flatten_with_keys()[1] != b.tree_flatten_with_keys()[1]:
        raise ValueError("a and b must share their grid, or their levels and bounds")
    t = as_numbers(t, "t")
    if t.ndim > 1:
        raise ValueError(f"t must be a number or a vector, got shape {t.shape}")
    with jax.ensure_compile_time_eval():
        pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), a, b)
    return barycenter(pair, namespace(t).stack([1 - t, t], axis=-1), solver)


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


def check_responses(y: Any) -> None:
    """Refuse anything but a batch of distributions with one axis."""
    if not isinstance(y, Distributions):
        raise TypeError(f"y must be Quantiles, Gaussians or Densities, got {type(y).__name__}")
    if len(y.batch_shape) != 1:
        raise ValueError(f"y must hold n responses on one batch axis, got shape {y.batch_shape}")


def choose_solver(y: Distributions, solver: Solver | None) -> Solver | None:
    """The solver to use on ``y``, with its blur settled."""
    if solver is not None and not isinstance(solver, Sinkhorn | Sharp | Linear):
        raise TypeError(f"solver must be Sharp(), Sinkhorn() or Linear(), got {solver!r}")
    if not isinstance(y, Densities):
        if solver is not None:
            raise ValueError(
                f"{type(solver).__name__} is a solver for Densities on a grid; "
                f"{type(y).__name__} are solved exactly, so leave solver out"
            )
        return None
    solver = Sharp() if solver is None else solver
    if getattr(solver, "geometry", None) is not None:
        return solver
    check_spacing(y.grid)
    return with_blur(solver, default_blur(y.mass, y.grid) if solver.blur is None else solver.blur)


def combine(
    y: Distributions,
    weights: AnyArray,
    solver: Solver | None,
    embedding: Embedding | None = None,
    grid: Grid | None = None,
    windowed: bool = False,
) -> Result:
    """`barycenter` without its checks and warnings: faults go into the status.

    ``windowed`` says that most weights may be zero, which is worth exploiting even when traced.
    """
    if grid is not None:
        y._check_grid(grid)
    if isinstance(y, Densities) and embedding is None:
        from cwb.spaces import entropic

        assert solver is not None
        if solver.blur is not None:
            # A fit that came out of jit holds its blur as an array, which is now a number again.
            solver = with_blur(solver, solver.blur)
        sizes = entropic.subset_sizes(weights, windowed)
        result = _combine(y, weights, solver, None, grid, sizes)
        return _mend_stalled(result, y, weights, solver, grid)
    return _combine(y, weights, solver, embedding, grid, ())


def _mend_stalled(
    result: Result, y: Densities, weights: AnyArray, solver: Solver, grid: Grid | None
) -> Result:
    """Solve again in float64 the concrete items that stopped, close by, at float32's rounding."""
    if (
        not is_concrete(result)
        or result.error.dtype != np.float32
        or jax.default_backend() == "tpu"
    ):
        return result
    status, iterations, error = map(np.asarray, (result.status, result.iterations, result.error))
    stalled = (status == Status.OUT_OF_ITERATIONS) & (iterations < solver.max_iterations)
    stalled &= error < _ROUNDING_REACH
    if not stalled.any() or getattr(solver, "geometry", None) is not None:
        return result
    mended = jax.tree.map(np.array, result)
    with jax.enable_x64(True):
        y = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), y)
        for index in map(tuple, np.argwhere(stalled)):
            row = np.asarray(weights, np.float64)[index]
            again = combine(y, row, solver, grid=grid)
            for old, new in zip(jax.tree.leaves(mended), jax.tree.leaves(again), strict=True):
                old[index] = new
    return jax.tree.map(jnp.asarray, mended)


@jax.jit(static_argnames=("grid", "sizes"))
def _combine(
    y: Any,
    weights: jax.Array,
    solver: Solver | None,
    embedding: Embedding | None,
    grid: Grid | None,
    sizes: tuple[int, ...],
) -> Result:
    rows = jnp.atleast_2d(weights)
    # Faulty items are solved on harmless stand-ins, so that they neither loop nor spread NaN.
    degenerate = _degenerate(rows)
    rows = jnp.where(degenerate[:, None], 1 / len(y), rows)
    rows /= rows.sum(axis=1, keepdims=True)
    if embedding is not None:
        bad = embedding.reference.status == Status.BAD_INPUT.value
        result = embedding.restore(matmul(rows, embedding.vectors), grid)
    else:
        y, bad = _replace_invalid(y)
        if isinstance(y, Densities):
            result = _space(y).barycenters(y, rows, solver, grid, sizes, bad | degenerate)
        else:
            result = _space(y).barycenters(y, rows)
            result = result if grid is None else _onto_grid(result, grid)
    result = void(void(result, degenerate, Status.DEGENERATE_WEIGHTS), bad, Status.BAD_INPUT)
    return result if weights.ndim == 2 else jax.tree.map(lambda leaf: leaf[0], result)


def _degenerate(weights: AnyArray) -> AnyArray:
    """Which rows do not sum to 1 up to rounding, or are so large that rounding swamps the 1."""
    size, miss = abs(weights).sum(axis=-1), abs(weights.sum(axis=-1) - 1)
    resolved = size * np.finfo(weights.dtype).eps < 1e-3
    return ~((miss <= 1e-5 * (1 + size)) & (miss < 1e-3) & resolved)


def _replace_invalid(y: Any) -> tuple[Any, jax.Array]:
    """``y``, or a valid stand-in if any of it is invalid, and whether that was so."""
    bad = invalid(y).any()
    return jax.tree.map(lambda leaf: jnp.where(bad, 1, leaf), y), bad


def _onto_grid(result: Result, grid: Grid) -> Result:
    """Turn predicted quantiles or Gaussians into densities, noting what the grid misses."""
    mass = result.value._cell_probabilities(grid)
    mass = mass if grid.mask is None else mass * grid.mask
    missed = 1 - mass.sum(axis=tuple(range(-grid.ndim, 0)))
    edge = jnp.maximum(result.edge, missed)
    return dataclasses.replace(result, value=result.value.to_densities(grid), edge=edge)


def _space(y: Distributions) -> Any:
    """The module that holds the geometry of ``y``'s type."""
    if isinstance(y, Quantiles):
        return isotonic
    if isinstance(y, Gaussians):
        return bures
    from cwb.spaces import entropic

    return entropic


def _renamed(y: Distributions, names: tuple[str, ...] | None) -> Distributions:
    static = tuple(names if field == "names" else vars(y)[field] for field in y._static)
    return y.tree_unflatten(static, jax.tree.leaves(y))


def _check_pair(a: Any, b: Any) -> None:
    if not isinstance(a, Distributions) or type(a) is not type(b):
        raise TypeError(
            "a and b must both be Quantiles, Gaussians or Densities, got "
            f"{type(a).__name__} and {type(b).__name__}; convert one with its to_* methods"
        )
    if a.dimension != b.dimension:
        raise ValueError(f"a has dimension {a.dimension}, but b has {b.dimension}")


def _compare(name: str, a: Any, b: Any, blur: float | None) -> Result:
    """Apply the space's function ``name`` to each pair of items."""
    _check_pair(a, b)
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
        blur, b = Sinkhorn(blur).blur, _renamed(b, a.names)
    elif blur is not None:
        raise ValueError(f"blur applies to Densities only; {type(a).__name__} are exact")
    return report(_for_each_pair(getattr(_space(a), name), a, b, shape, blur))


@jax.jit(static_argnames=("function", "shape", "blur"))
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
        first, bad_first = _replace_invalid(item(a, indices[0]))
        second, bad_second = _replace_invalid(item(b, indices[1]))
        return void(function(first, second), bad_first | bad_second, Status.BAD_INPUT)

    indices = [
        jnp.broadcast_to(jnp.arange(math.prod(y.batch_shape)).reshape(y.batch_shape), shape).ravel()
        for y in (a, b)
    ]
    # Solves on a grid take turns, which bounds their memory; closed forms run side by side.
    results = jax.lax.map(compare, indices) if on_grid else jax.vmap(compare)(indices)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
