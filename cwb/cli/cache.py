"""JAX's persistent compilation cache, kept in the user's cache folder."""

import contextlib
import glob
import os
import re
import stat
import sys
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

# How JAX's warning about a bad entry starts. It names the program, whose entries start likewise.
_UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"
# JAX reads the whole folder at each write, so it must stay small.
_MOST_BYTES = 100 * 10**6


def use_compilation_cache() -> None:
    """Keep compiled code between runs, in a folder that only the user may write to."""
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
    """If JAX warns of a damaged entry, delete its program's entries. Say whether they were.

    JAX never writes over an entry. It warns before it compiles, and so fills the gap at once.
    """
    program, folder = re.match(_UNREADABLE, warning), jax.config.values["jax_compilation_cache_dir"]
    with contextlib.suppress(OSError):
        if program and folder and Path(folder).is_dir():
            # The warning does not say which of the program's entries it is.
            for entry in Path(folder).glob(f"{glob.escape(program[1])}-*"):
                entry.unlink(missing_ok=True)
            return True
    return False


def _use_default(folder: Path) -> None:
    for each in (folder.parent, folder):
        each.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Whoever may write to the parent can put another folder in its place.
    is_private = _is_private(folder) and _is_private(folder.parent, allow_own_group=True)
    if is_private and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.03)
        if jax.config.values["jax_compilation_cache_max_size"] < 0:  # no limit
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        # A killed run can leave an entry with no time of last use, which stops JAX adding any.
        for entry in folder.glob("*-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink(missing_ok=True)


def _is_private(folder: Path, allow_own_group: bool = False) -> bool:
    """Whether only the user may write there, with a warning if not. JAX runs what it finds."""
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
    """Whether the folder's group is its owner alone, as many systems arrange for all but root."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(status.st_gid), pwd.getpwuid(status.st_uid).pw_name
    except KeyError:
        return False
    return status.st_gid != 0 and {group.gr_name, *group.gr_mem} == {user}
