"""Compiler options that halve the wait for a first answer on a CPU."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from cwb import backends
from cwb.arrays import is_eager

T = TypeVar("T")

# A solve is hundreds of small loops, which run no faster for being optimised harder.
_QUICK_ON_CPU: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
}

# Solves run side by side while their arrays hold no more numbers than this together.
_MOST_AT_ONCE = 2**25


def for_each_precision(make: Callable[..., T]) -> Callable[..., T]:
    """Cache NumPy constants apart for each precision.

    JAX remembers the type that it first gave an array, so a lasting one that it has seen in float64
    would come back as that in a float32 program.
    """
    cached = functools.cache(lambda _, *arguments: make(*arguments))
    return functools.wraps(make)(
        lambda *arguments: cached(jax.numpy.result_type(float), *arguments)
    )


def quick_options() -> dict[str, Any]:
    """Those of the options that the installed XLA knows; none on an accelerator."""
    if not backends.runs_on_cpu():
        return {}
    return _known_options()


@functools.cache
def _known_options() -> dict[str, Any]:
    known, trial = {}, jax.jit(lambda: 0).lower()
    for name, value in _QUICK_ON_CPU.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            trial.compile({name: value})
            known[name] = value
    return known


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
    started: collections.deque[Future[T]] = collections.deque()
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


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def quick_jit(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit``, with `quick_options` where the call is not part of the user's own program."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted(is_quick: bool) -> Callable[..., Any]:
            options = quick_options() if is_quick else None
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # JAX refuses options inside a jit.
            return jitted(backends.runs_on_cpu() and is_eager(args, kwargs))(*args, **kwargs)

        return call

    return decorate


def on_host(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Run code written for either `namespace`: in NumPy's float64 if eager, and else under jit.

    It suits small linear algebra, which takes far longer to compile than to run. The traced form
    has no derivative, so it is for what is piecewise constant: a p-value, or a choice.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function, static_argnames=static_argnames)

        @functools.wraps(function)
        def call(*args: Any, **static: Any) -> Any:
            if is_eager(args):
                with np.errstate(all="ignore"):
                    return function(*jax.tree.map(_as_host_float, args), **static)
            with jax.default_matmul_precision("highest"):
                return jitted(*jax.lax.stop_gradient(args), **static)

        return call

    return decorate


def _as_host_float(leaf: Any) -> Any:
    is_float = hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, np.floating)
    return np.asarray(leaf, np.float64) if is_float else leaf
