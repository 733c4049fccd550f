"""Running compiled programs side by side on a CPU's cores."""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from cwb import backends

T = TypeVar("T")

# Solves run side by side while their arrays hold no more numbers than this together.
_MOST_AT_ONCE = 2**25


def side_by_side(function: Callable[[Any], T], items: Sequence[Any], size: int) -> list[T]:
    """``function`` of each item, on as many of a CPU's cores as arrays of ``size`` numbers allow.

    A solve is too many small steps for XLA to share between cores, but whole solves can be.
    """
    cores = 1 if backends.on_accelerator() else core_count()
    return list(in_threads(function, items, min(cores, _MOST_AT_ONCE // size)))


def in_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int) -> Iterator[T]:
    """``function`` of each item, in order, with up to so many under way at once."""
    run = backends.as_in_this_thread(lambda item: jax.block_until_ready(function(item)))
    if min(threads, len(items)) <= 1:
        yield from map(run, items)
        return
    pool = ThreadPoolExecutor(threads)
    started: deque[Future[T]] = deque()
    try:
        for item in items:
            started.append(pool.submit(run, item))
            # Enough ahead that one slow item idles no thread, and not so many as to fill memory.
            if len(started) > 16 * threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def meanwhile(function: Callable[[Any], Any], item: Any) -> Iterator[None]:
    """Run ``function(item)`` in another thread during the block, which then waits for it."""
    with ThreadPoolExecutor(1) as pool:
        started = pool.submit(backends.as_in_this_thread(function), item)
        yield
        started.result()


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
