"""Any solver's barycenters for rows of weights, with a status for whatever is faulty."""

import dataclasses
import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from cwb.arrays import AnyArray, as_host, as_jax, capacity, is_eager, namespace, padded_size
from cwb.backends import on_accelerator
from cwb.batching import each_item
from cwb.compiling import compiled, compiled_together
from cwb.grid import Grid
from cwb.limits import check_size
from cwb.result import Result, Status, invalidate
from cwb.solvers.base import Solver, solver_for
from cwb.spaces.base import Distributions, grid_for, onto_grid
from cwb.spaces.embedding import Embedding


def barycenters(
    y: Distributions,
    weights: Float[AnyArray, "*k n"],
    solver: Solver | None,
    embedding: Embedding | None = None,
    grid: Grid | None = None,
) -> Result:
    """`cwb.barycenter` without its errors and warnings, on ``grid`` if one is given.

    A solver that keeps an embedding is spared finding the ``embedding`` again.
    """
    chex.assert_shape(weights, (..., len(y)))
    y, grid, solver = y.bare(), grid and grid_for(y, grid), solver_for(y, solver)
    rows = as_host(weights).reshape(-1, len(y)).astype(jnp.result_type(float))
    if solver.keeps_embedding:
        result = _from_embedding(solver, y, embedding or solver.embed(y), rows, grid)
    else:
        unnamed = y.renamed(None)  # since other names would compile anew
        result = _from_responses(solver, unnamed, rows, grid)
        result = _mended_in_float64(result, solver, unnamed, rows, grid)
    if weights.ndim == 1:
        result = as_jax(jax.tree.map(lambda leaf: leaf[0], as_host(result)))
    return dataclasses.replace(result, value=result.value.renamed(y.names))


def degenerate_rows(weights: Float[AnyArray, "*k n"]) -> Bool[AnyArray, "*k"]:
    """Which rows do not sum to 1 up to rounding, or are so large that rounding swamps the 1."""
    size, gap = abs(weights).sum(axis=-1), abs(weights.sum(axis=-1) - 1)
    resolved = size * np.finfo(weights.dtype).eps < 1e-3
    return ~((gap <= 1e-5 * (1 + size)) & (gap < 1e-3) & resolved)


def _from_embedding(
    solver: Solver, y: Distributions, embedding: Embedding, rows: AnyArray, grid: Grid | None
) -> Result:
    is_bad = as_host(embedding.reference.status) == Status.BAD_INPUT.value
    shared = solver, grid, is_bad, solver.init(embedding.unnamed(), grid)
    entries, is_direct = 16 * solver.working_size(y, grid), solver.compiles_itself
    return each_item(
        _solve,
        shared,
        [rows],
        entries=entries,
        at_once=solver.rows_at_once,
        compiles_itself=is_direct,
    )


def _from_responses(solver: Solver, y: Distributions, rows: AnyArray, grid: Grid | None) -> Result:
    """A concrete call leaves out responses with no weight, and pads the rest to a usual number."""
    (y, is_bad), cells = y.valid_or_stand_in(), solver.working_size(y, grid)
    is_known, is_costly, size = is_eager(y, rows, solver), solver.rows_at_once == 1, len(y)
    if is_known and is_costly:
        size = padded_size(int(np.count_nonzero(np.nan_to_num(rows), axis=1).max()))
    elif is_known and solver.is_exact:
        size = capacity(size, cells)
    if is_costly:
        check_size(min(size, len(y)), cells)
    is_direct = is_known and solver.compiles_itself and not on_accelerator()
    for_each = functools.partial(
        each_item,
        entries=cells * size if is_costly else cells,
        at_once=solver.rows_at_once,
        compiles_itself=is_direct,
    )
    if size < len(y):
        windows = np.argsort(rows == 0, axis=1, kind="stable")[:, :size]
        tables = y, np.take_along_axis(rows, windows, 1)
        indices = windows, np.arange(len(rows))
        return for_each(_init_and_solve, (solver, grid, is_bad), tables, indices)
    if size > len(y):
        y, rows = y[np.arange(size) % len(y)], np.pad(rows, [(0, 0), (0, size - len(y))])
    if not is_costly:
        # In one program, so that the state may hold more than arrays.
        return for_each(_init_and_solve, (solver, grid, is_bad, y), [rows])
    state = _init_directly(solver, y, grid) if is_direct else _init(solver, y, grid)
    return for_each(_solve, (solver, grid, is_bad, state), [rows])


def _mended_in_float64(
    result: Result, solver: Solver, y: Distributions, rows: AnyArray, grid: Grid | None
) -> Result:
    """``result``, with any items that rounding stalled solved again."""
    if not is_eager(result) or not np.any(stalled := solver.may_gain_from_float64(as_host(result))):
        return result
    with jax.enable_x64(True):
        y, rows = jax.tree.map(lambda leaf: leaf.astype(float), as_host((y, rows[stalled])))
        again = _from_responses(solver, y, rows, grid)
    result = jax.tree.map(np.array, result)
    for old, new in zip(jax.tree.leaves(result), jax.tree.leaves(again), strict=True):
        old[stalled] = np.asarray(new)
    return as_jax(result)


def _init_directly(solver: Solver, y: Distributions, grid: Grid | None) -> Any:
    equal: AnyArray = np.full(len(y), 1 / len(y), jnp.result_type(float))
    return compiled_together(lambda: solver.init(y, grid), lambda state: solver.solve(state, equal))


@compiled()
def _init(solver: Solver, y: Distributions, grid: Grid | None) -> Any:
    return solver.init(y, grid)


def _init_and_solve(
    solver: Solver, grid: Grid | None, is_bad: AnyArray, y: Distributions, row: AnyArray
) -> Result:
    return _solve(solver, grid, is_bad, solver.init(y, grid), row)


@np.errstate(all="ignore")
def _solve(
    solver: Solver, grid: Grid | None, is_bad: AnyArray, state: Any, row: AnyArray
) -> Result:
    # Faulty items are solved on harmless stand-ins, so that they neither loop nor spread NaN.
    degenerate = degenerate_rows(row)
    row = namespace(row).where(degenerate, np.arange(len(row)) == 0, row)
    result = solver.solve(state, row / row.sum())
    chex.assert_rank(result.status, 0, custom_message="solve returns one barycenter")
    result = as_host(onto_grid(result, grid))
    xp = namespace(result)
    finite = xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(result.value)]).all()
    error = xp.where(finite, result.error, np.inf)
    imprecise = result.status == Status.OUT_OF_PRECISION.value
    status = xp.where(xp.isfinite(error), result.status, Status.DIVERGED.value)
    result = dataclasses.replace(result, error=error, status=status)
    result = invalidate(result, imprecise, Status.OUT_OF_PRECISION)
    result = invalidate(result, degenerate, Status.DEGENERATE_WEIGHTS)
    return invalidate(result, is_bad, Status.BAD_INPUT)
