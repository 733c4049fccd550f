"""The compiled program that computes one chunk of runs, and how chunks share the hardware."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cwb import backends
from cwb.compiling import core_count, quick_options


class _Unasked(float):
    """A default that can be told from the same number given on purpose."""


DEFAULT_MEMORY = _Unasked(256e6)
# What runs on a CPU's cores may use together, unless the memory is given.
_MEMORY_OF_THREADS = 2e9
# Past this, vmap gains nothing more, while progress and saving grow coarse.
_MOST_RUNS_PER_DEVICE = 1024
# A CPU slows down once a chunk outgrows its caches.
_CACHE_BYTES = 16e6
# An array of this size fills a CPU's vector units by itself. Vmap would then only add work: both
# branches of every cond, and a wait for the slowest run in every loop.
_HEAVY_ENTRIES = 2**14
# Heavy runs share a call until their largest arrays have this many entries together.
_ENTRIES_OF_A_CALL = 2**18
# A batch of these waits on XLA's own threads, and calls from several of ours can deadlock.
_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}

# Takes the study's key data and a run's number; returns the leaves of that run's output.
Run = Callable[[jax.Array, jax.Array], list[jax.Array]]


class Program(NamedTuple):
    """The compiled chunk, its number of runs, and how many calls may be under way at once."""

    compiled: Any
    size: int
    threads: int = 1


def chunk_function(run: Run, devices: Sequence[Any], in_turn: bool = False) -> Any:
    """`run`, jitted over a vector of run numbers that is split evenly among `devices`.

    Inside ``jax.set_mesh`` they are that mesh's devices.
    """

    def block(key_data: jax.Array, indices: jax.Array) -> list[jax.Array]:
        if len(indices) == 1:
            return [leaf[None] for leaf in run(key_data, indices[0])]
        if in_turn:
            return jax.lax.map(lambda index: run(key_data, index), indices)
        return jax.vmap(run, in_axes=(None, 0))(key_data, indices)

    def sharded(key_data: jax.Array, indices: jax.Array) -> list[jax.Array]:
        indices = jax.device_put(indices, NamedSharding(mesh, split))
        try:
            # Each device then leaves a solver's loop as soon as its own runs have converged.
            return jax.shard_map(
                block, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
            )(key_data, indices)
        except (NotImplementedError, TypeError, ValueError):
            # shard_map cannot close over an array that was made on explicit axes.
            if not mesh.explicit_axes:
                raise
            return jax.vmap(run, in_axes=(None, 0))(key_data, indices)

    mesh = jax.sharding.get_mesh()
    mesh = Mesh(np.array(devices), ("runs",)) if mesh.empty else mesh
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    everywhere = NamedSharding(mesh, whole)
    return jax.jit(
        sharded if len(devices) > 1 else block, in_shardings=everywhere, out_shardings=everywhere
    )


def compile_chunk(
    run: Run,
    jaxpr: Jaxpr,
    key_data: np.ndarray,
    runs: int,
    *,
    devices: Sequence[Any],
    chunk_size: int | None,
    memory: float,
) -> Program:
    """Compile the chunk for a study of `runs` runs, each of which computes `jaxpr`.

    The size does not depend on how many runs remain, so a resumed study rounds as before.
    """
    equations = list(equations_of(jaxpr))
    largest = max(getattr(each.aval, "size", 1) for step in equations for each in step.outvars)
    in_turn = not backends.on_accelerator() and largest >= _HEAVY_ENTRIES
    function, share = chunk_function(run, devices, in_turn), math.ceil(runs / len(devices))

    def compiled_for(per_device: int) -> Program:
        lowered = function.lower(key_data, np.zeros(per_device * len(devices), np.uint32))
        return Program(lowered.compile(quick_options()), per_device * len(devices))

    def fitting(limit: float, budget: float) -> Program:
        # Chunks of equal size waste the least on padding the last one.
        per_device = math.ceil(share / math.ceil(share / max(1, int(limit))))
        program = compiled_for(per_device)
        needed = _bytes_needed(program.compiled)
        if needed <= budget or per_device == 1:
            return program
        # The margin covers memory that does not shrink with the chunk, and saves a compilation.
        return fitting(0.9 * per_device * budget / needed, budget)

    is_unasked = isinstance(memory, _Unasked)
    if chunk_size is not None:
        program = compiled_for(min(share, math.ceil(chunk_size / len(devices))))
    elif in_turn:
        # Many chunks, so that the runs that pad the last one are under 1% of the work.
        program = fitting(min(_ENTRIES_OF_A_CALL / largest, share / 128), math.inf)
    else:
        budget, room = memory, min(memory, _CACHE_BYTES)
        if backends.on_accelerator():
            budget = room = (is_unasked and backends.usable_bytes()) or memory
        # A guess from the largest array. Measuring first would take a second compilation.
        program = fitting(min(_MOST_RUNS_PER_DEVICE, room / (16 * largest)), budget)

    if in_turn and len(devices) == 1 and not jaxpr.effects and not any(map(_waits, equations)):
        shared_memory = _MEMORY_OF_THREADS if is_unasked else memory
        affordable = shared_memory / _bytes_needed(program.compiled)
        return program._replace(threads=max(1, int(min(core_count(), affordable))))
    return program


def equations_of(jaxpr: Jaxpr, seen: set[int] | None = None) -> Iterator[Any]:
    """Every step of a program, and of each program within it."""
    seen = set() if seen is None else seen
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from equations_of(inner, seen)


def _waits(equation: Any) -> bool:
    return equation.primitive.name in _LAPACK and math.prod(equation.invars[0].aval.shape[:-2]) > 1


def _bytes_needed(compiled: Any) -> int:
    analysis = compiled.memory_analysis()
    if analysis is None:
        raise ValueError("this backend does not report a program's memory; give chunk_size")
    return max(1, int(analysis.temp_size_in_bytes + analysis.output_size_in_bytes))
