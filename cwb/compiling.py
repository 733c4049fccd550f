"""Compiler options that halve the wait for a first answer on a CPU."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from cwb.arrays import is_concrete

# A solve is hundreds of small loops, which run no faster for being optimised harder.
_QUICK_ON_CPU: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those of the options that the installed XLA knows; none on an accelerator."""
    if jax.default_backend() != "cpu":
        return {}
    known, trial = {}, jax.jit(lambda: 0).lower()
    for name, value in _QUICK_ON_CPU.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            trial.compile({name: value})
            known[name] = value
    return known


def quick_jit(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jax.jit``, with `quick_options` where the call is not part of the user's own program."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted(outermost: bool) -> Callable[..., Any]:
            options = quick_options() if outermost else None
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # JAX refuses options inside a jit, where even a new constant is traced.
            return jitted(is_concrete(args, kwargs, jax.device_put(0)))(*args, **kwargs)

        return call

    return decorate
