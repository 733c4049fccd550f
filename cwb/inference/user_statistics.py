"""A user's statistic, applied to batches of distributions.

It may read a variable that changes, so it is traced at every call. A program is used again only
if it has the very same operations; the numbers that it reads are its arguments.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Array, PyTree

from cwb.arrays import AnyArray, as_host, as_jax, is_eager, namespace
from cwb.blocks import in_batches, in_turn
from cwb.compiling import compiled
from cwb.grid import Grid
from cwb.inference.sizes import moments
from cwb.modules import replaced
from cwb.spaces.base import Distributions, grid_for
from cwb.spaces.densities import Densities
from cwb.spaces.embedding import Embedding
from cwb.transport.grid.moved_moments import moved_moments

Statistic = Callable[[Any], PyTree]


@dataclasses.dataclass(frozen=True)
class Measure:
    """A statistic of the distributions of one embedding, as they are on ``grid``."""

    statistic: Statistic
    embedding: Embedding
    grid: Grid | None

    def of_items(self, y: Distributions) -> PyTree:
        """The statistic of each of a few distributions."""
        if self._of_moments:
            return _for_each_item(self._of_moments, moments(y), 256)
        return _for_each_item(self.statistic, y, 8)

    def of_vectors(self, vectors: AnyArray) -> PyTree:
        """The statistic of the distribution that each vector stands for."""
        vectors = vectors.astype(jax.dtypes.result_type(float))
        if not self._of_moments:
            restored = self.embedding.restore(vectors, self.grid, roughly=True).value
            return _for_each_item(self.statistic, restored, len(vectors))
        y: Any = self.embedding.template
        moved = moved_moments(self.embedding.reference.value, vectors, y.grid, self.grid or y.grid)
        return _for_each_item(self._of_moments, moved, 256)

    @functools.cached_property
    def _of_moments(self) -> Statistic | None:
        """The statistic as a function of (mean, covariance), if it needs no density laid out."""
        y = self.embedding.template
        if type(y) is not Densities or (grid := grid_for(y, self.grid or y.grid)).mask is not None:
            return None
        blank = np.zeros(grid.shape)

        def given(both: tuple[AnyArray, AnyArray], mass: AnyArray = blank) -> PyTree:
            methods = {"mean": lambda: both[0], "covariance": lambda: both[1]}
            return self.statistic(replaced(y, grid=grid, mass=mass, **methods))

        # A statistic that fails here takes the general path, which raises any error of its own.
        with contextlib.suppress(Exception):
            trace = jax.make_jaxpr(given)((np.zeros(grid.ndim), np.eye(grid.ndim)), blank).jaxpr
            read = [*trace.outvars, *(each for step in trace.eqns for each in step.invars)]
            if not any(each is trace.invars[-1] for each in read):
                return given
        return None


def _for_each_item(statistic: Statistic, batch: PyTree, size: int) -> PyTree:
    """Apply a user's function: ``size`` items at once if JAX can trace it, else one by one."""

    def as_floats(item: PyTree) -> PyTree:
        values = statistic(item)
        if values is None or isinstance(values, Distributions):
            raise TypeError(f"statistic must return numbers, got {type(values).__name__}")
        leaves, structure = jax.tree.flatten(values, lambda node: isinstance(node, list))
        return jax.tree.unflatten(structure, [namespace(v).asarray(v, float) for v in leaves])

    try:
        return in_batches(functools.partial(as_one_program, jax.vmap(as_floats)), batch, size)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        if not is_eager(batch):
            raise
    return in_turn(lambda item: as_floats(as_jax(item)), batch)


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
