"""What a release promises: its names and signatures, and its answers.

`python -m tests.released.record` adds whatever is not stored yet, and rewrites nothing.
"""

import dataclasses
import enum
import inspect
import json
import pkgutil
import warnings
from pathlib import Path

import jax
import numpy as np

import cwb
from tests.spaces.test_purity import WEIGHTS, responses

SIGNATURES = Path(__file__).with_name("signatures.json")
OUTPUTS = Path(__file__).with_name("outputs.npz")
OTHER_PATHS = [
    "cwb.cli.main",
    "cwb.crossvalidation.BandwidthWarning",
    "cwb.data.notes.DataWarning",
    "cwb.montecarlo.ChangedStudyError",
    "cwb.montecarlo.FailedRunsWarning",
    "cwb.montecarlo.Study",
    "experiments.base.Experiment",
    "experiments.output.Output",
]


def parameters(function):
    """The name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The public methods with their parameters, and other attributes with none."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = dict.fromkeys(field.name for field in fields)
    for owner in kind.__mro__:
        if owner.__module__.startswith(("cwb", "experiments")):
            found |= dict.fromkeys(inspect.get_annotations(owner))
            for name in vars(owner):
                member = getattr(kind, name, None)
                found[name] = parameters(member) if inspect.isfunction(member) else None
    return {name: found[name] for name in sorted(found) if not name.startswith(("_", "tree_"))}


def describe(path):
    """What a program may rely on at this path."""
    thing = pkgutil.resolve_name(path)
    if not inspect.isclass(thing):
        returned = inspect.signature(thing).return_annotation
        is_ours = inspect.isclass(returned) and returned.__module__.startswith("cwb")
        return {"parameters": parameters(thing), "members": members(returned) if is_ours else {}}
    if issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__[1:]]}
    if issubclass(thing, enum.Enum):
        return {"values": {member.name: member.value for member in thing}}
    is_made_by_users = path not in ("cwb.Fit", "cwb.montecarlo.Study", *OTHER_PATHS[-2:-1])
    return {"parameters": parameters(thing) if is_made_by_users else [], "members": members(thing)}


def public_paths():
    names = [f"cwb.{name}" for name in cwb.__all__ if name != "plot"]
    return names + [f"cwb.plot.{name}" for name in cwb.plot.__all__] + OTHER_PATHS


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
    entries = {path: describe(path) for path in public_paths()} | known
    lines = (f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in entries.items())
    SIGNATURES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    stored = dict(np.load(OUTPUTS)) if OUTPUTS.exists() else {}
    for name, (case, _) in CASES.items():
        if f"{name}_0" not in stored:
            stored |= {f"{name}_{k}": array for k, array in enumerate(case())}
    np.savez_compressed(OUTPUTS, **stored)


if __name__ == "__main__":
    main()
