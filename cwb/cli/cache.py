"""JAX's persistent compilation cache, kept in the user's cache folder."""

import contextlib
import glob
import os
import platform
import re
import stat
import sys
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

# The start of JAX's warning about a damaged entry. The group captures the compiled program's name,
# which also begins the names of that program's cache files.
_UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"
# The most bytes to cache. JAX reads the whole folder at each write, so keep it small.
_MOST_BYTES = 100 * 10**6


def use_compilation_cache() -> None:
    """Keep compiled code between runs, in a folder that only the user may write to."""
    _start_without_avx512()
    named = jax.config.values["jax_compilation_cache_dir"]
    with contextlib.suppress(OSError):
        if named is None:
            _use_default(platformdirs.user_cache_path("cwb") / "jax")
        elif named and "://" not in named:
            Path(named).mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(Path(named), allow_own_group=True):
                jax.config.update("jax_compilation_cache_dir", None)
                reset_cache()


def drop_unreadable_entry(warning: str) -> bool:
    """If ``warning`` is of a damaged cache entry, delete its program's entries and return true.

    JAX never overwrites an entry. It warns before compiling, so it then stores a fresh entry.
    """
    program, folder = re.match(_UNREADABLE, warning), jax.config.values["jax_compilation_cache_dir"]
    with contextlib.suppress(OSError):
        if program and folder and Path(folder).is_dir():
            # Delete all of the program's entries: the warning does not say which is damaged.
            for entry in Path(folder).glob(f"{glob.escape(program[1])}-*"):
                entry.unlink(missing_ok=True)
            return True
    return False


def _start_without_avx512() -> None:
    """Start XLA, if it is not yet running, with no instructions past AVX2.

    With AVX-512 it records two tuning hints, ``prefer-no-gather`` and ``prefer-no-scatter``, as
    processor features. No processor has them, so it warns of SIGILL at each load from the cache.
    """
    given = os.environ.get("XLA_FLAGS", "")
    if platform.machine().lower() in ("x86_64", "amd64"):
        # XLA reads its flags once, and the last of a name wins, so the user's own choice stands.
        os.environ["XLA_FLAGS"] = f"--xla_cpu_max_isa=AVX2 {given}"
        try:
            jax.devices()
        finally:
            os.environ["XLA_FLAGS"] = given


def _use_default(folder: Path) -> None:
    for each in (folder.parent, folder):
        each.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Check the parent too: whoever may write there can swap the cache folder for another.
    is_private = _is_private(folder) and _is_private(folder.parent, allow_own_group=True)
    if is_private and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.03)
        if jax.config.values["jax_compilation_cache_max_size"] < 0:  # no limit
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        # Delete entries that a killed run left with no time of last use, since they stop JAX from
        # adding new entries.
        for entry in folder.glob("*-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink(missing_ok=True)


def _is_private(folder: Path, allow_own_group: bool = False) -> bool:
    """Whether only the user may write there; warn if not, since JAX runs the cached code."""
    if sys.platform == "win32":
        return True
    status = folder.stat()
    group_writes = status.st_mode & stat.S_IWGRP and not (allow_own_group and _in_own_group(status))
    if status.st_uid != os.geteuid():
        cause = f"another user owns {folder}. Set JAX_COMPILATION_CACHE_DIR to a folder of your own"
    elif status.st_mode & stat.S_IWOTH or group_writes:
        cause = f"others may write to {folder}. Delete it, or name a private folder in "
        cause += "JAX_COMPILATION_CACHE_DIR"
    else:
        return True
    warnings.warn(f"Compiled code is not kept between runs, since {cause}.", stacklevel=2)
    return False


def _in_own_group(status: os.stat_result) -> bool:
    """Whether the folder's owner is the only member of its group, and the group is not root's."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(status.st_gid), pwd.getpwuid(status.st_uid).pw_name
    except KeyError:
        return False
    return status.st_gid != 0 and {group.gr_name, *group.gr_mem} == {user}
