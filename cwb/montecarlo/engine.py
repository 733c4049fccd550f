"""Run a function of a random key many times."""

import numbers
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import as_count
from cwb.montecarlo.chunks import DEFAULT_MEMORY
from cwb.montecarlo.driver import Plan, completed
from cwb.montecarlo.settings import combinations, labels_of
from cwb.montecarlo.study import Studies, Study
from cwb.montecarlo.traced import traced_runners
from cwb.montecarlo.untraced import Untraced


class FailedRunsWarning(RuntimeWarning):
    """Some runs of a study gave a number that is not finite, or a solve that did not converge."""


def monte_carlo(
    function: Callable[..., Any],
    key: jax.Array,
    runs: int,
    *,
    over: Mapping[str, Sequence[Any]] | None = None,
    chunk_size: int | None = None,
    memory: float = DEFAULT_MEMORY,
    directory: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | str = True,
    traced: bool = True,
) -> Study | Any:  # `Studies` with ``over``
    """Evaluate `function` on `runs` independent keys, in compiled chunks.

    Run r is `function(jax.random.fold_in(key, r))`, whatever the chunk size, the devices or the
    restarts. Under `jax.distributed`, every process makes the same call and gets the whole study.

    Args:
        function: Takes a key and returns a pytree of arrays, which may hold `Result`s.
        key: The study's key, such as `jax.random.key(0)`.
        runs: The number of runs.
        over: A dict of lists. `function` takes their values as keywords, and is run at every
            combination with the same keys. Numbers that leave its shapes alone are traced.
        chunk_size: Runs computed and saved at a time, rounded up to a multiple of the number of
            devices. By default it is chosen for speed, within `memory`.
        memory: Bytes of working memory for each device. A run that needs more is computed alone.
            If it is not given, an accelerator may fill half of its own.
        directory: Where to save each finished chunk. Runs found there are not computed again.
        devices: The devices that share each chunk. By default those of `jax.set_mesh`, or all.
        progress: Whether to show a progress bar once a second has passed, or the bar's label.
        traced: Whether `function` works under `jit` and `vmap`. If not, it is called once a run
            with a concrete key, and may use NumPy, `from_samples` or any other library.

    Returns:
        A `Study`, with every run's output in `values`. With `over`, the `Studies` of all settings.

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
    if not callable(function):
        raise TypeError(f"function must be callable with a key; got {type(function).__name__}")
    runs = as_count(runs, "runs")
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size")
    if not isinstance(memory, numbers.Real) or not float(memory) > 0:
        raise ValueError(f"memory must be a positive number of bytes; got {memory!r}")
    if not isinstance(traced, bool | np.bool_):
        raise TypeError(f"traced must be True or False; got {traced!r}")
    if devices is not None and not traced:
        raise ValueError("devices cannot share the runs of a study with traced=False")
    settings, mesh = [{}] if over is None else combinations(over), jax.sharding.get_mesh()
    if not traced:
        devices = jax.local_devices()
    elif devices is None:
        devices = jax.devices() if mesh.empty else list(mesh.devices.flat)
    else:
        mesh = None
    if not len(devices):
        raise ValueError("devices is empty")
    folder = None if directory is None else Path(directory)
    plan = Plan(function, key, runs, chunk_size, memory, folder, list(devices), progress)
    runners = traced_runners(plan, settings) if traced else (Untraced(plan, s) for s in settings)
    found = {}
    with jax.set_mesh(None if mesh is None or mesh.empty else mesh):
        for runner in runners:
            found |= dict(zip(map(id, runner.settings), completed(runner), strict=True))
    studies = [found[id(setting)] for setting in settings]
    _warn_of_failures(studies)
    return studies[0] if over is None else Studies(list(map(labels_of, settings)), studies)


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


def _warn_of_failures(studies: list[Study]) -> None:
    flags = np.array([study.failed for study in studies])
    failed = np.nonzero(flags)[1]
    if len(failed):
        warnings.warn(
            f"{len(failed)} of {flags.size} runs failed (first: run {failed[0]}): an output was "
            "not finite or a solve did not converge. Statistics leave those entries out; "
            "`failed` marks the runs and `summary()` counts them.",
            FailedRunsWarning,
            stacklevel=3,
        )
