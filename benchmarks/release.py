"""Time this checkout against the release, on real data at default settings.

Run from the checkout, with nothing else running: `python -m benchmarks.release [SECTION...]`.
Every measurement has a fresh process and no compilation cache. Each version lays its own default
grid, as it would for a user.
"""

import argparse
import compileall
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax

import cwb
from benchmarks import datasets
from benchmarks.datasets import Dataset
from benchmarks.sections import positive, run_sections
from benchmarks.tables import header, number, ratio, row, shape, spread
from benchmarks.timing import clock, isolated_steps, repeated

RELEASE = "495c424"
CHECKOUT = Path(__file__).resolve().parents[1]
QUERIES = 7
# Warm calls stop after this many seconds, so the slow release makes fewer.
WARM_BUDGET = 10.0
COLUMNS = ("Data", "Work", "Release s", "This checkout s", "Times the release's speed")

# An installed cwb must not stand in for the one in the working directory.
_COMMAND_LINE = """
import os, runpy, cwb
assert os.path.samefile(cwb.__path__[0], "cwb"), f"imported {cwb.__file__}"
runpy.run_module("cwb", run_name="__main__")
"""


@contextlib.contextmanager
def released(*others: str) -> Iterator[Path]:
    """A temporary directory that holds the release's package, and these other folders."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "cwb", *others], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        # An installed package has its bytecode, so neither version should pay for that.
        for tree in (Path(folder), CHECKOUT):
            compileall.compile_dir(tree / "cwb", quiet=1)
        yield Path(folder)


def fitted(dataset: Dataset, tree: Path) -> cwb.Fit:
    """The default fit, by the cwb in ``tree``."""
    assert Path(cwb.__file__).parent.samefile(tree / "cwb"), f"imported {cwb.__file__}"
    return jax.block_until_ready(cwb.fit(*dataset.load()))


def predict_steps(dataset: Dataset, tree: Path, repeats: int) -> Iterator[Any]:
    """The problem's size; the first call's seconds and converged count; each warm call's."""
    fit = fitted(dataset, tree)
    assert isinstance(fit.y, cwb.Densities)
    yield f"{len(fit.y)} on {shape(fit.y.grid.shape)}"
    call = partial(cwb.predict, fit, dataset.queries(QUERIES))
    seconds, result = clock(call)
    yield seconds, int(result.converged.sum())
    yield from repeated(call, repeats, WARM_BUDGET)


def summary_steps(dataset: Dataset, tree: Path) -> Iterator[Any]:
    """A sign that the fit is ready, and then the seconds of its summary."""
    fit = fitted(dataset, tree)
    yield None
    yield clock(lambda: str(fit.summary()))[0]


def command_seconds(
    dataset: Dataset, flags: list[str], tree: Path, limit: float | None
) -> list[float]:
    """The wall time of a whole `cwb fit`, start-up included; none if it passes ``limit``."""
    with tempfile.TemporaryDirectory() as folder:
        path = dataset.path or Path(folder, "table.csv")
        if not dataset.path:
            dataset.source().to_csv(path, index=False)
        at = [f"{query:g}" for query in dataset.span]
        arguments = ["fit", str(path), *dataset.flags(), "--at", *at, "--out", f"{folder}/out"]
        # Given a cache folder, the command line leaves the user's own alone.
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache",
            "JAX_ENABLE_COMPILATION_CACHE": "false",
        }
        command = [sys.executable, "-c", _COMMAND_LINE, *arguments, *flags]
        run = partial(subprocess.run, cwd=tree, env=environment, capture_output=True, text=True)
        try:
            seconds, done = clock(lambda: run(command, timeout=limit))
        except subprocess.TimeoutExpired:
            return []
    if done.returncode:
        raise RuntimeError(f"cwb {' '.join(arguments + flags)} failed in {tree}:\n{done.stderr}")
    return [seconds]


def compared(old: list[float], new: list[float], limit: float) -> tuple[str, str, str]:
    """Both times and their ratio, which is only a bound if the release did not finish."""
    if old:
        return spread(old), spread(new), ratio(old, new)
    return f"over {number(limit)}", spread(new), f"over {ratio([limit], [max(new)])}"


def predict(options: argparse.Namespace) -> None:
    """Seven default predictions: the first call, and warm ones."""
    chosen = datasets.chosen(options)
    header(*COLUMNS, "Release, then this checkout")
    with released() as release:
        for dataset in chosen:
            old, new = (
                isolated_steps(partial(predict_steps, dataset, tree, options.repeats), tree, limit)
                for tree, limit in ((release, options.limit), (CHECKOUT, None))
            )
            reached = len(old) > 1
            cells = compared([old[1][0]] if reached else [], [new[1][0]], options.limit)
            row(dataset.name, "`predict`, first call", *cells, f"{old[0]}; {new[0]}")
            cells = compared(old[2:], new[2:], options.limit)
            if not reached:  # A first call that was stopped puts no bound on the warm ones.
                cells = "not reached", spread(new[2:]), ""
            notes = (
                f"{len(steps) - 2} calls, {steps[1][1]} of {QUERIES} converged"
                for steps in ((old, new) if reached else (new,))
            )
            row(dataset.name, "`predict`, warm", *cells, "; ".join(notes))


def fit(options: argparse.Namespace) -> None:
    """`cwb fit` from cold, at two queries."""
    chosen = datasets.chosen(options)
    header(*COLUMNS)
    with released() as release:
        for dataset in chosen:
            for flags in ([], ["--intervals"]):
                old = command_seconds(dataset, flags, release, options.limit)
                new = command_seconds(dataset, flags, CHECKOUT, None)
                work = " ".join(["cwb fit", *flags])
                row(dataset.name, f"`{work}`", *compared(old, new, options.limit))


def summary(options: argparse.Namespace) -> None:
    """`fit.summary()` from cold."""
    chosen = datasets.chosen(options)
    header(*COLUMNS)
    with released() as release:
        for dataset in chosen:
            old, new = (
                isolated_steps(partial(summary_steps, dataset, tree), tree, limit)[1:]
                for tree, limit in ((release, options.limit), (CHECKOUT, None))
            )
            row(dataset.name, "`fit.summary()`", *compared(old, new, options.limit))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_options(parser)
    add = parser.add_argument
    add("--limit", type=positive, default=150, help="seconds for a call of the release (150)")
    add("--repeats", type=positive, default=7, help="the most warm calls (7)")
    run_sections(parser, {"predict": predict, "fit": fit, "summary": summary})


if __name__ == "__main__":
    main()
