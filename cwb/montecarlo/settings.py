"""The settings of a study: every combination of some lists, with a name for each."""

import hashlib
import itertools
import json
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cwb.limits import MAX_SETTINGS, check_count

# The keywords of one call of a study's function.
Setting = dict[str, Any]
# The names in a summary that a setting's would hide.
_TAKEN = ("outcome", "mean", "standard_error", "median", "runs", "failed", "dominated")


def combinations(over: Any) -> list[Setting]:
    """Those of a user's dict of lists. The last list changes fastest."""
    if not (isinstance(over, Mapping) and over and all(isinstance(name, str) for name in over)):
        raise TypeError(f"over must be a dict of lists, such as {{'n': [50, 100]}}; got {over!r}")
    lists = {}
    for name, values in over.items():
        if isinstance(values, str | Mapping | set) or not np.iterable(values):
            raise TypeError(f"over must hold a list for {name!r}, got {values!r}")
        if name in _TAKEN:
            raise ValueError(f"a summary has its own column {name!r}, so rename that setting")
        lists[name] = [
            each.item() if getattr(each, "shape", None) == () else each for each in values
        ]
        labels = list(map(label_of, lists[name]))
        if not labels or len(set(labels)) < len(labels):
            raise ValueError(f"the values of {name!r} must be one or more, and print differently")
    count = int(np.prod([len(values) for values in lists.values()], dtype=float))
    check_count(count, MAX_SETTINGS, f"over has {count:,} combinations,", "Give shorter lists")
    return [dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())]


def is_number(value: Any) -> bool:
    """Whether it could be traced, or plotted along an axis."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def label_of(value: Any) -> bool | int | float | str:
    """What stands for a value in a table, and in a saved study."""
    if isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", repr(value))


def labels_of(setting: Setting) -> Setting:
    """The `label_of` each value."""
    return {name: label_of(value) for name, value in setting.items()}


def folder_name(setting: Setting) -> str:
    """Readable, and by its digest distinct even where a file system ignores letter case."""
    labels = dict(sorted(labels_of(setting).items()))
    words = re.sub(r"[^A-Za-z0-9.=]+", "_", " ".join(f"{k}={v}" for k, v in labels.items()))
    return f"{words[:60]}-{hashlib.sha256(json.dumps(labels).encode()).hexdigest()[:12]}"
