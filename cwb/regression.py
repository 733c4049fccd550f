"""Fitting and predicting: a model's weights, handed to a space's barycenter."""

import dataclasses
import functools
from collections import OrderedDict
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, refuse, to_device
from cwb.compiling import on_any_mesh
from cwb.crossvalidation import BandwidthWarning
from cwb.data.notes import DataWarning
from cwb.faults import report
from cwb.grid import Grid
from cwb.models import GLOBAL, Model
from cwb.models.design import Design
from cwb.models.efficiency import equal_weights_note
from cwb.models.explanations import Queries
from cwb.models.panel import given_units, held_out_together, with_units
from cwb.models.precision import checked_precision
from cwb.models.scores import Modes, schema_of_modes, with_chosen_modes
from cwb.modules import replaced
from cwb.predictors.array import Predictors
from cwb.predictors.centring import centre_predictors
from cwb.predictors.frames import carried_sizes, read_predictors
from cwb.predictors.schema import Schema
from cwb.result import Result
from cwb.solvers.base import Solver, solver_for
from cwb.solvers.batches import barycenters
from cwb.spaces.embedding import Embedding
from cwb.spaces.stacking import as_responses, is_distributions
from cwb.transport.numerics.nan_derivatives import nan_has_no_derivative
from cwb.warnings import warn_caller


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted regression, made by `fit`. It is a pytree.

    Attributes:
        y: The responses, with their sizes and units.
        solver: The solver, with the blur that was chosen; ``None`` for quantiles and Gaussians.
        search: The record of cross-validation, with its curve, or ``None``.
    """

    design: Design
    y: Any
    solver: Solver | None
    embedding: Embedding | None = None
    search: Any = None

    @classmethod
    def of(cls, design: Design, y: Any, solver: Solver | None) -> "Fit":
        """The fit of checked parts, with the solver settled and the model not yet tuned."""
        y = replaced(y, units=None if design.units is None else to_device(design.units))
        chosen = solver_for(y, solver)
        embedding = chosen.embed(y) if chosen.keeps_embedding else None
        return cls(design, y, None if solver is None and chosen.is_exact else chosen, embedding)

    @property
    def x(self) -> AnyArray:
        """The predictors, ``(n,)`` or ``(n, p)``. For distributions, their scores."""
        if batch_rank := len(self.y.batch_shape) - 1:
            return self.design.centred + self.design.origin[(slice(None),) * batch_rank + (None,)]
        x = self.design.x
        return Predictors.of(x, self.schema) if is_concrete(x) else x

    @property
    def model(self) -> Model:
        """The model, with the bandwidth that cross-validation chose, if any."""
        return self.design.model

    @property
    def schema(self) -> Schema:
        """Each predictor's name, its kind (number, category or date), and its levels or period."""
        return self.design.schema

    @property
    def predictor_names(self) -> tuple[str, ...] | None:
        """The predictors' column names, or ``None``."""
        return self.schema.given_names

    @property
    def weights(self) -> Float[AnyArray, " n"] | None:
        """The responses' precision weights, or ``None``."""
        return self.design.given_weights

    @property
    def sizes(self) -> Float[AnyArray, " n"] | None:
        """The size of the sample behind each response, or ``None``."""
        return self.y.sizes

    def extrapolates(self, at: Any) -> np.ndarray:
        """Whether each concrete query lies outside the convex hull of the predictors in use."""
        return self.design.extrapolates(self.design.parse(at))

    def parts(self) -> dict[str, "Fit"]:
        """By name, the same regression on each part that the solver regresses apart.

        Those of `Copula` are each variable and ``"dependence"``; other solvers have none. Give a
        part to `r_squared`, `permutation_test` or any other statistic.
        """
        parts = {} if self.solver is None else self.solver.parts(self.y)
        fits = OrderedDict()  # JAX would sort a plain dict.
        for name, y in parts.items():
            fits[name] = dataclasses.replace(Fit.of(self.design, y, None), search=self.search)
        return fits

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
    cluster: Any = None,
    modes: int | None = None,
) -> Fit:
    """Regress the distributions ``y`` on the predictors ``x``.

    Args:
        x: Predictors, ``(n,)`` or ``(n, p)``. A data frame or a dict lends its names, and may
            hold labels and dates. JAX sorts a dict that it traces, so query such a fit by name.
            Or ``n`` distributions of any space, and then queries are distributions too.
        y: ``n`` responses: `Quantiles`, `Gaussians`, `Densities` or `Samples`, or a list of
            single ones.
        model: `Global`, `Local`, `Autoregressive`, `Forest`, `Lasso`, or your own `Model`.
        solver: For densities, `Sharp` (the default), `Sinkhorn` or `Linear`. For samples, `Linear`
            (the default), `Sliced`, `Copula` or `Particles`. For quantiles, `TwoPart` or none.
        weights: A precision weight for each response, such as ``y.sizes``. Only their ratios
            matter, and 0 drops a response from the fit. By default all count equally.
        sizes: The size of the sample behind each response, for which the tests allow. By default
            ``y.sizes``, which `from_table` and `from_samples` set.
        cluster: The unit of each response, such as a subject or a state: labels, or a predictor's
            name. Tests, intervals and folds allow for what a unit's responses share. By default
            ``y.units``, or else a category of 5 or more levels that is crossed with time.
            ``False`` says that there are no units.
        modes: If ``x`` is distributions, the number of their principal modes to regress on. By
            default it is cross-validated.

    >>> import cwb
    >>> y = cwb.Gaussians([[0.0], [1.0]], [[[1.0]], [[4.0]]])
    >>> out = cwb.predict(cwb.fit([2000, 2010], y), 2020)
    >>> print(f"{out.value.mean()[0]:.2f} {out.value.covariance()[0, 0]:.2f}")
    2.00 9.00
    """
    y, found, is_scored = as_responses(y), None, is_distributions(x)
    if modes is not None and not is_scored:
        raise ValueError("modes= applies only where the predictors x are distributions")
    values, schema = (as_responses(x, "x"), None) if is_scored else read_predictors(x)
    centred = None if is_scored else centre_predictors(values)
    if (count := len(values if centred is None else centred[0])) != len(y):
        raise ValueError(f"x has {count} rows, but y has {len(y)} responses")
    y = y.sampled(carried_sizes(x) if sizes is None and y.sizes is None else sizes)
    y = y.sampled(units=given_units(cluster, len(y)))
    weights = checked_precision(weights, len(y))
    if weights is not None and is_concrete(weights) and not weights.all():
        # Drop responses of zero weight, or they would still affect knots, bandwidths and embedding.
        used = np.flatnonzero(weights)
        values = (values if is_scored else as_numbers(values, "x"))[used]
        y, weights, centred = y[used], weights[used], None
    if is_scored:
        found, values = Modes.of(values, modes)
        schema = schema_of_modes(values.shape[1])
    data = schema, *(centred or centre_predictors(values)), weights
    return _fitted(model, data, y, solver, cluster, found, modes)


@on_any_mesh
def _fitted(
    model: Model,
    data: tuple,
    y: Any,
    solver: Solver | None,
    cluster: Any,
    modes: Modes | None,
    count: int | None,
) -> Fit:
    """The fit with whatever is chosen from the responses, such as a bandwidth."""
    design = dataclasses.replace(with_units(Design.of(model, *data), y.units, cluster), modes=modes)
    fit = Fit.of(design, y, solver)
    embed = functools.cache(lambda: fit.embedding or solver_for(fit.y, fit.solver).embed(fit.y))
    if modes is not None and count is None:
        design = with_chosen_modes(design, embed)
    if fit.weights is None and (note := equal_weights_note(design.columns(), y)):
        warn_caller(note, DataWarning)
    design, search = design.tuned(embed, held_out_together(design))
    is_known = search is not None and is_concrete(search)
    if is_known and (remarks := design.model.remarks(search, design.schema.given_names)):
        warn_caller(" ".join(remarks), BandwidthWarning)
    return dataclasses.replace(fit, design=design, search=search)


@nan_has_no_derivative
def predict(fit: Fit, at: Any, *, grid: Grid | None = None) -> Result:
    """Predict the distribution at each query.

    Args:
        fit: What `fit` returned.
        at: Queries: ``()`` or ``(k,)`` for ``x`` of shape ``(n,)``, else ``(p,)`` or ``(k, p)``.
            A dict or a data frame is matched by name, and may hold labels and dates. A date
            stands for the period that holds it, if the data were grouped by one.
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
    at = fit.design.parse(at)
    signed_weights = fit.design.weights(at)
    result = barycenters(fit.y, signed_weights, fit.solver, fit.embedding, grid)
    return (
        report(result, Queries(fit.design, at, signed_weights)) if is_concrete(result) else result
    )


@nan_has_no_derivative
def weights(x: Any, at: Any, model: Model = GLOBAL) -> jax.Array:
    """The signed weight of each observation in the prediction at each query.

    Args:
        x: Predictors, ``(n,)`` or ``(n, p)``. They may be collinear.
        at: Queries, as in `predict`.
        model: `Global`, `Local` with a bandwidth, `Autoregressive` with a coefficient, or your
            own `Model`.

    Returns:
        ``(k, n)`` with rows that sum to 1, or ``(n,)`` for a single query.

    Raises:
        ValueError: If a query's window is empty or does not span it. When traced, that query's
            row is NaN instead.

    >>> weights([0, 1], 1.5).tolist()
    [-0.5, 1.5]
    """
    values, schema = read_predictors(x)
    design = Design.of(model, schema, *centre_predictors(values))
    at = design.parse(at)
    rows = design.weights(at)
    if is_concrete(rows) and (flags := np.isnan(rows).any(axis=-1)).any():
        cause = Queries(design, at, rows).why_degenerate(flags)
        refuse(flags, f"has degenerate weights: {cause}", "query")
    return to_device(rows)
