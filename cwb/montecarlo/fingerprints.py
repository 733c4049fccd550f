"""Digests that tell whether saved runs came from the same function."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import itertools
import pickle
import re
import types
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from cwb.montecarlo.chunks import equations_of

_GENERATORS = np.random.Generator | np.random.RandomState
_NAMESPACES = Namespace | types.SimpleNamespace


def of_program(traced: Any) -> str:
    """A digest of one run's program, with every constant it closes over and its output's names."""
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in _hoisted_constants(traced.jaxpr.jaxpr):
        digest.update(_as_numpy(constant).tobytes())
    return digest.hexdigest()


def of_callbacks(traced: Any, function: Callable[..., Any]) -> dict[str, str]:
    """`of_names` for each Python callback of ``function``, whose code its program does not show."""
    # A callback that returns nothing, such as `jax.debug`'s, changes no result.
    steps = (step for step in equations_of(traced.jaxpr.jaxpr) if step.outvars)
    wrappers = (step.params["callback"] for step in steps if "callback" in step.params)
    callbacks = (getattr(wrapper, "callback_func", wrapper) for wrapper in wrappers)
    return {
        f"{name}, for callback {number}": digest
        for number, callback in enumerate({id(each): each for each in callbacks}.values(), 1)
        for name, digest in of_names(callback, function).items()
    }


def of_names(function: Callable[..., Any], *callers: Callable[..., Any]) -> dict[str, str]:
    """A digest of a Python function's code, and of each name that it reads from outside.

    The functions and classes of its module, of its ``callers``' and of the main script are
    followed in the same way. Others count by their names alone.
    """
    digests: dict[str, str] = {}
    for name, parts in _named_parts(function, *callers):
        digest = hashlib.sha256()
        for part in parts:
            if isinstance(part, bytes | str):
                digest.update(part if isinstance(part, bytes) else part.encode())
        labels = (f"{name} ({count})" if count > 1 else name for count in itertools.count(1))
        digests[next(label for label in labels if label not in digests)] = digest.hexdigest()
    return digests


def generator_states(function: Callable[..., Any]) -> dict[str, bytes]:
    """The state of the random generators in each outside name that the function reads."""
    return {
        name: pickle.dumps(generators)
        for name, parts in _named_parts(function)
        if (generators := [part for part in parts if isinstance(part, _GENERATORS)])
    }


def _module_of(function: Callable[..., Any]) -> str | None:
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__module__", None)


def _named_parts(*functions: Callable[..., Any]) -> Iterator[tuple[str, list[Any]]]:
    """The `_parts` of each name that the first function reaches within the modules of them all."""
    modules, followed = {*map(_module_of, functions), "__main__"}, set()

    def visit(name: str, value: Any) -> Iterator[tuple[str, list[Any]]]:
        parts = list(_parts(value, modules, set()))
        yield name, parts
        for each in parts:
            is_function = isinstance(each, types.FunctionType)
            if is_function and each.__module__ in modules and each not in followed:
                followed.add(each)
                label = f"{name} > " * (each.__name__ != name and len(followed) > 1)
                yield f"the code of {label}{each.__name__}", list(_code_parts(each.__code__))
                for outside_name, outside_value in _names_read(each).items():
                    yield from visit(outside_name, outside_value)

    return visit("its arguments", functions[0])


def _names_read(function: types.FunctionType) -> dict[str, Any]:
    code, values = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    values |= {n: function.__globals__[n] for n in _code_parts(code) if n in function.__globals__}
    defaults = function.__defaults__, function.__kwdefaults__
    return values | {f"the defaults of {function.__name__}": defaults}


def _code_parts(code: types.CodeType) -> Iterator[str]:
    """What the code does, whatever its line numbers."""
    yield code.co_code.hex()
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_parts(constant)
        else:
            yield repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)


def _parts(value: Any, modules: set[Any], enclosing: set[int]) -> Iterator[Any]:
    """Texts and bytes that are the same in any process, with the functions and generators."""
    if id(value) in enclosing:
        return
    if isinstance(value, types.FunctionType):
        yield from (value.__name__, inspect.unwrap(value))
    elif isinstance(value, _GENERATORS):
        yield value
    else:
        label, children = _opened(value, modules)
        yield label if isinstance(label, bytes) else re.sub(r"0x[0-9a-fA-F]{6,}", "", label)
        for child in children:
            yield from _parts(child, modules, enclosing | {id(value)})


def _opened(value: Any, modules: set[Any]) -> tuple[str | bytes, list[Any]]:
    """A label, and whatever else tells ``value`` from another."""
    kind = type(value)
    if isinstance(value, types.ModuleType):
        return value.__name__, []
    if isinstance(value, type):
        is_own = value.__module__ in modules
        return value.__name__, [_members(value), value.__bases__] if is_own else []
    if isinstance(value, jax.core.Tracer):  # A callback can read only its shape and type.
        return str(value.aval), []
    if hasattr(value, "__array__"):
        array = _as_numpy(value)
        labels = getattr(value, "axes", None) if kind.__module__.startswith("pandas") else None
        content = repr(array.tolist()) if array.dtype == object else array.tobytes()
        return content, [str(array.dtype), array.shape, labels]
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, property):
        return "property", [value.fget]
    if isinstance(value, Mapping):
        return "mapping", list(value.items())
    if isinstance(value, set | frozenset):
        return "set", sorted(map(repr, value))
    if hasattr(value, "__wrapped__"):
        return "wrapper", [value.__wrapped__]
    if not jax.tree_util.all_leaves([value]):
        children, structure = jax.tree.flatten(value, is_leaf=lambda child: child is not value)
        return repr(structure), [kind, *children]
    # A library's own repr names its settings, and leaves out what fitting has added.
    is_record = dataclasses.is_dataclass(value) or isinstance(value, _NAMESPACES)
    if is_record or kind.__repr__ is object.__repr__:
        return "object", [kind, object.__getstate__(value)]
    return repr(value), [kind, getattr(value, "__dict__", None)] * (kind.__module__ in modules)


def _members(kind: type) -> dict[str, Any]:
    """A class's methods and settings, without what Python keeps about it."""
    return {
        name: member
        for name, member in vars(kind).items()
        if not name.startswith("__") or isinstance(member, types.FunctionType)
    }


def _as_numpy(array: Any) -> np.ndarray:
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(
        array.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(array) if is_key else array)


def _hoisted_constants(jaxpr: Jaxpr) -> list[Any]:
    """The large arrays that newer JAX passes as hidden arguments, and leaves out of the text."""
    if not jax.config.values.get("jax_use_simplified_jaxpr_constants", True):
        return []
    # JAX 0.10 holds them as literals, and JAX 0.12 as the `consts` of a jaxpr at any depth.
    arrays = {id(each): each for each in getattr(jaxpr, "consts", ())}
    arrays |= {id(each): each.val for each in jaxpr.outvars if isinstance(each, Literal)}
    for equation in jaxpr.eqns:
        arrays |= {id(each): each.val for each in equation.invars if isinstance(each, Literal)}
        for inner in jaxprs_in_params(equation.params):
            arrays |= {id(each): each for each in _hoisted_constants(inner)}
    most_embedded = jax.config.values.get("jax_embedded_constants_max_bytes", 0)
    return [each for each in arrays.values() if np.ndim(each) and each.nbytes > most_embedded]
