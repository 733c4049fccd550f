"""The structure of a run's output as JSON, so that saved runs open without their program.

Nothing is pickled. A class that is not a `Result` or one of cwb's spaces comes back as a named
tuple of its fields.
"""

import ast
import collections
import contextlib
import dataclasses
import enum
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cwb.grid import Grid
from cwb.modules import unchecked
from cwb.result import Result
from cwb.spaces.densities import Densities
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.quantiles import Levels, Quantiles
from cwb.spaces.samples import Samples

# The names are part of the format.
_CLASSES: dict[str, Any] = {
    "Result": Result,
    "Quantiles": Quantiles,
    "Gaussians": Gaussians,
    "Densities": Densities,
    "Samples": Samples,
}


def describe(node: Any) -> Any:
    """A pytree of arrays without its numbers. Children are in the order of its leaves."""
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        return {"kind": "array", "dtype": node.dtype.name}
    paths, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    children = [describe(child) for _, child in paths]
    if type(node) in (list, tuple):
        return {"kind": type(node).__name__, "children": children}
    if isinstance(node, dict):
        keys = [getattr(path[0], "key", place) for place, (path, _) in enumerate(paths)]
        return {"kind": "dict", "keys": _literals(keys), "children": children}
    name, fields = type(node).__name__, [jax.tree_util.keystr(p, simple=True) for p, _ in paths]
    if _CLASSES.get(name) is not type(node):
        return {"kind": "record", "name": name, "fields": fields, "children": children}
    static = [field.name for field in dataclasses.fields(node) if field.name not in fields]
    settings = {field: _setting(getattr(node, field)) for field in static}
    return {"kind": name, "fields": fields, "children": children, "settings": settings}


def rebuild(node: Any, leaves: Iterator[Any]) -> Any:
    """The pytree that `describe` gave ``node`` for, with these leaves."""
    if node is None:
        return None
    if node["kind"] == "array":
        return next(leaves)
    children = [rebuild(child, leaves) for child in node["children"]]
    match node["kind"]:
        case "list":
            return children
        case "tuple":
            return tuple(children)
        case "dict":
            return dict(zip(map(ast.literal_eval, node["keys"]), children, strict=True))
        case "record":
            name = node["name"] if node["name"].isidentifier() else "Record"
            return collections.namedtuple(name, node["fields"], rename=True)(*children)
    settings = {field: _from_setting(value) for field, value in node["settings"].items()}
    arrays = dict(zip(node["fields"], children, strict=True))
    if node["kind"] == "Result":
        # A field that is newer than the study gets its default, for every item.
        shape = arrays["status"].shape
        newer = {name: v for name, v in vars(Result(**arrays)).items() if name not in arrays}
        arrays |= {name: np.full(shape, np.asarray(default)) for name, default in newer.items()}
    return unchecked(_CLASSES[node["kind"]], **arrays, **settings)


def dtypes(node: Any) -> list[str]:
    """The type of each leaf."""
    if node is None:
        return []
    if node["kind"] == "array":
        return [node["dtype"]]
    return [dtype for child in node["children"] for dtype in dtypes(child)]


def _literals(keys: list[Any]) -> list[str]:
    """Keys as Python writes them, or else all as text, so that they can still be sorted."""
    keys = [key.item() if hasattr(key, "item") else key for key in keys]
    # Unlike repr, this writes infinity as a literal.
    texts = [ast.unparse(ast.Constant(k.value if isinstance(k, enum.Enum) else k)) for k in keys]
    with contextlib.suppress(SyntaxError, TypeError, ValueError):
        sorted(map(ast.literal_eval, texts))
        return texts
    return [repr(str(key)) for key in keys]


def _setting(value: Any) -> Any:
    if isinstance(value, Levels):
        return {"levels": value.array.tolist()}
    if isinstance(value, Grid):
        mask = None if value.mask is None else value.mask.tolist()
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value)} | {"mask": mask}
    return value


def _from_setting(value: Any) -> Any:
    if isinstance(value, dict):
        return Levels(value["levels"]) if "levels" in value else Grid(**value)
    return tuple(value) if isinstance(value, list) else value
