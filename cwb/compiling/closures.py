"""Compiling a user's function, which may read variables that change between calls.

It is traced at every call. A program is used again only if it has the very same operations; the
numbers that it reads are its arguments.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Array, PyTree

from cwb.arrays import as_host, is_eager
from cwb.compiling.programs import compiled


def as_one_program(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """``function(*arguments)``, compiled whole and never stale."""
    if not is_eager(arguments):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    # A new function each time, since JAX would remember the trace of an old one.
    traced, shapes = jax.make_jaxpr(
        lambda *flat: function(*jax.tree.unflatten(structure, flat)), return_shape=True
    )(*leaves)
    constants = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))

    def as_variable(atom: Any) -> Any:
        if not isinstance(atom, Literal) or np.asarray(atom.val).dtype.kind != "f":
            return atom
        constants[variable := Var(atom.aval)] = np.asarray(atom.val, cast(Any, atom.aval).dtype)
        return variable

    steps = [step.replace(invars=[*map(as_variable, step.invars)]) for step in traced.eqns]
    jaxpr = traced.jaxpr.replace(constvars=[*constants], eqns=steps)
    values = _run(_Program(jaxpr, _operations(jaxpr)), [*constants.values()], leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), as_host(values))


@dataclasses.dataclass(frozen=True)
class _Program:
    """A trace, which equals any other that has the same operations."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    operations: Hashable


@compiled("program")
def _run(program: _Program, constants: list, leaves: list) -> list:
    return jax.core.eval_jaxpr(program.jaxpr, constants, *leaves)


def _operations(part: Any) -> Hashable:
    """A trace, or a parameter in it, without the identity of its variables."""
    # A trace that holds random keys or tracers equals only itself.
    if type(part) is ClosedJaxpr and not any(isinstance(c, Array) for c in as_host(part.consts)):
        return _operations(part.jaxpr), *(np.asarray(each).tobytes() for each in part.consts)
    if type(part) is tuple:
        return tuple(map(_operations, part))
    if not isinstance(part, Jaxpr):
        return part if isinstance(part, Hashable) else object()
    eqns = part.eqns
    made = [*part.constvars, *part.invars, *(each for step in eqns for each in step.outvars)]
    places = {variable: place for place, variable in enumerate(made)}

    def named(atom: Any) -> tuple:
        is_literal = isinstance(atom, Literal)
        return atom.aval, np.asarray(atom.val).tobytes() if is_literal else places[atom]

    steps = [(s.primitive, _operations((*s.params.items(),)), *map(named, s.invars)) for s in eqns]
    return len(part.constvars), *map(named, made), *steps, *map(named, part.outvars)
