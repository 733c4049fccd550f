"""What the solvers for densities share: their settings, and the step from arrays to `Densities`."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax

from cwb.arrays import AnyArray, as_count, as_host, as_positive, is_concrete
from cwb.backends import has_float64
from cwb.grid import Grid
from cwb.modules import Fields, replaced
from cwb.result import Result, Status
from cwb.solvers.base import Solver
from cwb.spaces.densities import Densities
from cwb.spaces.embedding import Embedding
from cwb.transport.grid.blur import check_spacing, default_blur
from cwb.transport.grid.domain import Domain
from cwb.transport.numerics.fixed_point import DEFAULT_MAX_ITERATIONS, DEFAULT_TOL


class _Number(eqx.Module):
    """A number that is never traced."""

    value: float = eqx.field(static=True)


class GridSolver(Solver):
    """A solver for densities, with a blur and the limits of an iteration.

    A numeric blur is static, since shapes follow from it. One chosen under a trace is a leaf.
    """

    if TYPE_CHECKING:
        blur: Any = None
    else:  # An InitVar, so that ``dataclasses.replace`` carries it over.
        blur: dataclasses.InitVar = property(lambda self: getattr(self._blur, "value", self._blur))
    tol: float = eqx.field(static=True, default=DEFAULT_TOL)
    max_iterations: int = eqx.field(static=True, default=DEFAULT_MAX_ITERATIONS)
    _blur: Any = eqx.field(init=False, default=None)

    space = Densities
    rows_at_once = 1
    compiles_itself = True

    def __init__(
        self,
        blur: float | None = None,
        tol: float = DEFAULT_TOL,
        max_iterations: int = DEFAULT_MAX_ITERATIONS,
    ) -> None:
        self._blur = None if blur is None else _Number(as_positive(blur, "blur"))
        self.tol, self.max_iterations = (
            as_positive(tol, "tol"),
            as_count(max_iterations, "max_iterations"),
        )

    def solve(self, state: Any, weights: AnyArray) -> Result:
        """The subclass's ``masses(state, weights, differentiated)``, as `Densities`."""
        return _solve_on_grid(self, state, weights)

    def settled(self, y: Densities) -> Self:
        check_spacing(y.grid)
        return self.with_blur(default_blur(y.mass, y.grid) if self.blur is None else self.blur)

    def with_blur(self, blur: AnyArray) -> Self:
        """A fit that came out of jit holds its blur as an array, which becomes a number again."""
        return replaced(self, _blur=_Number(float(blur)) if is_concrete(blur) else blur)

    def embed(self, y: Densities) -> Embedding:
        return Embedding.of(y, blur=self.blur, tol=self.tol, max_iterations=self.max_iterations)

    def working_size(self, y: Densities, grid: Grid | None) -> int:
        return max(math.prod(y.grid.shape), math.prod((grid or y.grid).shape))

    def may_gain_from_float64(self, result: Result) -> AnyArray:
        """Heavy weights in a deep fold magnify rounding, so that the iteration stalls."""
        is_stalled = result.status == Status.OUT_OF_ITERATIONS
        is_stalled &= result.iterations < self.max_iterations
        return is_stalled & (result.error.dtype == "float32") & has_float64()

    def describe(self) -> list[str]:
        return [] if self.blur is None else [f"blur {float(self.blur):.3g}"]

    def to_fields(self) -> Fields:
        return {"blur": float(self.blur), "tol": self.tol, "max_iterations": self.max_iterations}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        return cls(*(fields[name].item() for name in ("blur", "tol", "max_iterations")))

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.init]
        settings = (f"{name}={getattr(self, name)!r}" for name in ("blur", *names))
        return f"{type(self).__name__}({', '.join(settings)})"


class GridState(eqx.Module):
    """The responses ``y``, and what a solver ``prepared`` of them for answers on ``target``."""

    y: Densities
    target: Grid
    prepared: Any = None

    def domains(self) -> tuple[Domain, Domain]:
        """Those of the responses and of the answer."""
        return Domain.pair(self.y.grid, self.target)


@jax.custom_jvp
def _solve_on_grid(solver: Any, state: GridState, weights: AnyArray) -> Result:
    """This has its own rule only to learn of a derivative, which asks more of the iteration."""
    return _solve(solver, state, weights, False)


@_solve_on_grid.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(functools.partial(_solve, differentiated=True), primals, tangents)


def _solve(solver: Any, state: GridState, weights: AnyArray, differentiated: bool) -> Result:
    result = solver.masses(state, as_host(weights), differentiated)
    value = replaced(state.y, mass=result.value, grid=state.target)
    return dataclasses.replace(result, value=value)
