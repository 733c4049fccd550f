"""Fitting and predicting: a model's weights, handed to a space's barycenter."""

import dataclasses
from collections import OrderedDict
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, refuse, to_device
from cwb.data.notes import DataWarning
from cwb.grid import Grid
from cwb.models import GLOBAL, Model
from cwb.models.base import check_model
from cwb.models.design import Design
from cwb.models.precision import (
    checked_precision,
    checked_sizes,
    equal_weights_note,
    keyword,
    relative,
)
from cwb.models.whitening import Whitening
from cwb.predictors.centring import (
    centre_predictors,
    checked_queries,
    is_coarse,
    is_float32,
    warn_of_float32,
)
from cwb.predictors.frames import carried_sizes, numeric_predictors
from cwb.predictors.matching import match_queries
from cwb.predictors.subjects import Queries
from cwb.result import Result, report
from cwb.solvers.base import Solver, solver_for
from cwb.solvers.batches import barycenters
from cwb.spaces.embedding import Embedding
from cwb.spaces.stacking import as_responses
from cwb.transport.failures import nan_has_no_derivative
from cwb.warnings import BandwidthWarning, warn_caller


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted regression, made by `fit`. It is a pytree.

    Attributes:
        y: The responses.
        model: The model, with the bandwidth that cross-validation chose, if any.
        solver: The solver, with the blur that was chosen; ``None`` for quantiles and Gaussians.
        search: The record of cross-validation, with its curve, or ``None``.
        predictor_names: The predictors' column names, or ``None``.
        weights: The responses' precision weights, or ``None``.
        sizes: The size of the sample behind each response, or ``None``.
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
    expansion: Any = None
    weights: Float[AnyArray, " n"] | None = None
    sizes: Float[AnyArray, " n"] | None = None

    @property
    def x(self) -> AnyArray:
        """The predictors, ``(n,)`` or ``(n, p)``."""
        batch_rank = len(self.y.batch_shape) - 1
        return self.centred + self.origin[(slice(None),) * batch_rank + (None,)]

    def extrapolates(self, at: Any) -> np.ndarray:
        """Whether each concrete query lies outside the convex hull of the predictors in use."""
        from cwb.predictors.hull import outside_hull

        design = design_of(self)
        queries, known = design.deviations(queries_of(self, at)), design.predictors
        used = slice(None) if self.expansion is None else list(self.expansion.used)
        known = known if self.weights is None else known[np.asarray(self.weights) > 0]
        return outside_hull(known[:, used], queries[..., used]).reshape(queries.shape[:-1])

    def parts(self) -> dict[str, "Fit"]:
        """By name, the same regression on each part that the solver regresses apart.

        Those of `Copula` are each variable and ``"dependence"``; other solvers have none. Give a
        part to `r_squared`, `permutation_test` or any other statistic.
        """
        found = OrderedDict()  # JAX would sort a plain dict.
        for name, y in ({} if self.solver is None else self.solver.parts(self.y)).items():
            default = solver_for(y, None)
            solver = None if default.is_exact else default
            embedding = solver.embed(y) if solver and solver.keeps_embedding else None
            found[name] = dataclasses.replace(self, y=y, solver=solver, embedding=embedding)
        return found

    def summary(self, **options: Any) -> Any:
        """A table of the model, its R² and its significance, for a terminal or a notebook."""
        from cwb.inference.summary import summarise

        return summarise(self, **options)

    def __repr__(self) -> str:
        parts = [self.y, self.model] + ([] if self.solver is None else [self.solver])
        on = f", on {', '.join(self.predictor_names)}" if self.predictor_names else ""
        return f"Fit({', '.join(map(repr, parts))}{on})"


def fit(
    x: Any,
    y: Any,
    model: Model = GLOBAL,
    solver: Solver | None = None,
    *,
    weights: Any = None,
    sizes: Any = None,
) -> Fit:
    """Regress the distributions ``y`` on the predictors ``x``.

    Args:
        x: Predictors, ``(n,)`` or ``(n, p)``. A data frame or a dict lends its names, and may
            hold labels and dates. JAX sorts a dict that it traces, so query such a fit by name.
        y: ``n`` responses: `Quantiles`, `Gaussians`, `Densities` or `Samples`, or a list of
            single ones.
        model: `Global`, `Local`, or your own `Model`.
        solver: For densities, `Sharp` (the default), `Sinkhorn` or `Linear`. For samples, `Sliced`
            (the default), `Copula` or `Particles`.
        weights: A precision weight for each response, such as ``x.sizes``. Only their ratios
            matter, and 0 drops a response from the fit. By default all count equally.
        sizes: The size of the sample behind each response, for which the tests allow. By default
            ``x.sizes``, which `from_table` sets. An ``x`` that is traced or made into a data frame
            has lost them, so give them here.

    >>> import cwb
    >>> y = cwb.Gaussians([[0.0], [1.0]], [[[1.0]], [[4.0]]])
    >>> out = cwb.predict(cwb.fit([2000, 2010], y), 2020)
    >>> print(f"{out.value.mean()[0]:.2f} {out.value.covariance()[0, 0]:.2f}")
    2.00 9.00
    """
    (values, names), y = numeric_predictors(x), as_responses(y)
    centred, origin = centre_predictors(values)
    if len(centred) != len(y):
        raise ValueError(f"x has {len(centred)} rows, but y has {len(y)} responses")
    sizes = checked_sizes(carried_sizes(x) if sizes is None else sizes, len(y))
    weights = checked_precision(weights, len(y))
    if weights is not None and is_concrete(weights) and not weights.all():
        # Otherwise they would still place the knots, the bandwidths and the embedding's origin.
        used = np.flatnonzero(weights)
        centred, origin = centre_predictors(as_numbers(values, "x")[used])
        y, weights, sizes = y[used], weights[used], None if sizes is None else sizes[used]
    chosen, model = solver_for(y, solver), check_model(model, names, origin.size, weights)
    design = Design.of(model, centred, origin, names)
    if weights is None and (note := equal_weights_note(design.columns(), y, sizes)):
        warn_caller(note, DataWarning)
    embedding = chosen.embed(y) if chosen.keeps_embedding else None
    model, search = model.tuned(
        centred, lambda: embedding or chosen.embed(y), **keyword(relative(weights))
    )
    if is_concrete(search) and search is not None and (remarks := model.remarks(search, names)):
        warn_caller(" ".join(remarks), BandwidthWarning)
    solver = None if solver is None and chosen.is_exact else chosen
    found = centred, origin, y, model, solver, embedding, search, names
    return Fit(*found, design.whitening, design.expansion, weights, sizes)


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
    x, names = numeric_predictors(x)
    centred, origin = centre_predictors(x)
    design = Design.of(check_model(model, names, origin.size), centred, origin, names)
    at = _queries(at, design)
    rows = design.weights(at)
    if is_concrete(rows) and (flags := np.isnan(rows).any(axis=-1)).any():
        queries = Queries(at, centred + origin, names, rows, model.why_nan)
        refuse(flags, f"has degenerate weights: {queries.why_degenerate(flags)}", "query")
    return to_device(rows)


def design_of(fit: Fit) -> Design:
    """The predictors' side of a fit."""
    predictors = fit.centred, fit.origin, fit.predictor_names
    maps = fit.expansion, fit.whitening
    return Design(fit.model.on_columns(), *predictors, *maps, relative(fit.weights))


def weights_at(fit: Fit, at: AnyArray) -> Float[AnyArray, "*k n"]:
    """A fit's weights at checked queries, with a row of NaN where they are degenerate."""
    return design_of(fit).weights(at)


def queries_of(fit: Fit, at: Any) -> Float[AnyArray, "*k"]:
    """A user's queries as checked numbers, in the order of the fit's columns."""
    return _queries(at, design_of(fit))


def _queries(given: Any, design: Design) -> AnyArray:
    centred, origin, whitening = design.centred, design.origin, design.whitening
    known = (
        as_numbers(centred, "x") + as_numbers(origin, "x") if is_concrete(centred, origin) else None
    )
    at = checked_queries(match_queries(given, design.names, origin.shape, known), origin)
    if design.expansion is not None:
        design.expansion.check(design.deviations(at), "query")
    if is_float32(given) and known is not None:
        if whitening is None or design.expansion is not None:
            coarse = is_coarse(at, known, at - known[0])
        else:
            coarse = jax.device_get(whitening).is_coarse(at, whitening.queries(at, origin))
        if coarse.any():
            warn_of_float32("at")
    return at
