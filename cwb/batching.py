"""The one driver for batches: of barycenters, of pairs to compare, and of vectors to restore.

Traced items go through one loop. Concrete ones are cut into chunks of a few fixed sizes, so their
number seldom compiles anything, and a CPU works on several chunks at once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from cwb.arrays import as_host, as_jax, capacity, is_eager
from cwb.backends import batch_size, map_costly, on_accelerator
from cwb.compiling import compiled, side_by_side

T = TypeVar("T")

# Larger chunks are no quicker for each item, and every size compiles anew.
_MOST_AT_ONCE = 256


def each_item(
    function: Callable[..., T],
    shared: Sequence[Any],
    tables: Sequence[Any],
    indices: Sequence[np.ndarray] | None = None,
    *,
    entries: int,
    at_once: int | None = None,
    compiles_itself: bool = False,
) -> T:
    """``function(*shared, *item)`` for each item, stacked.

    Args:
        function: For one item. It must be hashable, and equal from call to call.
        shared: Its first arguments.
        tables: Pytrees whose leaves have a leading axis. An item is an entry of each.
        indices: For each table, the entry of each item. By default they are taken in order.
        entries: About the numbers in each array that one item needs.
        at_once: The most items to vectorise. At 1 they take turns, except on an accelerator.
        compiles_itself: Call ``function`` on concrete items as it is, without compiling it whole.
    """
    if not is_eager(shared, tables):
        return _in_one_loop(
            function, shared, tables, indices or _in_order(tables), entries, at_once
        )
    run = functools.partial(
        _vectorised if compiles_itself else _compiled,
        function,
        shared if compiles_itself else as_jax(shared),
    )
    most = None if on_accelerator() and at_once == 1 else at_once
    return in_chunks(run, tables, indices, entries=entries, at_once=most)


def in_chunks(
    function: Callable[..., T],
    tables: Sequence[Any],
    indices: Sequence[np.ndarray] | None = None,
    *,
    entries: int,
    at_once: int | None = None,
) -> T:
    """`each_item`, for a ``function`` that takes a batch of items and has nothing to share."""
    if not is_eager(tables):
        return function(*tables)
    tables, indices = as_host(tables), indices or _in_order(tables)
    count = len(indices[0])
    most = min(2 ** batch_size(entries).bit_length() // 2, at_once or _MOST_AT_ONCE)
    size = min(capacity(count, 2**7 * max(entries, 2**10)), most)

    def run(start: int) -> T:
        chunk = np.minimum(start + np.arange(size), count - 1)
        return as_host(function(*_select(tables, [index[chunk] for index in indices])))

    chunks = side_by_side(run, range(0, count, size), size * entries)
    return as_jax(jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks))


def _in_order(tables: Sequence[Any]) -> list[np.ndarray]:
    return [np.arange(len(jax.tree.leaves(table)[0])) for table in tables]


def _select(tables: Sequence[Any], indices: Sequence[Any]) -> list[Any]:
    pairs = zip(tables, indices, strict=True)
    return [jax.tree.map(lambda leaf, k=k: leaf[k], table) for table, k in pairs]


def _vectorised(function: Callable[..., T], shared: Sequence[Any], *items: Any) -> T:
    if len(jax.tree.leaves(items)[0]) > 1:
        return jax.vmap(functools.partial(function, *shared))(*items)
    # Under vmap a lone item would take both sides of every branch.
    alone = function(*shared, *_select(items, [0] * len(items)))
    return jax.tree.map(lambda leaf: leaf[None], as_host(alone))


_compiled = compiled("function")(_vectorised)


@compiled("function", "entries", "at_once")
def _in_one_loop(
    function: Callable[..., T],
    shared: Sequence[Any],
    tables: Sequence[Any],
    indices: Sequence[jax.Array],
    entries: int,
    at_once: int | None,
) -> T:
    def run(index: Sequence[jax.Array]) -> T:
        return function(*shared, *_select(tables, index))

    if at_once is None or len(indices[0]) == 1:
        return _vectorised(function, shared, *_select(tables, indices))
    if at_once == 1:
        return map_costly(run, indices, entries)
    return jax.lax.map(run, indices, batch_size=at_once)
