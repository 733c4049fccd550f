"""Errors in a user's words, and the steps that a run can do without."""

import contextlib
import errno
import os
import traceback
from collections.abc import Iterator

from cwb.cli.console import Console

_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def explain(error: Exception) -> str:
    """The cause of an error, and what to do about it."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory. Use fewer groups (--bins), responses or --at values."
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    return (
        f"unexpected {type(error).__name__}: {error}. This is a fault in cwb; set CWB_TRACEBACK=1 "
        "to see where."
    )


@contextlib.contextmanager
def dispensable(product: str, console: Console) -> Iterator[None]:
    """Turn a failure into a warning, so that finished predictions are not lost to it."""
    try:
        yield
    except Exception as error:
        console.interrupts.check()
        if isinstance(error, OSError) and error.errno in _CANNOT_WRITE:
            raise
        if os.environ.get("CWB_TRACEBACK"):
            traceback.print_exception(error)
        console.warn(f"No {product}: {' '.join(explain(error).split())}")
