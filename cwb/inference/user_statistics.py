"""A user's statistic, applied to batches of distributions.

It may read a variable that changes, so it is traced at every call. A program is used again only
if it has the very same operations; the arrays that it reads are its arguments.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from cwb.arrays import is_concrete, is_eager, namespace
from cwb.blocks import in_turn
from cwb.compiling import compiled
from cwb.modules import replaced
from cwb.spaces.base import Distributions
from cwb.spaces.densities import Densities

Statistic = Callable[[Any], PyTree]


def for_each_item(statistic: Statistic, batch: PyTree) -> PyTree:
    """Apply a user's function to a batch: all at once if JAX can trace it, else one by one."""

    def as_floats(item: PyTree) -> PyTree:
        values = statistic(item)
        if values is None or isinstance(values, Distributions):
            raise TypeError(f"statistic must return numbers, got {type(values).__name__}")
        return jax.tree.map(
            lambda leaf: namespace(leaf).asarray(leaf, float),
            values,
            is_leaf=lambda node: isinstance(node, list),
        )

    try:
        return as_one_program(jax.vmap(as_floats), batch)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        if not is_concrete(batch):
            raise
    with jax.ensure_compile_time_eval():
        return in_turn(lambda item: as_floats(jax.device_put(item)), batch)


def of_moments(statistic: Statistic, y: Densities) -> Statistic | None:
    """The statistic as a function of (mean, covariance), if it reads no more of a single ``y``."""

    def given(moments: tuple[jax.Array, jax.Array], mass: jax.Array = y.mass) -> PyTree:
        return statistic(
            replaced(y, mass=mass, mean=lambda: moments[0], covariance=lambda: moments[1])
        )

    # A statistic that fails here takes the general path, which raises any error of its own.
    with contextlib.suppress(Exception):
        traced = jax.make_jaxpr(given)((np.zeros(y.dimension), np.eye(y.dimension)), y.mass).jaxpr
        read = [*traced.outvars, *(each for step in traced.eqns for each in step.invars)]
        if not any(each is traced.invars[-1] for each in read):
            return given
    return None


def as_one_program(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """``function(*arguments)``, compiled whole and never stale."""
    if not is_eager(arguments):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    # A new function each time, since JAX would remember the trace of an old one.
    traced, shapes = jax.make_jaxpr(
        lambda *flat: function(*jax.tree.unflatten(structure, flat)), return_shape=True
    )(*leaves)
    values = _run(_Program(traced.jaxpr, _operations(traced.jaxpr)), traced.consts, leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.device_get(values))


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
    if isinstance(part, ClosedJaxpr) and not part.consts:
        return _operations(part.jaxpr)
    if type(part) is tuple:
        return tuple(map(_operations, part))
    if not isinstance(part, Jaxpr):
        return part if isinstance(part, Hashable) else object()
    made = [*part.constvars, *part.invars, *(each for step in part.eqns for each in step.outvars)]
    places = {variable: place for place, variable in enumerate(made)}

    def named(atoms: list) -> tuple:
        return tuple(
            (
                atom.aval,
                np.asarray(atom.val).tobytes() if isinstance(atom, Literal) else places[atom],
            )
            for atom in atoms
        )

    steps = (
        (s.primitive, _operations(tuple(s.params.items())), named(s.invars)) for s in part.eqns
    )
    return named(made), tuple(steps), named(part.outvars)
