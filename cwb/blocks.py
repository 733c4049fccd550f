"""Work on all pairs of responses, cut into blocks of rows so that its memory stays linear."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from cwb.arrays import is_eager
from cwb.backends import batch_size

QUIET_SECONDS = 5.0
# From this many responses, compiled work on all pairs is slow enough to report its steps.
MANY_RESPONSES = 1000
_bars: list[Any] = []


def progress(items: Iterable[Any] | None, task: str, total: int | None = None) -> Any:
    """A bar on stderr, which appears only once the work has taken a while."""
    from tqdm import tqdm

    return tqdm(items, task, total, leave=False, delay=QUIET_SECONDS, mininterval=QUIET_SECONDS / 5)


def row_blocks(rows: int, entries: int, task: str) -> Iterator[np.ndarray]:
    """The indices of ``rows`` rows of so many entries each, a block at a time."""
    blocks = np.array_split(np.arange(rows), -(-rows // batch_size(entries)))
    yield from blocks if len(blocks) == 1 else progress(blocks, task)


@contextlib.contextmanager
def compiled_progress(task: str, total: int, responses: int, *inputs: Any) -> Iterator[bool]:
    """Whether compiled work on ``inputs`` is to `tick`. Await its result inside the block."""
    if responses < MANY_RESPONSES or not is_eager(inputs):
        yield False
        return
    with progress(None, task, total) as bar:
        _bars.append(bar)
        try:
            yield True
        finally:
            _bars.remove(bar)


def tick(after: jax.Array) -> None:
    """Count one step of a compiled loop, once ``after`` has been computed."""
    jax.debug.callback(_advance, after)


def _advance(_: Any) -> None:
    for bar in _bars[-1:]:
        bar.update()
