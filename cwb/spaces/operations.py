"""Barycenters of any type of distribution, with their checks and their batching."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, as_numbers, is_concrete, is_eager, matmul, namespace, refuse
from cwb.compiling import quick_jit
from cwb.grid import Grid
from cwb.result import Result, Status, report, stack_results, void
from cwb.solvers import Linear, Sharp, Sinkhorn, Solver, with_blur
from cwb.spaces.base import Distributions
from cwb.spaces.densities import Densities
from cwb.spaces.dispatch import check_pair, degenerate_rows, renamed, replace_invalid, space_of
from cwb.spaces.embedding import Embedding, embed
from cwb.transport.blur import check_spacing, default_blur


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
        unbalanced = degenerate_rows(weights)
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
    check_pair(a, b)
    if a.batch_shape or b.batch_shape:
        raise ValueError("geodesic joins two single distributions; index a batch, or use vmap")
    b = renamed(b, a.names)
    if a.tree_flatten_with_keys()[1] != b.tree_flatten_with_keys()[1]:
        raise ValueError("a and b must share their grid, or their levels and bounds")
    t = as_numbers(t, "t")
    if t.ndim > 1:
        raise ValueError(f"t must be a number or a vector, got shape {t.shape}")
    with jax.ensure_compile_time_eval():
        pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), a, b)
    return barycenter(pair, namespace(t).stack([1 - t, t], axis=-1), solver)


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
) -> Result:
    """`barycenter` without its checks and warnings: faults go into the status."""
    if grid is not None:
        y._check_grid(grid)
    if not isinstance(y, Densities):
        return _combine(y, weights, embedding, grid)
    if embedding is None:
        from cwb.spaces.entropic.barycenters import barycenters

        assert solver is not None
        if solver.blur is not None:
            # A fit that came out of jit holds its blur as an array, which is now a number again.
            solver = with_blur(solver, solver.blur)
        return barycenters(y, weights, solver, grid)
    if weights.ndim == 2 and is_eager(weights, embedding):
        # One at a time, so that another number of rows does not compile anew.
        return stack_results([_combine(y, row, embedding, grid) for row in np.asarray(weights)])
    return _combine(y, weights, embedding, grid)


@quick_jit("grid")
def _combine(y: Any, weights: jax.Array, embedding: Embedding | None, grid: Grid | None) -> Result:
    rows = jnp.atleast_2d(weights)
    # Faulty items are solved on harmless stand-ins, so that they neither loop nor spread NaN.
    degenerate = degenerate_rows(rows)
    rows = jnp.where(degenerate[:, None], 1 / len(y), rows)
    rows /= rows.sum(axis=1, keepdims=True)
    if embedding is not None:
        bad = embedding.reference.status == Status.BAD_INPUT.value
        result = embedding.restore(matmul(rows, embedding.vectors), grid)
    else:
        y, bad = replace_invalid(y)
        result = space_of(y).barycenters(y, rows)
        result = result if grid is None else onto_grid(result, grid)
    result = void(void(result, degenerate, Status.DEGENERATE_WEIGHTS), bad, Status.BAD_INPUT)
    return result if weights.ndim == 2 else jax.tree.map(lambda leaf: leaf[0], result)


def onto_grid(result: Result, grid: Grid) -> Result:
    """Turn predicted quantiles or Gaussians into densities, noting what the grid misses."""
    mass = result.value._cell_probabilities(grid)
    mass = mass if grid.mask is None else mass * grid.mask
    missed = 1 - mass.sum(axis=tuple(range(-grid.ndim, 0)))
    edge = jnp.maximum(result.edge, missed)
    return dataclasses.replace(result, value=result.value.to_densities(grid), edge=edge)
