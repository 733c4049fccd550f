"""Loops for code that is written once for NumPy and JAX, in blocks that keep its memory small.

An eager loop runs in Python, so it compiles nothing and can show its progress.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cwb.arrays import as_host, is_eager, namespace
from cwb.backends import batch_size

QUIET_SECONDS = 5.0


def row_blocks(rows: int, entries: int, task: str) -> Iterator[np.ndarray]:
    """The indices of ``rows`` rows of so many entries each, a block at a time."""
    yield from _progress(np.array_split(np.arange(rows), -(-rows // batch_size(entries))), task)


def scan(step: Callable, carry: PyTree, items: PyTree, task: str | None = None) -> tuple:
    """``jax.lax.scan``. An eager loop shows a progress bar if its ``task`` has a name."""
    if not is_eager(carry, items):
        return jax.lax.scan(step, carry, items)
    leaves, structure = jax.tree.flatten(as_host(items))
    values = []
    for item in _progress(list(zip(*leaves, strict=True)), task):
        carry, value = step(carry, jax.tree.unflatten(structure, item))
        # Waiting for each step keeps the bar true.
        values.append(value if isinstance(value, np.ndarray) else as_host(value))
    return carry, jax.tree.map(lambda *parts: namespace(parts).stack(parts), *values)


def in_turn(function: Callable, items: PyTree, task: str | None = None) -> PyTree:
    """``jax.lax.map``, as a `scan`."""
    return scan(lambda _, item: (None, function(item)), None, items, task)[1]


def in_batches(function: Callable, items: PyTree, size: int, task: str | None = None) -> PyTree:
    """Apply ``function`` to ``size`` items at a time, so that it meets only one shape."""
    count = len(jax.tree.leaves(items)[0])
    size = size if is_eager(items) else min(size, count)
    chosen = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    batches = jax.tree.map(lambda leaf: leaf[chosen], as_host(items))
    values = in_turn(function, batches, task)
    return jax.tree.map(lambda leaf: leaf.reshape(chosen.size, *leaf.shape[2:])[:count], values)


def _progress(items: Sequence[Any], task: str | None) -> Iterable[Any]:
    """A bar on stderr, which appears only once the work has taken a while."""
    if task is None or len(items) == 1:
        return items
    from tqdm import tqdm

    return tqdm(items, task, leave=False, delay=QUIET_SECONDS, mininterval=QUIET_SECONDS / 5)
