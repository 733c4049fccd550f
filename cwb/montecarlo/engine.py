"""Run a function of a random key many times."""

import functools
import hashlib
import numbers
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from tqdm.auto import tqdm

from cwb.montecarlo.chunks import compile_chunk
from cwb.montecarlo.processes import Processes
from cwb.montecarlo.store import Store
from cwb.montecarlo.study import Study
from cwb.warnings import FailedRunsWarning

_SECONDS_BEFORE_BAR = 1.0


def monte_carlo(
    function: Callable[[jax.Array], Any],
    key: jax.Array,
    runs: int,
    *,
    chunk_size: int | None = None,
    memory: float = 256e6,
    directory: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | str = True,
) -> Study:
    """Evaluate `function` on `runs` independent keys, in jitted and vmapped chunks.

    Run r is `function(jax.random.fold_in(key, r))`, whatever the chunk size, the devices or the
    restarts. Under `jax.distributed`, every process makes the same call and gets the whole study.

    Args:
        function: Takes a key and returns a pytree of arrays, which may hold `Result`s. It must
            work under `jit` and `vmap`.
        key: The study's key, such as `jax.random.key(0)`.
        runs: The number of runs.
        chunk_size: Runs computed at a time, rounded up to a multiple of the number of devices.
            By default it is chosen for speed, within `memory`.
        memory: Bytes of working memory for each device, used when `chunk_size` is not given.
            A run that needs more than this is computed alone.
        directory: Where to save each finished chunk. Runs found there are not computed again.
        devices: The devices that share each chunk; all of them by default.
        progress: Whether to show a progress bar once a second has passed, or the bar's label.

    Returns:
        A `Study`, with every run's output in `values`.

    Raises:
        ChangedStudyError: `directory` holds the runs of another function or key.

    Warns:
        FailedRunsWarning: Some runs were not finite or did not converge.

    Example:
        >>> import cwb, jax
        >>> def squared_mean(key):
        ...     return jax.random.normal(key, (10,)).mean() ** 2
        >>> study = cwb.monte_carlo(squared_mean, jax.random.key(0), 2000)
        >>> study
        Study(runs=2000, failed=0)
        >>> bool(abs(study.mean() - 1 / 10) < 3 * study.standard_error())
        True
    """
    key = _checked_key(key)
    _check_options(function, runs, chunk_size, memory)
    devices = list(jax.devices() if devices is None else devices)
    if not devices:
        raise ValueError("devices is empty")
    processes = Processes(devices)
    key_data, generator = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)

    @jax.jit
    def output(key_data: jax.Array, index: jax.Array) -> Any:
        return function(
            jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=generator), index)
        )

    traced = output.trace(key_data, np.uint32(0))
    shapes, structure = jax.tree.flatten(traced.out_info)
    if not shapes:
        raise ValueError("function returned no arrays; it must return what each run measures")
    if any(jnp.issubdtype(shape.dtype, jax.dtypes.prng_key) for shape in shapes):
        raise TypeError("function returned a random key; return jax.random.key_data(key) instead")
    leaves = [np.zeros((runs, *shape.shape), shape.dtype) for shape in shapes]
    done = np.zeros(runs, bool)

    store = None
    if directory is not None or not processes.alone:
        identity = {"key": key_data.tobytes().hex(), "program": _fingerprint(traced)}
        processes.require_same((identity, int(runs), chunk_size, memory, directory is None))
        if directory is not None:
            store = processes.on_leader(lambda: _resume(Store(directory, identity), leaves, done))
            processes.share([*leaves, done])
    resumed = int(done.sum())

    size = 0
    if resumed < runs:
        compute, size = compile_chunk(
            lambda *arguments: jax.tree.leaves(output(*arguments)),
            key_data,
            runs,
            devices=devices,
            chunk_size=chunk_size,
            memory=memory,
        )
        with _progress_bar(progress if processes.leads else False, runs, resumed) as bar:
            pending = np.flatnonzero(~done).astype(np.uint32)
            for indices in np.split(pending, range(size, len(pending), size)):
                padded = np.pad(indices, (0, size - len(indices)), mode="edge")
                chunk = [np.asarray(leaf)[: len(indices)] for leaf in compute(key_data, padded)]
                for leaf, rows in zip(leaves, chunk, strict=True):
                    leaf[indices] = rows
                if directory is not None:
                    processes.on_leader(functools.partial(_save, store, indices, chunk))
                bar.update(len(indices))

    study = Study(jax.tree.unflatten(structure, leaves), chunk_size=size, resumed=resumed)
    _warn_of_failures(study)
    return study


def _checked_key(key: Any) -> jax.Array:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0); got {key!r}")
    if isinstance(key, jax.core.Tracer):
        raise TypeError("monte_carlo cannot be called under jit or vmap; it applies both itself")
    if key.shape:
        raise ValueError(f"key must be a single key; got an array of shape {key.shape}")
    if "rbg" in str(jax.random.key_impl(key)):
        raise ValueError(
            "an rbg key draws different numbers under vmap, so a run would depend on its chunk; "
            "use jax.random.key(seed, impl='threefry2x32')"
        )
    return key


def _check_options(function: Any, runs: Any, chunk_size: Any, memory: Any) -> None:
    if not callable(function):
        raise TypeError(f"function must be callable with a key; got {type(function).__name__}")
    counts = {"runs": runs} if chunk_size is None else {"runs": runs, "chunk_size": chunk_size}
    for name, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number, 1 or more; got {count!r}")
    if not isinstance(memory, numbers.Real) or not float(memory) > 0:
        raise ValueError(f"memory must be a positive number of bytes; got {memory!r}")


def _fingerprint(traced: Any) -> str:
    """A digest of one run's program, with every constant it closes over and its output's names."""
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in _hoisted_constants(traced.jaxpr.jaxpr):
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _hoisted_constants(jaxpr: Jaxpr) -> list[Any]:
    """The large arrays that newer JAX passes as hidden arguments, and leaves out of the text."""
    if not jax.config.values.get("jax_use_simplified_jaxpr_constants", True):
        return []
    # JAX 0.10 holds them as literals, and JAX 0.12 as the `consts` of a jaxpr at any depth.
    found = {id(each): each for each in getattr(jaxpr, "consts", ())}
    found |= {id(each): each.val for each in jaxpr.outvars if isinstance(each, Literal)}
    for equation in jaxpr.eqns:
        found |= {id(each): each.val for each in equation.invars if isinstance(each, Literal)}
        for inner in jaxprs_in_params(equation.params):
            found |= {id(each): each for each in _hoisted_constants(inner)}
    most_embedded = jax.config.values.get("jax_embedded_constants_max_bytes", 0)
    return [each for each in found.values() if np.ndim(each) and each.nbytes > most_embedded]


def _resume(store: Store, leaves: list[np.ndarray], done: np.ndarray) -> Store:
    store.restore(leaves, done)
    return store


def _save(store: Store | None, indices: np.ndarray, chunk: list[np.ndarray]) -> None:
    if store is not None:
        store.save(indices, chunk)


def _progress_bar(progress: bool | str, runs: int, resumed: int) -> tqdm:
    return tqdm(
        desc=progress if isinstance(progress, str) else None,
        total=runs,
        initial=resumed,
        unit="run",
        delay=_SECONDS_BEFORE_BAR,
        disable=not progress,
    )


def _warn_of_failures(study: Study) -> None:
    failed = np.flatnonzero(study.failed)
    if len(failed):
        warnings.warn(
            f"{len(failed)} of {study.runs} runs failed (first: run {failed[0]}): an output was "
            "not finite or a solve did not converge. Statistics leave those entries out; "
            "`failed` marks the runs and `summary()` counts them.",
            FailedRunsWarning,
            stacklevel=3,
        )
