"""The record that every computation returns."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cwb.arrays import AnyArray, as_host, as_jax, is_concrete, namespace


class Status(enum.IntEnum):
    """How the computation of one item ended. It says nothing of whether the model fits."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    DIVERGED = 2
    DEGENERATE_WEIGHTS = 3
    BAD_INPUT = 4
    OUT_OF_PRECISION = 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A value with its diagnostics, one of each per item.

    Attributes:
        value: The answer. It is NaN for bad input, degenerate weights, or too little precision.
        status: A `Status` code.
        iterations: Steps taken; 0 for a closed form.
        error: The solver's last residual. An item has converged when this is at most ``tol``.
        folded: The share of mass where the weighted transport map is not monotone, which means
            that extrapolation has gone too far.
        edge: The share of mass that the domain cut off or piled up.
        mismatch: How far the responses still disagree once moved onto the answer, in L1. It
            estimates `Sharp`'s own error and `Sinkhorn`'s stripes. For `Samples` it is the share
            of the variance that was lost, and for other solvers 0.
        fallback: Whether the solver could not use its own method, and answered by a rougher one.
        slight_fold: Whether undoing the fold changed the answer too little to matter. Ties and
            sampling noise cause such folds in one variable, and there is no warning of them.
    """

    value: Any
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    error: Float[Array, "*batch"]
    folded: Float[Array, "*batch"]
    edge: Float[Array, "*batch"]
    mismatch: Float[Array, "*batch"] = dataclasses.field(default_factory=lambda: jnp.zeros(()))
    fallback: Bool[Array, "*batch"] = dataclasses.field(default_factory=lambda: jnp.array(False))
    slight_fold: Bool[Array, "*batch"] = dataclasses.field(default_factory=lambda: jnp.array(False))

    @property
    def converged(self) -> jax.Array:
        """Whether each item's status is ``CONVERGED``."""
        return as_jax(as_host(self.status) == Status.CONVERGED.value)

    def to_pandas(self, at: Any = None) -> Any:
        """A data frame with one row per item, labelled by the queries ``at`` if given."""
        from cwb.data.export import to_pandas

        return to_pandas(self, at=at)

    def to_xarray(self, at: Any = None) -> Any:
        """An xarray data set of the value and diagnostics; needs the ``xarray`` extra."""
        from cwb.data.export import to_xarray

        return to_xarray(self, at=at)

    def __repr__(self) -> str:
        if not is_concrete(self) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"Result({self.value!r})"
        codes, counts = np.unique(self.status, return_counts=True)
        parts = [f"{n} {Status(c).name.lower()}" for c, n in zip(codes, counts, strict=True)]
        for name in ("folded", "edge"):
            share = np.nan_to_num(getattr(self, name)).max(initial=0)
            if share >= 0.001:
                parts.append(f"{name} up to {share:.1%}")
        if np.any(self.fallback):
            parts.append(f"{np.count_nonzero(self.fallback)} by fallback")
        is_array = isinstance(self.value, jax.Array | np.ndarray)
        with np.printoptions(precision=5, threshold=12, edgeitems=2):
            value = np.asarray(self.value) if is_array else self.value
            return f"Result({value}; {', '.join(parts)})"


def closed_form(value: Any, shape: tuple[int, ...] = (), **shares: AnyArray) -> Result:
    """The result of a batch of ``shape`` that needed no iteration."""
    zero, none, no = as_jax([np.zeros(shape, k) for k in (jnp.result_type(float), np.int32, bool)])
    neutral = {"folded": zero, "edge": zero, "mismatch": zero, "fallback": no, "slight_fold": no}
    return Result(value, none, none, zero, **(neutral | shares))


def iterated(
    value: Any, error: jax.Array, iterations: jax.Array, tol: AnyArray, **shares: AnyArray
) -> Result:
    """The result of one iterative solve, whose status follows from its error."""
    failure = jnp.where(jnp.isfinite(error), Status.OUT_OF_ITERATIONS.value, Status.DIVERGED.value)
    status = jnp.where(error <= tol, Status.CONVERGED.value, failure).astype(jnp.int32)
    result = closed_form(value, **shares)
    return dataclasses.replace(result, status=status, iterations=iterations, error=error)


def invalidate(result: Result, flags: AnyArray, status: Status) -> Result:
    """Give the flagged items ``status``, and NaN for every number."""
    if is_concrete(flags) and not np.any(np.asarray(flags)):
        return result
    xp = namespace(result, flags)
    flags = xp.broadcast_to(flags, result.status.shape)

    def blank(leaf: AnyArray, filler: Any = np.nan) -> jax.Array:
        aligned = flags.reshape(flags.shape + (1,) * (leaf.ndim - flags.ndim))
        return as_jax(xp.where(aligned, filler, leaf))

    return Result(
        jax.tree.map(lambda leaf: blank(leaf) if leaf.dtype.kind == "f" else leaf, result.value),
        blank(result.status, status.value),
        blank(result.iterations, 0),
        blank(result.error),
        blank(result.folded),
        blank(result.edge),
        blank(result.mismatch),
        blank(result.fallback, False),
        blank(result.slight_fold, False),
    )
