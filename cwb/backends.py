"""All that differs between a CPU and an accelerator.

A CPU is quick at long loops of small steps, and slows down once its arrays outgrow its caches. An
accelerator pays for every trip of a loop, and wants as much at once as its memory holds. Both forms
of a computation give the same answer but for rounding, and either runs on any device.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, is_concrete

T = TypeVar("T")

# The numbers in an array of a batch. A solve keeps some fifteen such arrays.
_ENTRIES_ON_CPU, _MOST_ENTRIES = 2**22, 2**26
_ENTRIES_IN_CACHE = 2**19
# Of an accelerator's memory, the share that a computation plans to fill.
_USABLE = 0.5

# Part of jit's cache key, so that a change of form traces again.
_planned_for = jax.make_user_context(None)


def planned_for(platform: str | None) -> contextlib.AbstractContextManager:
    """Within this, programs take the form for ``"cpu"``, ``"gpu"`` or ``"tpu"``, on any device."""
    return _planned_for(platform)


def platform() -> str:
    """The kind of device for which programs are being written."""
    return _planned_for.value or _device().platform


def on_accelerator() -> bool:
    """Whether programs take the accelerator's form."""
    return platform() != "cpu"


def runs_on_cpu() -> bool:
    """Whether they will in fact be compiled for a CPU."""
    return _device().platform == "cpu"


def has_float64() -> bool:
    """A TPU only emulates it, and not for every operation."""
    return platform() != "tpu"


def usable_bytes() -> float | None:
    """How much of the device's own memory to plan for, if it says how much it has."""
    statistics = _device().memory_stats() or {}
    return _USABLE * statistics["bytes_limit"] if "bytes_limit" in statistics else None


def as_in_this_thread(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """``function`` with the precision, device and form chosen here, which a new thread lacks."""
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]
    form = _planned_for.value

    def call(item: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device), planned_for(form):
            return function(item)

    return call


def batch_size(entries: int) -> int:
    """How many items of so many array entries to work on at once."""
    if not on_accelerator():
        return max(1, _ENTRIES_ON_CPU // entries)
    affordable = (usable_bytes() or math.inf) / 256
    return max(1, int(min(affordable, _MOST_ENTRIES)) // entries)


def cached_batch_size(entries: int) -> int:
    """The same for work that passes over each array many times, so a CPU should keep it cached."""
    return batch_size(entries) if on_accelerator() else max(1, _ENTRIES_IN_CACHE // entries)


def equal_batches(count: int, entries: int) -> tuple[int, int]:
    """The number and size of equal batches that hold ``count`` items of so many entries."""
    batches = math.ceil(count / batch_size(entries))
    return batches, math.ceil(count / batches)


def by_backend(*arrays: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """One of two forms of a small function. A program exported from a CPU still gets its own."""
    if on_accelerator():
        return accelerator(*arrays)
    return jax.lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)


def map_batched(function: Callable[[Any], T], items: Any, entries: int) -> T:
    """``function`` of each item, in batches that suit so many ``entries`` an item."""
    count = len(jax.tree.leaves(items)[0])
    # Equal batches, so that the function is compiled once and rounds alike for every item.
    batches, size = equal_batches(count, entries)
    if batches == 1:
        return jax.vmap(function)(items)
    filled = np.minimum(np.arange(batches * size), count - 1)
    values = jax.lax.map(function, jax.tree.map(lambda leaf: leaf[filled], items), batch_size=size)
    return jax.tree.map(lambda leaf: leaf[:count], values)


def map_costly(function: Callable[[Any], T], items: Any, entries: int) -> T:
    """The same for items that each fill a CPU's caches, and so take turns there."""
    return (
        map_batched(function, items, entries) if on_accelerator() else jax.lax.map(function, items)
    )


def over_blocks(
    function: Callable[[Any], tuple[Any, Any]], blocks: Any, used: AnyArray = None
) -> tuple[Any, Any]:
    """Of ``function``'s two values for each block, the first stacked and the second summed.

    If only the first ``used`` blocks count, the rest get zeros and take no time. Their number is a
    value, so one program serves any amount of data that fits, but it has no reverse derivative.
    """
    function = jax.jit(function)  # so that it is traced once
    each, summand = jax.eval_shape(function, _block(blocks, 0))

    def add(total: Any, block: Any) -> tuple[Any, Any]:
        value, term = function(block)
        return jax.tree.map(jnp.add, total, term), value

    zero = jax.tree.map(jnp.zeros_like, summand)
    if used is None:
        return jax.lax.scan(add, zero, blocks)[::-1]
    count = len(jax.tree.leaves(blocks)[0])
    blank = jax.tree.map(lambda like: jnp.zeros((count, *like.shape), like.dtype), each)

    def visit(k: jax.Array, carried: tuple) -> tuple:
        total, value = add(carried[1], _block(blocks, k))
        return _with_block(carried[0], value, k), total

    return jax.lax.fori_loop(0, used, visit, (blank, zero))


def update_blocks(
    function: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any, used: AnyArray
) -> tuple[T, Any]:
    """`over_blocks`, for a ``function`` that replaces each block of ``state`` in place."""
    function = jax.jit(function)

    def visit(k: jax.Array, carried: tuple) -> tuple:
        # Fused with the writes, the reads would make XLA copy the whole state at every block.
        value, term = materialised(function, *_block((carried[0], inputs), k))
        return _with_block(carried[0], value, k), jax.tree.map(jnp.add, carried[1], term)

    summand = jax.eval_shape(function, *_block((state, inputs), 0))[1]
    return jax.lax.fori_loop(0, used, visit, (state, jax.tree.map(jnp.zeros_like, summand)))


def _block(blocks: T, k: AnyArray) -> T:
    read = functools.partial(
        jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )
    return jax.tree.map(lambda leaf: read(leaf, k), blocks)


def _with_block(blocks: T, block: T, k: jax.Array) -> T:
    write = functools.partial(
        jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False
    )
    return jax.tree.map(lambda leaf, new: write(leaf, new, k), blocks, block)


def only_if(is_needed: AnyArray, update: Callable[[T], T], state: T) -> T:
    """``update(state)`` if it is needed, else ``state``.

    A traced flag makes a loop of one trip or none, which has no reverse derivative. A branch would
    copy the arrays that it changes, and under ``vmap`` would run even if no item needed it.
    """
    if is_concrete(is_needed):
        return update(state) if is_needed else state
    return jax.lax.while_loop(
        lambda both: both[0], lambda both: (False, update(both[1])), (is_needed, state)
    )[1]


def if_needed(
    is_needed: AnyArray, compute: Callable[[AnyArray], T], otherwise: T, differentiated: bool
) -> T:
    """``compute(is_needed)`` if it is needed. A concrete call compiles it only then.

    Under ``vmap`` it runs for all items, and should be quick for those that do not need it.
    """
    if differentiated and not is_concrete(is_needed):
        return jax.lax.cond(is_needed, compute, lambda _: otherwise, is_needed)
    return only_if(is_needed, lambda _: compute(is_needed), otherwise)


def materialised(function: Callable[..., T], *arrays: Any) -> T:
    """``function(*arrays)``, which a CPU stores before it is used.

    XLA fuses transposes and reshapes into the arithmetic next to them, whose loops then are not
    vectorised on a CPU. It fuses nothing across a branch that it cannot foresee.
    """
    if on_accelerator():
        return function(*arrays)
    function = jax.jit(function)  # so that it is traced once

    def blank(*arrays: jax.Array) -> T:
        shapes = jax.eval_shape(function, *arrays)
        return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    return jax.lax.cond(_true(), function, blank, *arrays)


@jax.jit
def _true() -> jax.Array:
    """If the program is exported for an accelerator, a constant that removes the branch."""
    return by_backend(jnp.array(True), cpu=jax.lax.optimization_barrier, accelerator=lambda x: x)


def _device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]
