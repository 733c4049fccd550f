"""The ``cwb`` command."""

import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``cwb`` with these arguments, by default the process's, and return the exit code."""
    # Every import is made here, where Ctrl-C is already caught.
    try:
        from cwb.cli.interrupts import Interrupts

        # A process that has loaded JAX is some other program, and must outlive the command.
        with Interrupts(owns_process=argv is None and "jax" not in sys.modules) as interrupts:
            with interrupts.importing():
                from cwb.cli.running import run

            with interrupts.responding("exit" if interrupts.owns_process else "raise"):
                return run(sys.argv[1:] if argv is None else argv, interrupts)
    except KeyboardInterrupt:
        print("cwb: error: interrupted.", file=sys.stderr)
        return 130
