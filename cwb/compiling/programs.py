"""Compiling cwb's own programs: quickly on a CPU, and keeping only so many of them."""

import contextlib
import functools
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs

from cwb import backends
from cwb.arrays import is_eager
from cwb.compiling import rehearsal
from cwb.compiling.meshes import is_outside_traces, on_any_mesh

T = TypeVar("T")

# A solve is hundreds of small loops, which run no faster for being optimised harder.
_QUICK_ON_CPU: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
}

# For each operation a program holds about 7 kB, and 0.2 of the 65,530 memory maps that Linux
# allows a process. Its overhead is counted as more operations. A whole analysis has 4,000 for
# quantiles and 12,000 for densities.
_MOST_OPERATIONS, _OVERHEAD = 80_000, 200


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


def compiled(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit`` for cwb's own functions, whose programs are dropped once many have been made.

    A call that is not part of the user's own program also gets the `quick_options`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        signature = inspect.signature(function)

        @on_any_mesh
        def run(arguments: dict, static: Callable[[], dict]) -> Any:
            # The static arguments come in a function, so that they are not taken for a pytree.
            # JAX refuses options inside a jit. The first test only saves the second's time.
            is_quick = (is_outside_traces() or is_eager(arguments)) and backends.runs_on_cpu()
            jitted, is_new = _programs.get(function, static(), arguments, is_quick)
            if is_quick and (ahead := rehearsal.current.get()) and (is_new or ahead.started):
                return ahead.stand_in(jitted, arguments)
            return jitted(arguments)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            arguments = signature.bind(*args, **kwargs).arguments
            static = {name: arguments.pop(name) for name in static_argnames if name in arguments}
            return run(arguments, lambda: static)

        return call

    return decorate


class _Programs:
    """The programs that were used last, up to `_MOST_OPERATIONS` in all.

    Each has a ``jax.jit`` of its own, since JAX frees a program only with its function.
    """

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple, tuple[Any, int]] = OrderedDict()
        self._operations = 0
        self._lock = threading.RLock()

    def get(
        self, function: Callable[..., Any], static: dict, arguments: dict, is_quick: bool
    ) -> tuple[Any, bool]:
        """The program for these arguments, and whether it is new."""
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        key = function, tuple(static.items()), structure, types, is_quick
        with self._lock:
            if is_new := key not in self._kept:
                self._kept[key] = _traced(function, static, arguments, is_quick)
                self._operations += self._kept[key][1]
            self._kept.move_to_end(key)
            while self._operations > _MOST_OPERATIONS and len(self._kept) > 1:
                self._operations -= self._kept.popitem(last=False)[1][1]
            return self._kept[key][0], is_new


_programs = _Programs()


def _traced(
    function: Callable[..., Any], static: dict, arguments: dict, is_quick: bool
) -> tuple[Any, int]:
    """A new ``jax.jit`` of ``function``, and the size of its program."""

    def program(arguments: dict) -> Any:
        bound = inspect.BoundArguments(inspect.signature(function), OrderedDict(arguments | static))
        return function(*bound.args, **bound.kwargs)

    program.__name__ = program.__qualname__ = function.__name__
    jitted = jax.jit(program, compiler_options=quick_options() if is_quick else None)
    return jitted, _OVERHEAD + _operations(jitted.trace(arguments).jaxpr.jaxpr)


def _operations(jaxpr: Jaxpr) -> int:
    return len(jaxpr.eqns) + sum(map(_operations, subjaxprs(jaxpr)))
