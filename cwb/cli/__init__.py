"""The ``cwb`` command."""

import os
import sys
import warnings
from collections.abc import Sequence

from cwb.cli.arguments import parse
from cwb.cli.cache import use_compilation_cache
from cwb.cli.console import Console

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``cwb`` with these arguments, by default the process's, and return the exit code."""
    try:
        options = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    console = Console()
    try:
        with warnings.catch_warnings(), console:
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = console.show_warning
            use_compilation_cache()
            # Imported late, so that --help and a mistyped option do not wait for pandas.
            from cwb.cli import commands

            run = commands.fit if options.command == "fit" else commands.predict
            report = run(options, console)
        console.finish(report)
    except KeyboardInterrupt:
        console.fail("interrupted.")
        return 130
    except BrokenPipeError:
        # The files are written; only the reader of the summary has gone, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("CWB_TRACEBACK"):
            raise
        console.fail(_explain(error))
        return 1
    return 0


def _explain(error: Exception) -> str:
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
