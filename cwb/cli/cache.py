"""JAX's persistent compilation cache, kept in the user's cache folder."""

import contextlib
import os
from pathlib import Path

import jax
import platformdirs

# JAX reads the whole folder at each write, so it must stay small.
_MOST_BYTES = 100 * 10**6
_NO_LIMIT = -1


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
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.03)
            if jax.config.values["jax_compilation_cache_max_size"] == _NO_LIMIT:
                jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
            _drop_undated_entries(folder)


def _drop_undated_entries(folder: Path) -> None:
    """Under a cap, JAX can add nothing to a cache in which an entry lacks its time of last use.

    A run without the cap leaves such entries, and so can one that is killed.
    """
    names = set(os.listdir(folder))
    for name in names:
        if name.endswith("-cache") and name.removesuffix("-cache") + "-atime" not in names:
            (folder / name).unlink(missing_ok=True)
