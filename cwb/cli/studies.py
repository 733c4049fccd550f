"""``cwb study``: a user's function, run at the settings of a TOML file."""

import argparse
import functools
import importlib
import importlib.util
import sys
import tomllib
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import cwb
from cwb.arrays import as_count
from cwb.cli.console import Console
from cwb.cli.files import check_folder
from cwb.files import staged_file, staged_folder
from cwb.limits import MAX_PANELS
from cwb.montecarlo.traced import is_of_tracing
from cwb.plot.layout import UnsizedFigure
from cwb.predictors.columns import suggestion

_KEYS = ("function", "runs", "seed", "traced", "over")
_FORMS = ("csv", "md", "tex")
_NAMES = (*(f"table.{form}" for form in _FORMS), "figure.png")


def run_study(options: argparse.Namespace, console: Console) -> list[str]:
    """Run or resume the study, write its tables and its figure, and return the lines to print."""
    config = _read_config(options.file)
    check_folder(options.out, _NAMES, options.file)
    key, runs = jax.random.key(as_count(config.get("seed", 0), "seed", 0)), config["runs"]
    folder, notes = options.file.resolve().parent, []
    sys.path.insert(0, str(folder))
    try:
        function = _find(config["function"], folder)
        start = functools.partial(
            cwb.monte_carlo,
            function,
            key,
            runs,
            over=config.get("over") or None,
            directory=options.out / "runs",
        )
        try:
            found = start(traced=config.get("traced", True))
        except Exception as error:
            if "traced" in config or not is_of_tracing(error):
                raise
            notes.append("note: JAX cannot trace the function, so its runs were made one by one.")
            found = start(traced=False)
    except Exception as error:
        raise _located(error, folder) from error
    finally:
        sys.path.remove(str(folder))

    interrupts = console.interrupts
    staging = staged_folder(options.out, outdated=_NAMES, confirm=interrupts.finish)
    with interrupts.responding("wait"), staging as draft, interrupts.responding("raise"):
        for form in _FORMS:
            (draft / f"table.{form}").write_text(found.table(form), encoding="utf-8")
        with console.dispensable("figure"), staged_file(draft / "figure.png") as path:
            outcomes = list(found.summary().index.unique(-1)[:MAX_PANELS])
            figure = UnsizedFigure(layout="constrained")
            cwb.plot.study(found, outcomes=outcomes, figure=figure).savefig(
                path, dpi=130, format="png"
            )
        written = ", ".join(str(options.out / each.name) for each in sorted(draft.iterdir()))
    return [*found.table("md").splitlines(), "", *notes, f"Wrote {written}"]


def _read_config(path: Path) -> dict[str, Any]:
    try:
        config = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as cause:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {cause}") from None
    for name in config.keys() - _KEYS:
        raise ValueError(
            f"{path} has {name!r}, which is unknown. {suggestion(name, _KEYS, 'keys')}"
        )
    for name in (name for name in _KEYS[:2] if name not in config):
        raise ValueError(f"{path} must give {name}, above any [over] table")
    return config


def _find(name: Any, folder: Path) -> Callable[..., Any]:
    """The function ``module:name``. A file in ``folder`` wins over any module of that name."""
    module_name, _, attribute = str(name).partition(":")
    module_name = module_name.removesuffix(".py")
    if not (module_name and attribute):
        raise ValueError(f'function must be written "module:name", got {name!r}')
    if (path := folder / f"{module_name}.py").is_file():
        spec: Any = importlib.util.spec_from_file_location(module_name, path)
        module = importlib.util.module_from_spec(spec)
        sys.modules.setdefault(module_name, module)
        # Compiled anew, since cached bytecode misses an edit within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    else:
        module = importlib.import_module(module_name)
    if not callable(function := getattr(module, attribute, None)):
        raise ValueError(f"{module_name} has no function {attribute!r}")
    return function


def _located(error: Exception, folder: Path) -> ValueError:
    """The error as the user's own, with the last line of theirs that it passed."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).parent == folder]
    where = (
        f"{Path(own[-1].filename).name}, line {own[-1].lineno}: {type(error).__name__}: "
        if own
        else ""
    )
    return ValueError(" ".join([f"{where}{error}", *getattr(error, "__notes__", ())]))
