"""Clocks and fresh processes."""

import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

_SPAWN = multiprocessing.get_context("spawn")


class Timing(NamedTuple):
    """Seconds of the first call and of the later ones, peak resident megabytes, and the value."""

    first: float
    warm: list[float]
    megabytes: float
    value: Any

    @property
    def median(self) -> float:
        """The median of the later calls."""
        return statistics.median(self.warm)


def clock(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until the value of one call is ready, and that value."""
    started = time.perf_counter()
    value = jax.block_until_ready(call())
    return time.perf_counter() - started, value


def repeated(call: Callable[[], Any], most: int, budget: float = np.inf) -> Iterator[float]:
    """The seconds of up to ``most`` calls: fewer once ``budget`` is spent, but two for a range."""
    for index in range(most):
        if index >= 2 and budget <= 0:
            return
        seconds, _ = clock(call)
        budget -= seconds
        yield seconds


def timed(call: Callable[[], Any], most: int = 5, budget: float = np.inf) -> Timing:
    """Time a first call, which compiles, and then `repeated` ones."""
    first, value = clock(call)
    warm = list(repeated(call, most, budget))
    return Timing(first, warm, peak_megabytes(), jax.tree.map(np.asarray, value))


def peak_megabytes() -> float:
    """The most memory that this process has held, compiler included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` in a fresh process, with no compilation cache."""
    with ProcessPoolExecutor(1, _SPAWN, _prepare) as pool:
        return pool.submit(function, *arguments).result()


def _prepare() -> None:
    warnings.simplefilter("ignore", UserWarning)
    jax.config.update("jax_enable_compilation_cache", False)
