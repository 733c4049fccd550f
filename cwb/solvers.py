"""Settings of the three solvers for densities."""

import copy
import dataclasses
import math
import numbers
from typing import Any, Self

import jax
import numpy as np

from cwb.arrays import AnyArray, is_concrete

DEFAULT_TOL = 2.5e-4
DEFAULT_MAX_ITERATIONS = 3000


@dataclasses.dataclass(frozen=True)
class Solver:
    """What the solvers share. A numeric blur is static; one chosen under a trace is a leaf."""

    blur: Any = None
    tol: float = DEFAULT_TOL
    max_iterations: int = DEFAULT_MAX_ITERATIONS

    def __post_init__(self) -> None:
        if self.blur is not None:
            vars(self)["blur"] = _positive(self.blur, "blur")
        vars(self)["tol"] = _positive(self.tol, "tol")
        if not isinstance(self.max_iterations, numbers.Integral) or self.max_iterations < 1:
            raise ValueError(
                f"max_iterations must be a whole number, 1 or more, got {self.max_iterations!r}"
            )

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        fixed = self.blur if isinstance(self.blur, float) else None
        leaves = (None if fixed else self.blur, getattr(self, "geometry", None))
        return leaves, (fixed, self.tol, self.max_iterations)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> Self:
        solver = object.__new__(cls)
        fixed, tol, max_iterations = static
        vars(solver).update(blur=fixed or leaves[0], tol=tol)
        vars(solver).update(max_iterations=max_iterations, geometry=leaves[1])
        return solver


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Sinkhorn(Solver):
    """The paper's entropic estimator: confined to the domain, and widened by about the blur.

    Args:
        blur: The kernel's standard deviation in the grid's scaled units; ε = 2 blur². ``None``
            chooses it from the grid and the responses.
        tol: The bound on the residual: the L1 errors of the plans' marginals, summed with the
            absolute weights (which are scaled down if their sum passes 7). The default keeps a
            result that has not folded within 1e-3 in L1 of the exact one.
        max_iterations: The most sweeps to make, on all working grids together.
        geometry: Any ott-jax geometry over the grid's points in C order, in place of the squared
            distance. It carries its own ε, so it excludes ``blur``.

    >>> Sinkhorn(blur=0.025).blur
    0.025
    """

    geometry: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.geometry is None:
            return
        if self.blur is not None:
            raise ValueError("give blur or geometry, not both: a geometry has its own epsilon")
        if not hasattr(self.geometry, "apply_lse_kernel"):
            raise TypeError(f"geometry must be an ott Geometry, got {type(self.geometry).__name__}")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Sharp(Solver):
    """The entropic solve in open space, with the blur removed. The default for densities.

    Detail finer than the blur is lost. ``blur``, ``tol`` and ``max_iterations`` are as in
    `Sinkhorn`.
    """


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Linear(Solver):
    """Transport maps found once by `fit`, so that each prediction is a weighted sum.

    This agrees with `Sharp` when the maps between responses compose (the paper's condition AD),
    and approximates it otherwise. ``blur``, ``tol`` and ``max_iterations`` are as in `Sinkhorn`.
    """


def with_blur(solver: Solver, blur: AnyArray) -> Solver:
    """A copy of ``solver`` that records a chosen blur, which alone may be traced."""
    chosen = copy.copy(solver)
    vars(chosen)["blur"] = float(blur) if is_concrete(blur) else blur
    return chosen


def _positive(value: Any, name: str) -> float:
    if not is_concrete(value):
        raise TypeError(f"{name} is static: pass a number, not a traced value")
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not (is_number and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)
