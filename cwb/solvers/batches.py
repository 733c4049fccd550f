"""Any solver's barycenters for rows of weights, with a status for whatever is faulty."""

import dataclasses
import functools
import operator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cwb.arrays import AnyArray, is_eager, padded_size
from cwb.backends import map_costly, on_accelerator
from cwb.compiling import compiled, side_by_side
from cwb.grid import Grid
from cwb.limits import check_size
from cwb.result import Result, Status, invalidate, stack_results
from cwb.solvers.base import Solver, solver_for
from cwb.spaces.base import Distributions, grid_for, onto_grid
from cwb.spaces.embedding import Embedding

# A solver's state, and whether the responses were invalid.
_Prepared = tuple[Any, Bool[Array, ""]]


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
    y = y.bare()
    if grid is not None:
        grid = grid_for(y, grid)
    solver = solver_for(y, solver)
    if not solver.keeps_embedding:
        embedding = None
    elif embedding is None:
        embedding = solver.embed(y)
    # Other names would compile anew.
    y, names, solver = y.renamed(None), y.names, solver.for_jit()
    if solver.rows_at_once == 1 and is_eager(y, weights, solver, embedding):
        solve = _in_batches if on_accelerator() else _on_host
        results = solve(solver, y, embedding, np.atleast_2d(weights), grid)
        result = stack_results(results) if weights.ndim == 2 else results[0]
    else:
        result = _in_one_program(solver, y, embedding, weights, grid)
    return dataclasses.replace(result, value=result.value.renamed(names))


def degenerate_rows(weights: Float[AnyArray, "*k n"]) -> Bool[AnyArray, "*k"]:
    """Which rows do not sum to 1 up to rounding, or are so large that rounding swamps the 1."""
    size, miss = abs(weights).sum(axis=-1), abs(weights.sum(axis=-1) - 1)
    resolved = size * np.finfo(weights.dtype).eps < 1e-3
    return ~((miss <= 1e-5 * (1 + size)) & (miss < 1e-3) & resolved)


@compiled("grid")
def _in_one_program(
    solver: Solver,
    y: Distributions,
    embedding: Embedding | None,
    weights: jax.Array,
    grid: Grid | None,
) -> Result:
    if solver.rows_at_once == 1 and embedding is None:
        check_size(len(y), solver.working_size(y, grid))
    prepared = _init(solver, y, grid) if embedding is None else _kept(solver, embedding, grid)
    solve = functools.partial(_solve, solver, prepared, grid=grid)
    if weights.ndim == 1:
        return solve(weights)
    if solver.rows_at_once is None:
        return jax.vmap(solve)(weights)
    if solver.rows_at_once == 1:
        responses = len(y) if embedding is None else 16
        return map_costly(solve, weights, responses * solver.working_size(y, grid))
    return jax.lax.map(solve, weights, batch_size=solver.rows_at_once)


def _in_batches(
    solver: Solver,
    y: Distributions,
    embedding: Embedding | None,
    weights: np.ndarray,
    grid: Grid | None,
) -> list[Result]:
    """All rows in one program. Their number is rounded up, so that a few more compile nothing."""
    filled = np.resize(weights, (padded_size(len(weights)), len(y)))
    found = jax.device_get(_in_one_program(solver, y, embedding, filled, grid))
    results = [jax.tree.map(operator.itemgetter(k), found) for k in range(len(weights))]
    return [
        _on_host(solver, y, embedding, row[None], grid)[0]
        if embedding is None and solver.may_gain_from_float64(result)
        else result
        for row, result in zip(weights, results, strict=True)
    ]


def _on_host(
    solver: Solver,
    y: Distributions,
    embedding: Embedding | None,
    weights: np.ndarray,
    grid: Grid | None,
) -> list[Result]:
    """Run one compiled solve for each row, on the responses that have weight there.

    Their number is rounded up, so that neither more rows nor a few more responses compile anew.
    """
    y = jax.tree.map(np.asarray, y)
    cells = solver.working_size(y, grid)
    if embedding is not None:
        kept = _kept(solver, embedding, grid)
        return side_by_side(lambda row: _solve(solver, kept, row, grid), list(weights), 16 * cells)
    count = int(np.count_nonzero(np.nan_to_num(weights), axis=1).max())
    check_size(count, cells)
    size = padded_size(count)
    # A fault in a response that has no weight must show as it does under a trace.
    if y.any_invalid():
        y = jax.tree.map(lambda leaf: leaf * np.nan, y)

    def prepare(chosen: np.ndarray) -> _Prepared:
        return _init(solver, y[np.resize(chosen, size)], grid)

    everyone = np.arange(len(y))
    shared = prepare(everyone) if size >= len(y) else None

    def solve(row: np.ndarray) -> Result:
        chosen = everyone if shared else np.argsort(row == 0, kind="stable")[:size]
        row = np.pad(row[chosen], (0, size - len(chosen)))
        result = _solve(solver, shared or prepare(chosen), row, grid)
        if not solver.may_gain_from_float64(result):
            return result
        with jax.enable_x64(True):
            wide = jax.tree.map(lambda leaf: leaf.astype(float), y[np.resize(chosen, size)])
            again = _solve(solver, _init(solver, wide, grid), row.astype(float), grid)
        return jax.tree.map(lambda new, old: jnp.asarray(np.asarray(new, old.dtype)), again, result)

    return side_by_side(solve, list(weights), size * cells)


@compiled("grid")
def _init(solver: Solver, y: Distributions, grid: Grid | None) -> _Prepared:
    y, bad = y.valid_or_stand_in()
    return solver.init(y, grid), bad


def _kept(solver: Solver, embedding: Embedding, grid: Grid | None) -> _Prepared:
    return solver.init(embedding, grid), embedding.reference.status == Status.BAD_INPUT.value


@compiled("grid")
def _solve(solver: Solver, prepared: _Prepared, row: jax.Array, grid: Grid | None) -> Result:
    state, bad = prepared
    # Faulty items are solved on harmless stand-ins, so that they neither loop nor spread NaN.
    degenerate = degenerate_rows(row)
    row = jnp.where(degenerate, jnp.arange(len(row)) == 0, row)
    result = solver.solve(state, row / row.sum())
    chex.assert_rank(result.status, 0, custom_message="solve returns one barycenter")
    result = onto_grid(result, grid)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(result.value)]).all()
    error = jnp.where(finite, result.error, jnp.inf)
    imprecise = result.status == Status.OUT_OF_PRECISION.value
    status = jnp.where(jnp.isfinite(error), result.status, Status.DIVERGED.value)
    result = dataclasses.replace(result, error=error, status=status)
    result = invalidate(result, imprecise, Status.OUT_OF_PRECISION)
    result = invalidate(result, degenerate, Status.DEGENERATE_WEIGHTS)
    return invalidate(result, bad, Status.BAD_INPUT)
