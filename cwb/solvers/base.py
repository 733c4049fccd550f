"""The base class of solvers, and the choice of one for a space."""

import abc
from typing import Any, ClassVar, Self, get_args

import equinox as eqx
import jax
from jaxtyping import Array, Float

from cwb.arrays import AnyArray
from cwb.grid import Grid
from cwb.modules import Fields, from_saved_fields, saved_fields, subclasses
from cwb.result import Result
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding


class Solver(eqx.Module):
    """A way to find ``argmin_b Σ w_i W₂²(b, y_i)`` in one space, for weights of either sign.

    A subclass names its `space` and defines `solve`. Checks, batches of weights and statuses for
    bad input are added by `cwb.solvers.batches`. docs/extending.md has an example.
    """

    space: eqx.AbstractClassVar[type[Distributions]]
    # Whether it serves its space when no solver is given. Subclasses do not inherit this.
    is_default: ClassVar[bool] = False
    # Whether it is a default with nothing to set or report, which a fit then does not record.
    is_exact: ClassVar[bool] = False
    # How many rows of weights share one vectorised solve; ``None`` is all of them. At 1, they take
    # turns on a CPU, where a concrete call spreads them over the cores and may drop or repeat
    # responses at no weight.
    rows_at_once: ClassVar[int | None] = None
    # Whether `init` and `solve` compile their own parts, so that a concrete call need not.
    compiles_itself: ClassVar[bool] = False
    # Whether `init` takes the responses' embedding in their place, which a fit then finds once.
    keeps_embedding: ClassVar[bool] = False
    # Whether that embedding's distance is the one it minimises, and so the one that R² measures.
    has_own_metric: ClassVar[bool] = False
    # Whether its embedding turns vectors back quickly enough for intervals. If not, they use the
    # space's own.
    restores_quickly: ClassVar[bool] = True
    # Its name in a saved fit. A class that does not set its own cannot be saved.
    saved_as: ClassVar[str]

    def init(self, y: Any, grid: Grid | None) -> Any:
        """The state that all barycenters of the valid responses ``y`` share; by default ``y``.

        The answer is wanted on ``grid``, if there is one. It is moved there if this ignores it.
        """
        return y

    @abc.abstractmethod
    def solve(self, state: Any, weights: Float[Array, " n"]) -> Result:
        """One barycenter, for finite weights that sum to 1. This runs under ``jit``."""

    def settled(self, y: Any) -> Self:
        """The solver with whatever it chooses from the responses filled in, if it is not yet."""
        return self

    def embed(self, y: Any) -> Embedding:
        """The responses' embedding, at this solver's accuracy."""
        return Embedding.of(y)

    def working_size(self, y: Any, grid: Grid | None) -> int:
        """About the numbers that each array of a solve holds for one response."""
        return sum(leaf.size for leaf in jax.tree.leaves(y)) // len(y)

    def may_gain_from_float64(self, result: Result) -> AnyArray:
        """Which failed items of a concrete result should be solved again in float64."""
        return False

    def parts(self, y: Any) -> dict[str, Distributions]:
        """By name, any parts of the responses that it regresses apart."""
        return {}

    def describe(self) -> list[str]:
        """Its settings for a summary, as in ``blur 0.025``."""
        return []

    def to_fields(self) -> Fields:
        """The settings from which `from_fields` makes the solver again."""
        return saved_fields(self, "solver_")

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        """The solver that a saved fit holds."""
        return from_saved_fields(cls, fields, "solver_")


def solver_for(y: Distributions, solver: Solver | None) -> Solver:
    """``solver``, or the default of ``y``'s space, checked and settled on ``y``."""
    if solver is None:
        solver = _default(type(y))
    if solver is None:
        raise ValueError(f"{type(y).__name__} have no default solver, so give one as solver=")
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a Solver such as Sharp() or Linear(), got {solver!r}")
    if not isinstance(y, solver.space):
        spaces = " and ".join(kind.__name__ for kind in get_args(solver.space) or [solver.space])
        problem = f"{type(solver).__name__} is a solver for {spaces}"
        if (default := _default(type(y))) is not None and default.is_exact:
            problem += f"; {type(y).__name__} are solved exactly, so leave solver out"
        else:
            problem += f", not for {type(y).__name__}"
        raise ValueError(problem)
    return solver.settled(y.bare())


def _default(space: type[Distributions]) -> Solver | None:
    defaults = [kind for kind in subclasses(Solver) if vars(kind).get("is_default")]
    for owner in space.__mro__:
        if own := [kind for kind in defaults if getattr(kind, "default_for", kind.space) is owner]:
            # Nothing displaces cwb's own. Else the latest wins, as when a notebook's cell is rerun.
            return (own[0] if own[0].__module__.startswith("cwb.") else own[-1])()
    return None
