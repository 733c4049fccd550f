"""The command line: check every config, then run each."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

from cwb.montecarlo import FailedRunsWarning
from experiments.base import Experiment, ExperimentError
from experiments.loading import choose_data, load_config
from experiments.output import Output

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the configs named in `arguments`; returns the exit status."""
    options = _parser().parse_args(arguments)
    try:
        plan = _plan(options)
    except (ExperimentError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    try:
        # One experiment's fault does not cost the hours that the others would have run.
        succeeded = [_run(name, *job) for name, job in plan.items()]
    except KeyboardInterrupt:
        print("interrupted; the same command resumes from the saved runs", file=sys.stderr)
        return INTERRUPTED
    return 0 if all(succeeded) else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m experiments", description="Run studies described in TOML files."
    )
    add = parser.add_argument
    add("configs", nargs="+", type=Path, metavar="CONFIG", help="such as configs/table1.toml")
    add("--runs", type=int, metavar="N", help="the number of runs, where a config has runs")
    add("--seed", type=int, metavar="S", help="the seed, in place of the config's")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for one config, or the parent of a folder each (default: out/NAME)",
    )
    add(
        "--data",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a data file; repeat it for several, and each config takes the one with its columns",
    )
    add("--no-data", action="store_true", help="skip the configs that need a data file")
    add("--small", action="store_true", help="apply each config's [small] table, for a quick trial")
    add("--restart", action="store_true", help="discard saved runs instead of resuming them")
    return parser


def _plan(options: argparse.Namespace) -> dict[str, tuple[Experiment, Output]]:
    plan: dict[str, tuple[Experiment, Output]] = {}
    for path in options.configs:
        name = path.stem
        if name in plan:
            raise ExperimentError(f"two configs are named {name}, and would share a folder")
        experiment = load_config(path, small=options.small, runs=options.runs, seed=options.seed)
        if options.no_data and experiment.data_columns():
            print(f"skipping {name}, which needs a data file")
            continue
        if options.runs is not None and "runs" not in type(experiment).model_fields:
            print(f"{name} has no runs, so --runs does not apply to it")
        data = choose_data(name, experiment, options.data)
        plan[name] = experiment, Output(experiment, _folder(name, options), data, options.restart)
    return plan


def _folder(name: str, options: argparse.Namespace) -> Path:
    if options.out is None:
        return Path("out/small" if options.small else "out") / name
    return options.out if len(options.configs) == 1 else options.out / name


def _run(name: str, experiment: Experiment, output: Output) -> bool:
    print(f"== {name}", flush=True)
    started = time.perf_counter()
    try:
        output.start()
        with warnings.catch_warnings():
            # Dropped rows and folded predictions belong in the record, beside the results.
            warnings.showwarning = lambda message, *_, **__: output.note(f"warning: {message}")
            warnings.simplefilter("ignore", FailedRunsWarning)  # Each study reports its own count.
            experiment.run(output)
        output.finish()
    except (ExperimentError, OSError, ValueError) as error:
        print(f"error: {name}: {error}", file=sys.stderr)
        return False
    print(f"{name} took {time.perf_counter() - started:.0f} s", flush=True)
    return True
