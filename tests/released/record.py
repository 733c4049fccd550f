"""What a release promises: the names and signatures that its user docs show, and its answers.

`python -m tests.released.record` adds whatever is not stored yet, and rewrites nothing.
"""

import dataclasses
import enum
import inspect
import json
import pkgutil
import re
import typing
import warnings
from pathlib import Path

import jax
import numpy as np

import cwb
from tests.spaces.test_purity import WEIGHTS, responses

SIGNATURES = Path(__file__).with_name("signatures.json")
OUTPUTS = Path(__file__).with_name("outputs.npz")
DOCS = Path(__file__).parents[2] / "docs"
# Paths that the API reference lacks, each with the page that shows it.
OTHER_PATHS = {
    "cwb.cli.main": "cli.md",
    "cwb.crossvalidation.BandwidthWarning": "inference.md",
    "cwb.data.notes.DataWarning": "data.md",
    "cwb.montecarlo.ChangedStudyError": "montecarlo.md",
    "cwb.montecarlo.FailedRunsWarning": "montecarlo.md",
    "cwb.result.closed_form": "extending.md",
    "cwb.result.iterated": "extending.md",
    "cwb.solvers.Solver": "extending.md",
    "cwb.spaces.Distributions": "extending.md",
    "experiments.base.Experiment": "montecarlo.md",
    "experiments.output.Output": "montecarlo.md",
}


def parameters(function):
    """The name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def text_on(path):
    """What the docs say of the thing at this path."""
    if path in OTHER_PATHS:
        return (DOCS / OTHER_PATHS[path]).read_text(encoding="utf-8")
    sections = (DOCS / "api.md").read_text(encoding="utf-8").split("\n### ")
    text = next(each for each in sections if each.split("\n")[0].endswith(f"`{path}`"))
    return text + text_on("cwb.solvers.Solver") * (path == "cwb.Model")


def members(kind, text=None):
    """The methods that ``text`` shows with their parameters, and other attributes with none."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = dict.fromkeys(field.name for field in fields)
    for owner in kind.__mro__:
        if owner.__module__.startswith(("cwb", "experiments")):
            found |= dict.fromkeys(inspect.get_annotations(owner))
            for name in vars(owner):
                member = getattr(kind, name, None)
                found[name] = parameters(member) if inspect.isfunction(member) else None
    shown = set(found if text is None else re.findall(r"(?:`|\w\.|def )([a-z]\w*)", text))
    return {name: found[name] for name in sorted(shown & set(found))}


def describe(path, text=None):
    """What is at this path; with the docs' ``text``, only what a program may rely on."""
    thing = pkgutil.resolve_name(path)
    if not inspect.isclass(thing):
        returned = inspect.signature(thing).return_annotation
        returned = next(iter(typing.get_args(returned)), returned)  # the first of a union
        is_ours = inspect.isclass(returned) and returned.__module__.startswith("cwb")
        return {
            "parameters": parameters(thing),
            "members": members(returned, text) if is_ours else {},
        }
    if issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__[1:]]}
    if issubclass(thing, enum.Enum):
        return {"values": {member.name: member.value for member in thing}}
    is_made_by_users = path not in ("cwb.Fit", "cwb.Result", *OTHER_PATHS)
    made_with = parameters(thing) if is_made_by_users else []
    return {"parameters": made_with, "members": members(thing, text)}


def public_paths():
    names = [f"cwb.{name}" for name in cwb.__all__ if name != "plot"]
    return names + [f"cwb.plot.{name}" for name in cwb.plot.__all__] + list(OTHER_PATHS)


def barycenters(space, solver=None):
    result = cwb.barycenter(responses(space), WEIGHTS, solver)
    return [*jax.tree.leaves(result.value), result.status]


def distances(space):
    y = responses(space)
    return [cwb.squared_distance(y[0], y[1:]).value]


def statistics(model):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    x = rng.random((20, 2))
    shifts = np.sin(3 * x[:, :1]) + rng.normal(0, 0.3, (20, 1))
    fit = cwb.fit(x, cwb.Quantiles(shifts + (1 + x[:, 1:]) * np.linspace(-1, 1, 9)), model)
    test = cwb.permutation_test(fit, key, 99, 1, exchangeable=True)
    interval = cwb.bootstrap(fit, [0.5, 0.9], key)
    return [
        cwb.predict(fit, [[0.5, 0.5], [1.1, 0]]).value.values,
        np.array([cwb.r_squared(fit).adjusted, cwb.backtest(fit, along=0, forecasts=4).model]),
        np.array([test.statistic, test.pvalue]),
        np.concatenate([interval.low, interval.high]),
    ]


# Each case with its tolerance, in L1 as a share of the answer's size.
CASES = {
    "quantiles": (lambda: barycenters("quantiles") + distances("quantiles"), 1e-4),
    "gaussians": (lambda: barycenters("gaussians") + distances("gaussians"), 1e-4),
    "sinkhorn": (lambda: barycenters("densities", cwb.Sinkhorn(1.5)), 1e-3),
    "sharp": (lambda: barycenters("densities", cwb.Sharp()), 1e-3),
    "linear": (lambda: barycenters("densities", cwb.Linear()), 1e-3),
    "global": (lambda: statistics(cwb.Global()), 1e-4),
    "local": (lambda: statistics(cwb.Local()), 1e-4),
}


def main():
    warnings.simplefilter("ignore")
    known = json.loads(SIGNATURES.read_text()) if SIGNATURES.exists() else {}
    entries = {path: describe(path, text_on(path)) for path in public_paths()} | known
    lines = (f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in entries.items())
    SIGNATURES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    stored = dict(np.load(OUTPUTS)) if OUTPUTS.exists() else {}
    for name, (case, _) in CASES.items():
        if f"{name}_0" not in stored:
            stored |= {f"{name}_{k}": array for k, array in enumerate(case())}
    np.savez_compressed(OUTPUTS, **stored)


if __name__ == "__main__":
    main()
