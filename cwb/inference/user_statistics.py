"""A user's statistic, applied to batches of distributions."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cwb.arrays import AnyArray, as_jax, is_eager, namespace
from cwb.blocks import in_batches, in_turn
from cwb.compiling import as_one_program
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
            return of_each_item(self._of_moments, moments(y), 256)
        return of_each_item(self.statistic, y, 8)

    def of_vectors(self, vectors: AnyArray) -> PyTree:
        """The statistic of the distribution that each vector stands for."""
        vectors = vectors.astype(jax.dtypes.result_type(float))
        if not self._of_moments:
            restored = self.embedding.restore(vectors, self.grid, roughly=True).value
            return of_each_item(self.statistic, restored, len(vectors))
        y: Any = self.embedding.template
        moved = moved_moments(self.embedding.reference.value, vectors, y.grid, self.grid or y.grid)
        return of_each_item(self._of_moments, moved, 256)

    def of_moved(
        self, y: Distributions, picks: AnyArray, residuals: AnyArray, ends: AnyArray
    ) -> AnyArray:
        """The `table` of the ``picks`` of the responses ``y``, each moved to its end."""
        if self._of_moments:
            return self.table(ends)
        sources = (
            namespace(picks, self.embedding).asarray(self.embedding.vectors)[picks] - residuals
        )
        moved = self.embedding.moved(y, picks, sources, ends - residuals, self.grid).value
        return as_table(of_each_item(self.statistic, moved, len(picks)))

    @property
    def is_laid_out(self) -> bool:
        """Whether the statistic is given whole distributions, and not only their moments."""
        return not self._of_moments

    def table(self, vectors: AnyArray) -> AnyArray:
        """`of_vectors`, `as_table`."""
        return as_table(self.of_vectors(vectors))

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


def as_table(values: PyTree) -> AnyArray:
    """A row of all the entries of each item."""
    columns = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(values)]
    return namespace(columns).hstack(columns)


def of_each_item(statistic: Statistic, batch: PyTree, size: int) -> PyTree:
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
