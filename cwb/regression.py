"""Fitting and predicting: a model's weights, handed to a space's barycenter."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, refuse, to_device
from cwb.grid import Grid
from cwb.models import GLOBAL, Model
from cwb.models.base import check_model
from cwb.models.whitening import Whitening
from cwb.predictors.centring import (
    centre_predictors,
    centre_queries,
    checked_queries,
    is_coarse,
    is_float32,
    warn_of_float32,
)
from cwb.predictors.matching import match_queries
from cwb.predictors.names import column_names
from cwb.predictors.subjects import Queries
from cwb.result import Result, report
from cwb.solvers.base import Solver, solver_for
from cwb.solvers.batches import barycenters
from cwb.spaces.base import Distributions, check_responses
from cwb.spaces.embedding import Embedding
from cwb.transport.failures import nan_has_no_derivative
from cwb.warnings import BandwidthWarning, warn_caller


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

    centred: Float[AnyArray, " n *p"]
    origin: Float[AnyArray, "*p"]
    y: Any
    model: Model
    solver: Solver | None
    embedding: Embedding | None = None
    search: Any = None
    predictor_names: tuple[str, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    whitening: Whitening | None = None

    @property
    def x(self) -> AnyArray:
        """The predictors, ``(n,)`` or ``(n, p)``."""
        batch_rank = len(self.y.batch_shape) - 1
        return self.centred + self.origin[(slice(None),) * batch_rank + (None,)]

    def extrapolates(self, at: Any) -> np.ndarray:
        """Whether each concrete query lies outside the convex hull of the predictors."""
        from cwb.predictors.hull import outside_hull

        queries = centre_queries(queries_of(self, at), self.centred, self.origin)
        batch = queries.shape[: queries.ndim - self.origin.ndim]
        return outside_hull(self.centred, queries).reshape(batch)

    def summary(self, **options: Any) -> Any:
        """A table of the model, its R² and its significance, for a terminal or a notebook."""
        from cwb.inference.summary import summarise

        return summarise(self, **options)

    def __repr__(self) -> str:
        parts = [self.y, self.model] + ([] if self.solver is None else [self.solver])
        on = f", on {', '.join(self.predictor_names)}" if self.predictor_names else ""
        return f"Fit({', '.join(map(repr, parts))}{on})"


def fit(x: Any, y: Distributions, model: Model = GLOBAL, solver: Solver | None = None) -> Fit:
    """Regress the distributions ``y`` on the predictors ``x``.

    Args:
        x: Predictors, ``(n,)`` or ``(n, p)``. A pandas object lends its column names.
        y: ``n`` responses: `Quantiles`, `Gaussians` or `Densities`.
        model: `Global`, `Local`, or your own `Model`.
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
    names, chosen = column_names(x), solver_for(y, solver)
    model = check_model(model, names, origin.size)
    whitening = _whitening(model, centred, origin, names)
    embedding = chosen.embed(y) if chosen.keeps_embedding else None
    model, search = model.tuned(centred, lambda: embedding or chosen.embed(y))
    if is_concrete(search) and search is not None and (remarks := model.remarks(search, names)):
        warn_caller(" ".join(remarks), BandwidthWarning)
    solver = None if solver is None and chosen.is_exact else chosen
    return Fit(centred, origin, y, model, solver, embedding, search, names, whitening)


@nan_has_no_derivative
def predict(fit: Fit, at: Any, *, grid: Grid | None = None) -> Result:
    """Predict the distribution at each query.

    Args:
        fit: What `fit` returned.
        at: Queries: ``()`` or ``(k,)`` for ``x`` of shape ``(n,)``, else ``(p,)`` or ``(k, p)``.
            A dict or a data frame is matched by name, and may hold labels and dates.
        grid: Return `Densities` on this grid, such as a wider one for an extrapolation.

    Returns:
        A `Result` with one item per query. A query whose window is empty, or does not span it,
        is NaN with status ``DEGENERATE_WEIGHTS``.

    >>> import cwb
    >>> fit = cwb.fit([0, 1], cwb.Quantiles([[0, 1], [2, 4]]))
    >>> cwb.predict(fit, [0.5, 2]).value.values.tolist()
    [[1.0, 2.5], [4.0, 7.0]]
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"predict takes the Fit that cwb.fit returns, got {type(fit).__name__}")
    at = queries_of(fit, at)
    rows = weights_at(fit, at)
    result = barycenters(fit.y, rows, fit.solver, fit.embedding, grid)
    if not is_concrete(result):
        return result
    return report(result, Queries(at, fit.x, fit.predictor_names, rows, fit.model.why_nan))


@nan_has_no_derivative
def weights(x: Any, at: Any, model: Model = GLOBAL) -> jax.Array:
    """The signed weight of each observation in the prediction at each query.

    Args:
        x: Predictors, ``(n,)`` or ``(n, p)``. They may be collinear.
        at: Queries, as in `predict`.
        model: `Global`, `Local` with a bandwidth, or your own `Model`.

    Returns:
        ``(k, n)`` with rows that sum to 1, or ``(n,)`` for a single query.

    Raises:
        ValueError: If a query's window is empty or does not span it. When traced, that query's
            row is NaN instead.

    >>> weights([0, 1], 1.5).tolist()
    [-0.5, 1.5]
    """
    centred, origin = centre_predictors(x)
    names = column_names(x)
    model = check_model(model, names, origin.size)
    whitening = _whitening(model, centred, origin, names)
    at = _queries(at, centred, origin, whitening, names)
    rows = _weights(model, centred, origin, whitening, at)
    if is_concrete(rows) and (flags := np.isnan(rows).any(axis=-1)).any():
        cause = Queries(at, centred + origin, names, rows, model.why_nan).why_degenerate(flags)
        refuse(flags, f"has degenerate weights: {cause}", "query")
    return to_device(rows)


def weights_at(fit: Fit, at: AnyArray) -> Float[AnyArray, "*k n"]:
    """A fit's weights at checked queries, with a row of NaN where they are degenerate."""
    return _weights(fit.model, fit.centred, fit.origin, fit.whitening, at)


def queries_of(fit: Fit, at: Any) -> Float[AnyArray, "*k"]:
    """A user's queries as checked numbers, in the order of the fit's columns."""
    return _queries(at, fit.centred, fit.origin, fit.whitening, fit.predictor_names)


def _queries(
    given: Any,
    centred: AnyArray,
    origin: AnyArray,
    whitening: Whitening | None,
    names: tuple[str, ...] | None,
) -> AnyArray:
    known = (
        as_numbers(centred, "x") + as_numbers(origin, "x") if is_concrete(centred, origin) else None
    )
    at = checked_queries(match_queries(given, names, origin.shape, known), origin)
    if is_float32(given) and known is not None:
        if whitening is None:
            coarse = is_coarse(at, known, at - known[0])
        else:
            coarse = jax.device_get(whitening).is_coarse(at, whitening.queries(at, origin))
        if coarse.any():
            warn_of_float32("at")
    return at


def _whitening(
    model: Model, centred: AnyArray, origin: AnyArray, names: tuple[str, ...] | None
) -> Whitening | None:
    """One predictor is well conditioned as it is."""
    if origin.size == 1:
        return None
    return model.whitening(centred, origin, names)


def _weights(
    model: Model, centred: AnyArray, origin: AnyArray, whitening: Whitening | None, at: AnyArray
) -> AnyArray:
    if whitening is None:
        return model.checked_weights(centred, centre_queries(at, centred, origin))
    return model.checked_weights(whitening.design, whitening.queries(at, origin))
