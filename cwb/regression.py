"""Fitting and predicting: a model's weights, handed to a space's barycenter."""

import dataclasses
from typing import Any

import jax

from cwb.arrays import AnyArray, is_concrete
from cwb.grid import Grid
from cwb.models import (
    GLOBAL,
    Local,
    Model,
    centre_predictors,
    centre_queries,
    centred_weights,
    check_model,
)
from cwb.result import Result, report
from cwb.solvers import Linear, Solver
from cwb.spaces.base import Distributions
from cwb.spaces.embedding import Embedding, embed
from cwb.spaces.operations import check_responses, choose_solver, combine


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted regression, made by `fit`. It is a pytree.

    Attributes:
        y: The responses.
        model: The model, with the bandwidth that cross-validation chose, if any.
        solver: The solver, with the blur that was chosen; ``None`` unless ``y`` holds densities.
        search: The record of cross-validation, with its curve, or ``None``.
        predictor_names: The predictors' column names, or ``None``.
    """

    centred: AnyArray
    origin: AnyArray
    y: Any
    model: Model
    solver: Solver | None
    embedding: Embedding | None = None
    search: Any = None
    predictor_names: tuple[str, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    @property
    def x(self) -> AnyArray:
        """The predictors, ``(n,)`` or ``(n, p)``."""
        batch_rank = len(self.y.batch_shape) - 1
        return self.centred + self.origin[(slice(None),) * batch_rank + (None,)]

    def summary(self, **options: Any) -> Any:
        """A table of the model, its R² and its significance, for a terminal or a notebook."""
        from cwb.inference.summary import summarise

        return summarise(self, **options)

    def __repr__(self) -> str:
        parts = [self.y, self.model] + ([self.solver] if self.solver else [])
        on = f", on {', '.join(self.predictor_names)}" if self.predictor_names else ""
        return f"Fit({', '.join(map(repr, parts))}{on})"


def fit(x: Any, y: Distributions, model: Model = GLOBAL, solver: Solver | None = None) -> Fit:
    """Regress the distributions ``y`` on the predictors ``x``.

    Args:
        x: Predictors, ``(n,)`` or ``(n, p)``. A pandas object lends its column names.
        y: ``n`` responses: `Quantiles`, `Gaussians` or `Densities`.
        model: `Global` or `Local`.
        solver: For densities, `Sharp` (the default), `Sinkhorn` or `Linear`.

    >>> import cwb
    >>> y = cwb.Gaussians([[0.0], [1.0]], [[[1.0]], [[4.0]]])
    >>> out = cwb.predict(cwb.fit([2000, 2010], y), 2020)
    >>> print(f"{out.value.mean()[0]:.2f} {out.value.covariance()[0, 0]:.2f}")
    2.00 9.00
    """
    centred, origin = centre_predictors(x)
    check_responses(y)
    if len(centred) != len(y):
        raise ValueError(f"x has {len(centred)} rows, but y has {len(y)} responses")
    check_model(model, origin.size)
    if is_concrete(y):
        y.check()
    solver = choose_solver(y, solver)
    embedding = embed(y, solver) if isinstance(solver, Linear) else None
    search = None
    if isinstance(model, Local) and model.bandwidth is None:
        from cwb.crossvalidation import choose_bandwidth

        space = embed(y, solver) if embedding is None else embedding
        model, search = choose_bandwidth(centred, space, model)
    return Fit(centred, origin, y, model, solver, embedding, search, column_names(x))


def predict(fit: Fit, at: Any, *, grid: Grid | None = None) -> Result:
    """Predict the distribution at each query.

    Args:
        fit: What `fit` returned.
        at: Queries: ``()`` or ``(k,)`` for ``x`` of shape ``(n,)``, else ``(p,)`` or ``(k, p)``.
        grid: Return `Densities` on this grid, such as a wider one for an extrapolation.

    Returns:
        A `Result` with one item per query. A query whose window is empty, or does not span it,
        is NaN with status ``DEGENERATE_WEIGHTS``.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"predict takes the Fit that cwb.fit returns, got {type(fit).__name__}")
    if fit.predictor_names and set(column_names(at) or ()) == set(fit.predictor_names):
        at = in_order(at, fit.predictor_names, fit.centred.ndim)
    rows = centred_weights(fit.centred, centre_queries(at, fit.origin), fit.model)
    return report(combine(fit.y, rows, fit.solver, fit.embedding, grid))


def column_names(x: Any) -> tuple[str, ...] | None:
    """The names that a data frame, a series or `from_table`'s predictors carry."""
    for attribute in ("columns", "names", "name"):
        # Looked up on the type where possible: a data frame answers with a column so named.
        if attribute == "names" or hasattr(type(x), attribute):
            found = getattr(x, attribute, None)
            names: Any = (found,) if isinstance(found, str) else found
            if hasattr(names, "__len__") and len(names) and all(isinstance(n, str) for n in names):
                return tuple(names)
    return None


def in_order(at: Any, names: tuple[str, ...], rank: int) -> Any:
    """Match the columns of a data frame of queries to the predictors by name."""
    if not hasattr(at, "columns"):
        return at
    return at[list(names)] if rank == 2 else at[names[0]]
