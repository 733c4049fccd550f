"""A study whose runs are compiled, and shared among devices and processes."""

import functools
import os
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cwb.compiling import in_threads
from cwb.montecarlo import fingerprints
from cwb.montecarlo.chunks import compile_chunk
from cwb.montecarlo.outputs import Outputs, check_leaves
from cwb.montecarlo.processes import Processes
from cwb.montecarlo.store import Chunk, Store
from cwb.montecarlo.structure import describe
from cwb.montecarlo.study import Study

_ADVICE = (
    "monte_carlo traces its function with jit. If this one needs concrete values, as NumPy, "
    "from_samples and scikit-learn do, pass traced=False."
)


def traced_study(
    function: Callable[[jax.Array], Any],
    key: jax.Array,
    runs: int,
    chunk_size: int | None,
    memory: float,
    directory: str | os.PathLike[str] | None,
    devices: list[Any],
    progress: bool | str,
) -> Study:
    """`monte_carlo` with checked arguments."""
    processes = Processes(devices)
    key_data, generator = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)

    @jax.jit
    def output(key_data: jax.Array, index: jax.Array) -> Any:
        return function(
            jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=generator), index)
        )

    local_devices = [device for device in devices if device.process_index == jax.process_index()]
    # The run takes the form that suits these devices, which need not be JAX's first choice.
    with jax.default_device(local_devices[0]):
        traced = _trace(output, key_data)
        shapes, structure = jax.tree.flatten(traced.out_info)
        check_leaves(shapes)
        outputs, store = Outputs(runs, shapes), None
        if directory is not None or not processes.alone:
            identity = {"key": key_data.tobytes().hex(), "program": fingerprints.of_program(traced)}
            processes.require_same((identity, runs, chunk_size, memory, directory is None))
            if directory is not None:
                callbacks = functools.partial(fingerprints.of_callbacks, traced, function)
                store = processes.on_leader(lambda: Store(directory, identity, callbacks))
                processes.on_leader(lambda: store and outputs.add_saved(store))
                processes.share([*outputs.leaves, outputs.done])
        pending = outputs.pending
        if not len(pending):
            return Study(jax.tree.unflatten(structure, outputs.leaves), chunk_size=0, resumed=runs)
        compiled, size, threads = compile_chunk(
            lambda *arguments: jax.tree.leaves(output(*arguments)),
            traced.jaxpr.jaxpr,
            key_data,
            runs,
            devices=devices,
            chunk_size=chunk_size,
            memory=memory,
        )

    def compute(start: int) -> Chunk:
        indices = pending[start : start + size]
        padded = np.pad(indices, (0, size - len(indices)), "edge")
        return Chunk(indices, [np.asarray(a)[: len(indices)] for a in compiled(key_data, padded)])

    def write(indices: np.ndarray) -> None:
        assert store is not None
        store.save(Chunk(indices, outputs.rows(indices), describe(traced.out_info)))

    outputs.gather(
        in_threads(compute, range(0, len(pending), size), threads),
        None if directory is None else lambda indices: processes.on_leader(lambda: write(indices)),
        # Processes must save in step, so they cannot go by their clocks.
        None if chunk_size is None and processes.alone else size,
        processes.leads and progress,
    )
    values = jax.tree.unflatten(structure, outputs.leaves)
    return Study(values, chunk_size=size, resumed=runs - len(pending))


def _trace(output: Any, key_data: np.ndarray) -> Any:
    try:
        return output.trace(key_data, np.uint32(0))
    except Exception as error:
        if _is_of_tracing(error):
            error.args = (f"{error}\n\n{_ADVICE}",)
        raise


def _is_of_tracing(error: BaseException | None) -> bool:
    """Other libraries wrap JAX's errors in their own, or only show the tracer that they got."""
    return error is not None and (
        isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        or re.search(r"[Tt]race[rd]|\bjit\b|key<\w+>", str(error)) is not None
        or _is_of_tracing(error.__context__)
    )
