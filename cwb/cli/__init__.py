"""The ``cwb`` command."""

import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``cwb`` with these arguments, by default the process's, and return the exit code."""
    # Import inside the `try`, so that Ctrl-C during a slow import is caught.
    try:
        from cwb.cli.interrupts import Interrupts

        # If JAX is loaded already, another program has called this one, so Ctrl-C must not end the
        # process.
        with Interrupts(owns_process=argv is None and "jax" not in sys.modules) as interrupts:
            from cwb.cli.arguments import parse

            options = parse(sys.argv[1:] if argv is None else argv)
            # Imported late, so that --help and a mistyped option do not wait for pandas.
            from cwb.cli.commands import run

            with interrupts.responding("exit" if interrupts.owns_process else "raise"):
                return run(options, interrupts)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("cwb: error: interrupted.", file=sys.stderr)
        return 130
