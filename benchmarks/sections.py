"""The command line that the benchmarks share: which sections to run."""

import argparse
from collections.abc import Callable, Mapping


def run_sections(
    parser: argparse.ArgumentParser, sections: Mapping[str, Callable[[argparse.Namespace], None]]
) -> None:
    """Run the sections named on the command line, or all of them, each under its heading."""
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default all")
    options = parser.parse_args()
    for name in options.sections:
        if name not in sections:
            parser.error(f"unknown section {name!r}; choose from {', '.join(sections)}")
    for name in options.sections or sections:
        print(f"\n## {name}", flush=True)
        sections[name](options)


def positive(text: str) -> int:
    """An option that counts something."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be 1 or more, got {text}")
    return int(text)
