"""Compiling a chain of programs side by side, though each one's input is the last one's output."""

import contextvars
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from cwb import backends

T = TypeVar("T")


class Rehearsal:
    """A run that only sends its programs off to be compiled, and takes zeros for their values."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self.pool = pool
        self.started: list[Future] = []

    def stand_in(self, jitted: Any, arguments: dict) -> Any:
        lowered = jitted.lower(arguments)
        compile_here = backends.as_in_this_thread(jax.stages.Lowered.compile)
        self.started.append(self.pool.submit(compile_here, lowered))
        return jax.tree.map(
            lambda like: jax.device_put(np.zeros(like.shape, like.dtype)), lowered.out_info
        )


current: contextvars.ContextVar[Rehearsal | None] = contextvars.ContextVar(
    "rehearsal", default=None
)


def compiled_together(first: Callable[[], T], then: Callable[[T], Any]) -> T:
    """``first()``. If that needs a new program, those of ``then(first())`` are compiled beside it.

    Both functions must have no side effects, and must bear zeros from their programs.
    """
    with ThreadPoolExecutor() as pool, np.errstate(all="ignore"):
        token = current.set(rehearsal := Rehearsal(pool))
        try:
            value = first()
            if not rehearsal.started:
                return value
            then(value)
        finally:
            current.reset(token)
    return first()
