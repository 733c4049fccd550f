"""The compiled program that computes one chunk of runs, sized to a memory budget."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cwb.compiling import quick_options

# Past this, vmap gains nothing more, while progress and saving grow coarse.
_MOST_RUNS_PER_DEVICE = 1024
# A CPU slows down once a chunk outgrows its caches, so it takes more runs only if they are light.
_FIRST_RUNS_ON_CPU = 32
_CACHE_BYTES = 16e6

# Takes the study's key data and a run's number; returns the leaves of that run's output.
Run = Callable[[jax.Array, jax.Array], list[jax.Array]]


def chunk_function(run: Run, devices: Sequence[Any]) -> Any:
    """`run`, jitted over a vector of run numbers that is split evenly among `devices`."""

    def block(key_data: jax.Array, indices: jax.Array) -> list[jax.Array]:
        if len(indices) == 1:
            # Without vmap, a `cond` computes only the branch it takes.
            return [leaf[None] for leaf in run(key_data, indices[0])]
        return jax.vmap(run, in_axes=(None, 0))(key_data, indices)

    mesh = Mesh(np.array(devices), ("runs",))
    whole, split = PartitionSpec(), PartitionSpec("runs")
    # Under shard_map each device leaves a solver's loop as soon as its own runs have converged.
    sharded = jax.shard_map(
        block, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    everywhere = NamedSharding(mesh, whole)
    return jax.jit(
        sharded if len(devices) > 1 else block, in_shardings=everywhere, out_shardings=everywhere
    )


def compile_chunk(
    run: Run,
    key_data: np.ndarray,
    runs: int,
    *,
    devices: Sequence[Any],
    chunk_size: int | None,
    memory: float,
) -> tuple[Any, int]:
    """Compile the chunk for a study of `runs` runs; returns it with its size.

    The size does not depend on how many runs remain, so a resumed study rounds as before.
    """
    function = chunk_function(run, devices)
    share = math.ceil(runs / len(devices))

    def compiled_for(per_device: int) -> Any:
        lowered = function.lower(key_data, np.zeros(per_device * len(devices), np.uint32))
        return lowered.compile(quick_options())

    if chunk_size is not None:
        per_device = min(share, math.ceil(chunk_size / len(devices)))
        return compiled_for(per_device), per_device * len(devices)

    def fitting(limit: int) -> tuple[Any, int]:
        # Chunks of equal size waste the least on padding the last one.
        per_device = math.ceil(share / math.ceil(share / limit))
        compiled = compiled_for(per_device)
        needed = _bytes_needed(compiled)
        if needed <= memory or per_device == 1:
            return compiled, per_device
        # The margin covers memory that does not shrink with the chunk, and saves a compilation.
        return fitting(max(1, int(0.9 * per_device * memory / needed)))

    on_cpu = devices[0].platform == "cpu"
    compiled, per_device = fitting(_FIRST_RUNS_ON_CPU if on_cpu else _MOST_RUNS_PER_DEVICE)
    growth = min(memory, _CACHE_BYTES) / _bytes_needed(compiled)
    if on_cpu and growth > 4 and share > 4 * per_device:
        compiled, per_device = fitting(min(int(growth * per_device), _MOST_RUNS_PER_DEVICE))
    return compiled, per_device * len(devices)


def _bytes_needed(compiled: Any) -> int:
    analysis = compiled.memory_analysis()
    if analysis is None:
        raise ValueError("this backend does not report a program's memory; give chunk_size")
    return max(1, int(analysis.temp_size_in_bytes + analysis.output_size_in_bytes))
