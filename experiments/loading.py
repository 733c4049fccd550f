"""From a TOML file and the command line's options to a checked experiment."""

import difflib
import importlib
import pkgutil
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pydantic

import cwb
import experiments
from experiments.base import Experiment, ExperimentError


def load_config(
    path: Path, *, small: bool = False, runs: int | None = None, seed: int | None = None
) -> Experiment:
    """Read and check a config. `small` applies its `[small]` table; `runs` and `seed` win."""
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ExperimentError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ExperimentError(f"{path} is not valid TOML: {error}") from None

    reductions = settings.pop("small", {})
    if not isinstance(reductions, dict):
        raise ExperimentError(f"{path}: small must be a table of settings")
    config_class = _config_class(path, settings.get("kind"))
    reduced = _merged(settings, reductions)
    # Both sizes are checked, so that a small trial vouches for the full run and the reverse.
    _checked(config_class, settings, str(path))
    _checked(config_class, reduced, f"{path} [small]")

    options = {
        name: value
        for name, value in (("runs", runs), ("seed", seed))
        if value is not None and name in config_class.model_fields
    }
    return _checked(config_class, (reduced if small else settings) | options, str(path))


def choose_data(name: str, experiment: Experiment, files: Sequence[Path]) -> Path | None:
    """The one file among `files` that has the experiment's columns, if it needs any."""
    needed = experiment.data_columns()
    if not needed:
        return None
    columns = {file: _columns(file) for file in files}
    fitting = [
        file
        for file, found in columns.items()
        if {column.casefold() for column in needed} <= {column.casefold() for column in found}
    ]
    if len(fitting) > 1:
        raise ExperimentError(f"{name} could use {' or '.join(map(str, fitting))}; give only one")
    if not fitting:
        offered = "".join(f"; {file} has {', '.join(found)}" for file, found in columns.items())
        raise ExperimentError(
            f"{name} needs --data FILE with the columns {', '.join(needed)}{offered}. "
            "docs/paper.md says where to get such a file."
        )
    return fitting[0]


def _columns(file: Path) -> list[str]:
    try:
        return [str(column) for column in cwb.read_table(file).columns]
    except (OSError, ValueError) as error:
        raise ExperimentError(f"cannot use --data {file}: {error}") from None


def _config_class(path: Path, kind: object) -> type[Experiment]:
    modules = [
        module.name.removeprefix("experiments.")
        for module in pkgutil.walk_packages(experiments.__path__, "experiments.")
        if "._" not in module.name
    ]
    if kind in modules and (found := _class_in(str(kind))):
        return found
    kinds = ", ".join(module for module in modules if _class_in(module))
    problem = "kind is missing" if kind is None else f"kind {kind!r} is unknown"
    raise ExperimentError(f"{path}: {problem}; choose one of {kinds}")


def _class_in(module: str) -> type[Experiment] | None:
    return getattr(importlib.import_module(f"experiments.{module}"), "Config", None)


def _merged(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(settings)
    for name, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(merged.get(name), dict)
        merged[name] = _merged(merged[name], value) if both_tables else value
    return merged


def _checked(config_class: type[Experiment], settings: dict[str, Any], source: str) -> Experiment:
    try:
        return config_class.model_validate(settings)
    except pydantic.ValidationError as error:
        faults = "; ".join(_describe(fault, config_class) for fault in error.errors())
        raise ExperimentError(f"{source}: {faults}") from None


def _describe(fault: Mapping[str, Any], config_class: type[Experiment]) -> str:
    name = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        nearest = difflib.get_close_matches(name, config_class.model_fields, n=1)
        hint = f" (did you mean {nearest[0]}?)" if nearest and "." not in name else ""
        return f"unknown key {name}{hint}"
    if fault["type"] == "missing":
        return f"{name} is missing"
    message = fault["msg"].removeprefix("Value error, ")
    return f"{name} = {fault['input']!r}: {message}" if name else message
