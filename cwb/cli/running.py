"""From the arguments to the exit code."""

import os
import sys
import warnings
from collections.abc import Sequence

from cwb.cli import cache
from cwb.cli.arguments import parse
from cwb.cli.console import Console
from cwb.cli.interrupts import Interrupts


def run(argv: Sequence[str], interrupts: Interrupts) -> int:
    """Run the command that ``argv`` names. An interrupt leaves as ``KeyboardInterrupt``."""
    try:
        options = parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    console = Console(interrupts)
    try:
        with warnings.catch_warnings(), console:
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = console.show_warning
            cache.use_compilation_cache()
            # Imported late, so that --help and a mistyped option do not wait for pandas.
            with interrupts.importing():
                from cwb.cli import commands

            command = commands.fit if options.command == "fit" else commands.predict
            report = command(options, console)
        console.finish(report)
    except BrokenPipeError:
        # The files are written; only the reader of the summary has gone, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        # Libraries may turn an interrupt into an error of their own.
        interrupts.check()
        if os.environ.get("CWB_TRACEBACK"):
            raise
        console.fail(error)
        return 1
    return 0
