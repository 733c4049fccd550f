"""Time this checkout against commit 9131b85, on real data at default settings in float32.

Run from the checkout, with nothing else running: `python -m benchmarks.release [SECTION...]`.
Every measurement has a fresh process and no compilation cache. A first call includes its `fit`.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cwb
from benchmarks import datasets, first
from benchmarks.datasets import Dataset
from benchmarks.sections import run_sections
from benchmarks.tables import header, ratio, row, spread
from benchmarks.timing import clock, isolated, timed

RELEASE = "9131b85"
CHECKOUT = Path(__file__).resolve().parents[1]

# An installed cwb must not stand in for the one in the working directory.
_COMMAND_LINE = """
import os, runpy, cwb
assert os.path.samefile(cwb.__path__[0], "cwb"), f"imported {cwb.__file__}"
runpy.run_module("cwb", run_name="__main__")
"""

# For each piece of work, its seconds and a note.
Measured = dict[str, tuple[list[float], str]]


def noted(costs: dict[str, first.Cost]) -> Measured:
    """First calls, with the number of programs that each compiled."""
    return {work: ([c.seconds], f"{c.size}, {c.programs} programs") for work, c in costs.items()}


def predict(dataset: Dataset, other: Dataset) -> Measured:
    """First predictions, those on new data, and warm ones by each solver."""
    measured = noted(first.predictions(dataset, other))
    for solver in (cwb.Sharp, cwb.Sinkhorn):
        fit = cwb.fit(*dataset.load(), solver=solver())
        timing = timed(partial(cwb.predict, fit, dataset.queries(first.QUERIES)), 7, 5.0)
        note = f"{timing.value.converged.sum()} of {first.QUERIES} converged"
        measured[f"Warm `predict` by `{solver.__name__}`"] = timing.warm, note
    return measured


def statistics(dataset: Dataset, other: Dataset) -> Measured:
    """The first `summary`, `bootstrap` and `contrast`."""
    return noted(first.statistics(dataset))


def command(dataset: Dataset, other: Dataset) -> Measured:
    """The wall time of a whole `cwb fit --intervals` at two queries, start-up included."""
    with tempfile.TemporaryDirectory() as folder:
        path = dataset.path or Path(folder, "table.csv")
        if not dataset.path:
            dataset.source().to_csv(path, index=False)
        at = [f"{query:g}" for query in dataset.span]
        arguments = ["fit", str(path), *dataset.flags(), "--at", *at, "--intervals"]
        # Given a cache folder, the command line leaves the user's own alone.
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache",
            "JAX_ENABLE_COMPILATION_CACHE": "false",
        }
        line = [sys.executable, "-c", _COMMAND_LINE, *arguments, "--out", f"{folder}/out"]
        run = partial(subprocess.run, env=environment, capture_output=True, text=True)
        seconds, done = clock(lambda: run(line, cwd=Path(cwb.__file__).parents[1]))
    assert not done.returncode, done.stderr
    return {"`cwb fit --intervals`": ([seconds], "")}


def checked(tree: Path, measure: Callable[..., Measured], *arguments: Any) -> Measured:
    """``measure``, in a process that is known to have imported the cwb in ``tree``."""
    assert Path(cwb.__file__).parent.samefile(tree / "cwb"), f"imported {cwb.__file__}"
    return measure(*arguments)


def in_tree(tree: Path, measure: Callable[..., Measured], *arguments: Any) -> Measured:
    """``measure``, in a fresh process, which takes its parent's path before it imports."""
    sys.path.insert(0, str(tree))
    try:
        return isolated(checked, tree, measure, *arguments)
    finally:
        sys.path.remove(str(tree))


def compare(measure: Callable[..., Measured], options: argparse.Namespace) -> None:
    """A table of ``measure`` on each data set, by both versions."""
    chosen = datasets.chosen(options)
    header("Data", "Work", f"{RELEASE} s", "This checkout s", "Times as fast", "Then", "Now")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "cwb"], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        trees = Path(folder), CHECKOUT
        # An installed package has its bytecode, so neither version should pay for that.
        for tree in trees:
            compileall.compile_dir(tree / "cwb", quiet=1)
        for dataset, other in first.with_next(chosen):
            then, now = (in_tree(tree, measure, dataset, other) for tree in trees)
            for work in now:
                (old, before), (new, after) = then[work], now[work]
                row(dataset.name, work, spread(old), spread(new), ratio(old, new), before, after)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_options(parser)
    measures = predict, statistics, command
    run_sections(parser, {each.__name__: partial(compare, each) for each in measures})


if __name__ == "__main__":
    main()
