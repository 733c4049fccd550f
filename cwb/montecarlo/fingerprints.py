"""Digests that tell whether saved runs came from the same function."""

import contextlib
import functools
import hashlib
import inspect
import re
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params


def of_program(traced: Any) -> str:
    """A digest of one run's program, with every constant it closes over and its output's names."""
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in _hoisted_constants(traced.jaxpr.jaxpr):
        digest.update(_as_numpy(constant).tobytes())
    return digest.hexdigest()


def of_names(function: Callable[..., Any]) -> dict[str, str]:
    """A digest of a Python function's code, and of each name that it reads from outside.

    Functions of its own module are followed in the same way. Others count by their names alone.
    """
    digests: dict[str, str] = {}
    followed: list[Any] = []

    def visit(name: str, value: Any) -> None:
        digest, functions = hashlib.sha256(), []
        for part in _parts(value, set()):
            if isinstance(part, types.FunctionType):
                functions.append(part)
            else:
                digest.update(part if isinstance(part, bytes) else part.encode())
        digests[name] = digest.hexdigest()
        for each in functions:
            if each not in followed and (not followed or each.__module__ == followed[0].__module__):
                followed.append(each)
                label = f"{name} > " * (each.__name__ != name and len(followed) > 1)
                code = "".join(_code_parts(each.__code__)).encode()
                digests[f"the code of {label}{each.__name__}"] = hashlib.sha256(code).hexdigest()
                for inner, found in _names_read(each).items():
                    visit(inner if inner not in digests else f"{name} > {inner}", found)

    visit("its arguments", function)
    return digests


def _names_read(function: types.FunctionType) -> dict[str, Any]:
    code, found = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    found |= {n: function.__globals__[n] for n in _code_parts(code) if n in function.__globals__}
    defaults = function.__defaults__, function.__kwdefaults__
    return found | {f"the defaults of {function.__name__}": defaults}


def _code_parts(code: types.CodeType) -> Iterator[str]:
    """What it does, without where it stands in its file."""
    yield code.co_code.hex()
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_parts(constant)
        else:
            yield repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)


def _parts(value: Any, enclosing: set[int]) -> Iterator[Any]:
    """Texts and bytes that are the same in any process, and the functions among them."""
    if id(value) in enclosing:
        return
    if isinstance(value, types.ModuleType | type):
        yield value.__name__
    elif isinstance(value, types.FunctionType):
        yield from (value.__name__, inspect.unwrap(value))
    elif hasattr(value, "__array__"):
        array = _as_numpy(value)
        yield f"{array.dtype}{array.shape}"
        yield repr(array.tolist()) if array.dtype == object else array.tobytes()
    else:
        label, children = _opened(value)
        yield re.sub(r"0x[0-9a-f]{6,}", "", label)
        for child in children:
            yield from _parts(child, enclosing | {id(value)})


def _opened(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, Mapping):
        return "mapping", list(value.items())
    if isinstance(value, set | frozenset):
        return "set", sorted(map(repr, value))
    if hasattr(value, "__wrapped__"):
        return "wrapper", [value.__wrapped__]
    call = [type(value).__call__] if callable(value) else []
    if not jax.tree_util.all_leaves([value]):
        children, structure = jax.tree.flatten(value, is_leaf=lambda child: child is not value)
        return repr(structure), children + call
    if type(value).__repr__ is object.__repr__:
        return type(value).__name__, [getattr(value, "__dict__", None), *call]
    return repr(value), [each for each in call if isinstance(each, types.FunctionType)]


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
    found = {id(each): each for each in getattr(jaxpr, "consts", ())}
    found |= {id(each): each.val for each in jaxpr.outvars if isinstance(each, Literal)}
    for equation in jaxpr.eqns:
        found |= {id(each): each.val for each in equation.invars if isinstance(each, Literal)}
        for inner in jaxprs_in_params(equation.params):
            found |= {id(each): each for each in _hoisted_constants(inner)}
    most_embedded = jax.config.values.get("jax_embedded_constants_max_bytes", 0)
    return [each for each in found.values() if np.ndim(each) and each.nbytes > most_embedded]
