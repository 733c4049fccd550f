"""Responses as vectors in a Hilbert space, found once and independent of any predictors.

Each response becomes its transport map from the equal-weight barycenter. Distances between the
vectors are Wasserstein distances: exactly for quantile functions, and otherwise when the maps
compose (the paper's condition AD). Weighted sums of vectors are the `Linear` predictions.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cwb.arrays import as_host, as_jax, is_eager, matmul, namespace
from cwb.backends import by_backend
from cwb.batching import in_chunks
from cwb.compiling import compiled
from cwb.faults import report
from cwb.grid import Grid
from cwb.modules import replaced
from cwb.result import Result, Status, invalidate
from cwb.spaces.base import Distributions, grid_for, onto_grid
from cwb.transport.numerics.jacobi import eigh


class Embedding(eqx.Module):
    """The responses' vectors, and what it takes to turn a vector back into a distribution.

    Attributes:
        vectors: Measured from the equal-weight barycenter, so they sum to zero.
        template: One distribution of the responses' type, grid or levels, and names.
        reference: The barycenter's solve. Its value is what `restore` needs of it.
    """

    vectors: Float[Array, "n size"]
    template: Distributions
    reference: Result

    @classmethod
    def of(cls, y: Distributions, **settings: Any) -> "Embedding":
        """Embed ``n`` responses, with any ``settings`` that their space takes."""
        y = y.bare()
        valid, bad = y.valid_or_stand_in()
        vectors, reference = valid.embed(**settings)
        chex.assert_shape(vectors, (len(y), None))
        return cls(vectors, y[0], report(invalidate(reference, bad, Status.BAD_INPUT)))

    def restore(
        self, vectors: Float[Array, "k size"], grid: Grid | None = None, *, roughly: bool = False
    ) -> Result:
        """The distributions that ``vectors`` stand for, on ``grid`` if one is given."""
        template, grid = self.template, grid and grid_for(self.template, grid)
        restore = type(template).restore_roughly if roughly else type(template).restore
        shared = restore, template.renamed(None), self.reference.value, grid
        if template.compiles_itself or not is_eager(shared):
            result = _restore(*shared, vectors)
        else:
            result = in_chunks(
                functools.partial(_compiled_restore, *shared),
                [vectors],
                entries=16 * vectors.shape[1],
            )
        # Every item is only as good as the solve that found the maps.
        solve = as_host(self.reference)
        status, iterations, error = (
            as_jax(namespace(field).broadcast_to(field, len(vectors)))
            for field in (solve.status, solve.iterations, solve.error)
        )
        value = result.value.renamed(template.names)
        return dataclasses.replace(
            result, value=value, status=status, iterations=iterations, error=error
        )

    def unnamed(self) -> Self:
        """The same without the variables' names, each set of which would compile anew."""
        return replaced(self, template=self.template.renamed(None))


def _restore(
    method: Callable[..., Result],
    template: Distributions,
    origin: Any,
    grid: Grid | None,
    vectors: Array,
) -> Result:
    return onto_grid(method(template, origin, vectors, grid), grid)


_compiled_restore = compiled("method")(_restore)


@compiled()
def coordinates(vectors: Float[Array, "n size"]) -> Float[Array, "n columns"]:
    """At most ``n`` columns whose rows have the same inner products as the ``n`` vectors.

    They are a factor of the Gram matrix, up to its numerical rank.

    It has no derivative, so it is for what is piecewise constant: a p-value, or a choice.
    """
    vectors = jax.lax.stop_gradient(vectors)
    if vectors.shape[1] <= len(vectors):
        return vectors
    gram = matmul(vectors, vectors.T)
    return by_backend(gram, cpu=_pivoted_factor, accelerator=_spectral_factor)


def _spectral_factor(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Of the correlations, so that a short vector keeps its digits beside a long one."""
    lengths = jnp.sqrt(jnp.diag(gram))
    units = jnp.where(lengths > 0, lengths, 1)
    values, basis = eigh(gram / units / units[:, None])
    is_signal = values > jnp.finfo(gram.dtype).eps * values[-1]
    return (lengths[:, None] * basis * jnp.sqrt(jnp.where(is_signal, values, 0)))[:, ::-1]


def _pivoted_factor(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's, a column at a time, which is quick when the rank is low."""
    rounding = 8 * jnp.finfo(gram.dtype).eps * jnp.diag(gram)

    def add_column(state: tuple) -> tuple:
        columns, left, count = state
        pivot = jnp.argmax(jnp.where(left > rounding, left, 0))
        column = (gram[pivot] - matmul(columns[:, pivot], columns)) / jnp.sqrt(left[pivot])
        return columns.at[count].set(column), (left - column**2).at[pivot].set(0), count + 1

    start = 0 * gram, jnp.diag(gram), 0
    return jax.lax.while_loop(lambda state: (state[1] > rounding).any(), add_column, start)[0].T
