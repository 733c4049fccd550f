"""Any solver's barycenters for rows of weights, with a status for whatever is faulty."""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from cwb.arrays import AnyArray, as_host, as_jax, capacity, is_eager, namespace, padded_size
from cwb.backends import on_accelerator
from cwb.batching import each_item
from cwb.compiling import compiled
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
        # Other names would compile anew.
        result = _from_responses(solver, y.renamed(None), rows, grid)
    result = (
        result if weights.ndim == 2 else as_jax(jax.tree.map(lambda leaf: leaf[0], as_host(result)))
    )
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
    (valid, is_bad), cells = y.valid_or_stand_in(), solver.working_size(y, grid)
    is_known, is_costly, size = is_eager(y, rows, solver), solver.rows_at_once == 1, len(y)
    if is_known and is_costly:
        size = padded_size(int(np.count_nonzero(np.nan_to_num(rows), axis=1).max()))
    elif is_known and solver.is_exact:
        size = capacity(size, cells)
    if is_costly:
        check_size(min(size, len(y)), cells)
    is_direct = is_known and solver.compiles_itself and not on_accelerator()
    options: Any = {"at_once": solver.rows_at_once, "compiles_itself": is_direct}
    options["entries"] = cells * (size if is_costly else 1)
    if size < len(y):
        windows = np.argsort(rows == 0, axis=1, kind="stable")[:, :size]
        tables, indices = (
            [valid, np.take_along_axis(rows, windows, 1)],
            [windows, np.arange(len(rows))],
        )
        result = each_item(_init_and_solve, (solver, grid, is_bad), tables, indices, **options)
    else:
        padded = rows if size == len(y) else np.pad(rows, [(0, 0), (0, size - len(y))])
        valid = valid if size == len(y) else valid[np.arange(size) % len(y)]
        state = solver.init(valid, grid) if is_direct else _init(solver, valid, grid)
        result = each_item(_solve, (solver, grid, is_bad, state), [padded], **options)
    if not is_known or not np.any(stalled := solver.may_gain_from_float64(as_host(result))):
        return result
    with jax.enable_x64(True):
        y, rows = jax.tree.map(lambda leaf: leaf.astype(float), as_host((y, rows[stalled])))
        again = as_host(_from_responses(solver, y, rows, grid))
    result = jax.tree.map(np.array, result)
    jax.tree.map(lambda old, new: old.__setitem__(stalled, new), result, again)
    return as_jax(result)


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
