"""Independent jobs on a CPU's cores. XLA compiles and runs without Python's lock."""

import os
from collections.abc import Callable, Sequence
from multiprocessing.pool import ThreadPool
from typing import TypeVar

import jax

K = TypeVar("K")
T = TypeVar("T")


def side_by_side(job: Callable[[K], T], keys: Sequence[K]) -> dict[K, T]:
    """`job` for each key, a thread to a core. With other devices, jobs take turns at them all."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, len(keys))
    if threads <= 1 or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return {key: job(key) for key in keys}
    # Unlike an executor's, this pool's threads do not keep an interrupted process alive.
    with ThreadPool(threads) as pool:
        # Later jobs are the larger ones, and starting with them leaves no core idle at the end.
        results = pool.map(job, keys[::-1], chunksize=1)
    return dict(zip(keys, results[::-1], strict=True))
