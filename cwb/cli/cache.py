"""JAX's persistent compilation cache, kept in the user's cache folder."""

import contextlib
import os
from pathlib import Path

import jax
import platformdirs

_MOST_BYTES = 500 * 10**6


def use_compilation_cache() -> None:
    """Keep compiled code between runs, unless JAX is already told where or the folder is closed."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = platformdirs.user_cache_path("cwb") / "jax"
    with contextlib.suppress(OSError):
        # JAX runs what it finds there, so only the owner may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            prune(folder, _MOST_BYTES)


def prune(folder: Path, most_bytes: int) -> None:
    """Delete the oldest entries past the limit; each new grid adds some."""
    entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > most_bytes:
            entry.unlink(missing_ok=True)
