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
        tol: The bound on the residual: the L1 errors of the plans' marginals, averaged with the
            absolute weights. The default keeps a result that has not folded within 1e-3 in L1 of
            the exact one.
        max_iterations: The most sweeps to make, on both working grids together.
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
    """The unregularised barycenter, in open space. The default for densities.

    An entropic solve gives a start, smooth maps are refined from it with no blur, and the density
    comes from the responses themselves. A result's ``mismatch`` estimates its error.

    Args:
        blur: That of the entropic start, which is widened as far as its working grid needs. It
            has next to no effect on the answer. Tests and intervals use it for their embedding.
        tol: The bound on the residual: the L1 differences between the responses, once moved onto
            the answer and summed against the maps' splines, averaged with the absolute weights.
        max_iterations: The most steps to make, in both stages together.
    """


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Linear(Solver):
    """Transport maps found once by `fit`, so that each prediction is a weighted sum.

    Up to its blur this agrees with `Sharp` when the maps between responses compose (the paper's
    condition AD). ``blur``, ``tol`` and ``max_iterations`` are as in `Sinkhorn`.
    """


def with_blur(solver: Solver, blur: AnyArray, static: bool = True) -> Solver:
    """A copy of ``solver`` that records a chosen blur, which alone may be traced.

    Unless it is ``static``, even a number is kept as a leaf.
    """
    chosen = copy.copy(solver)
    if is_concrete(blur):
        blur = float(blur) if static else np.array(blur, float)
    vars(chosen)["blur"] = blur
    return chosen


def _positive(value: Any, name: str) -> float:
    if not is_concrete(value):
        raise TypeError(f"{name} is static: pass a number, not a traced value")
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not (is_number and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)
