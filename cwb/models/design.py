"""A model bound to its predictors: the whole way from a query to its weights.

`Design.parse` turns a user's queries into rows of x. `Design.weights` takes those rows through the
same three steps as the data, and hands them to the model's `weights`:

1. Subtracting the origin gives rows of `predictors`.
2. Any formula expands those into `regressors`, such as a spline's basis.
3. For least squares, whitening turns those into uncorrelated `columns`, which span the same fit.

Models work on the `columns`. A step that does not apply passes its input on.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace
from cwb.blocks import row_blocks
from cwb.models.base import Model, check_model
from cwb.models.global_linear import Global
from cwb.models.least_squares import THINNEST, basis, rank, residualise, weighted_basis
from cwb.models.local_linear import Local
from cwb.models.precision import Precision, keyword, or_ones, relative, root_of, variances_of
from cwb.models.whitening import Whitening, input_rounding, whiten
from cwb.modules import replaced
from cwb.predictors.centring import centre_queries, is_coarse, is_float32, warn_of_float32
from cwb.predictors.formulas import Expansion, bind
from cwb.predictors.queries import parse_queries
from cwb.predictors.schema import Schema
from cwb.spaces.embedding import Embedding
from cwb.spaces.stacking import is_distributions


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """The predictors' side of a fit. It is a pytree.

    Attributes:
        centred: The predictors less their ``origin``, in the user's shape.
        given_weights: The responses' precision weights as the user gave them, or ``None``.
        expansion: A formula's map from the predictors to its terms' columns, or ``None``.
        whitening: The map from those columns to uncorrelated ones, or ``None``.
        units: The number of each response's unit, or ``None`` if they are independent.
        modes: If the predictors are the scores of distributions, their `scores.Modes`.
    """

    model: Model
    schema: Schema
    centred: Float[AnyArray, " n *p"]
    origin: Float[AnyArray, "*p"]
    given_weights: Precision = None
    expansion: Expansion | None = None
    whitening: Whitening | None = None
    units: Float[AnyArray, " n"] | None = None
    modes: Any = None

    @classmethod
    def of(
        cls,
        model: Model,
        schema: Schema | None,
        centred: Float[AnyArray, " n *p"],
        origin: Float[AnyArray, "*p"],
        weights: Precision = None,
    ) -> "Design":
        """Bind ``model`` to predictors from `centre_predictors`, which need have no schema."""
        schema = schema or Schema.from_names(None, origin.size)
        model = check_model(model, schema.given_names, origin.size, weights)
        if (own := model.own_design(schema, centred, origin, weights)) is not None:
            return own
        design = cls(model, schema, centred, origin, weights)
        if isinstance(model, Global) and model.formula is not None:
            expansion = bind(model.formula, schema, design.predictors, origin.reshape(-1))
            design = dataclasses.replace(design, expansion=expansion)
        regressors = design.regressors
        # A single column needs no whitening.
        if regressors.shape[1] == 1:
            return design
        offset, names = design._offset(regressors), design._regressor_names()
        if design.is_least_squares:
            whitening = whiten(regressors, offset, input_rounding(regressors + offset), names)
            return dataclasses.replace(design, whitening=whitening)
        if model.has_weights_of(Local) and is_concrete(regressors):
            # Whiten only to warn of near collinearity; the kernel keeps the predictors' own units.
            whiten(regressors, offset, input_rounding(regressors + offset), names, THINNEST)
        return design

    def tuned(self, embed: Callable[[], Embedding], units: AnyArray = None) -> tuple[Self, Any]:
        """The design with what its model chooses from the responses, and the search's record."""
        options = keyword(self.precision)
        if units is not None and "units" in inspect.signature(self.model.tuned).parameters:
            options["units"] = units
        model, search = self.model.tuned(self.centred, embed, **options)
        return dataclasses.replace(self, model=model), search

    def points_to_learn(self, embed: Callable[[], Embedding]) -> Float[AnyArray, "n c"] | None:
        """The responses as `estimated` takes them, if a refit must learn from them anew."""
        return None

    def estimated(self, points: Float[AnyArray, "n c"]) -> Self:
        """The design with what its model learns from responses at these ``points``."""
        return self

    def without_selection(self) -> "Design | None":
        """If the model chose among the predictors, one with all, whose intervals are valid."""
        return None

    # From a query to its weights

    def parse(self, given: Any) -> Float[AnyArray, "..."]:
        """A user's queries as checked numbers, in the shape of one row of x or of k rows."""
        if self.modes is not None:
            given = self.modes.scores(given)
        elif is_distributions(given):
            raise TypeError("this fit's predictors are not distributions, so its queries cannot be")
        x = self.x
        at = parse_queries(given, self.schema, x)
        if self.expansion is not None:
            self.expansion.check(self.deviations(at), "query")
        if is_float32(given) and is_concrete(x) and self._is_too_rounded(at):
            warn_of_float32("at")
        return at

    def weights(self, at: Float[AnyArray, "..."]) -> Float[AnyArray, "*k n"]:
        """The weights at parsed queries, with a row of NaN where they are degenerate."""
        return self.weights_at_columns(self.columns_at(at))

    def columns_at(self, at: Float[AnyArray, "..."]) -> Float[AnyArray, "*k q"]:
        """Parsed queries as rows of `columns`."""
        if self.expansion is not None:
            return self.whitened(self.expansion.columns(self.deviations(at)))
        if self.whitening is not None:
            # Centre and whiten in one step, to keep the digits of large predictors.
            return self.whitening.queries(at, self.origin)
        return self.deviations(at)

    def deviations(self, at: Float[AnyArray, "..."]) -> Float[AnyArray, "*k p"]:
        """Parsed queries less the origin, with an axis for their columns."""
        deviations = centre_queries(at, self.centred, self.origin)
        return deviations if self.origin.ndim else deviations[..., None]

    def whitened(self, queries: Float[AnyArray, "*k q"]) -> Float[AnyArray, "*k q"]:
        """Rows of `regressors` as rows of `columns`."""
        if self.whitening is None:
            return queries
        return self.whitening.queries(queries, np.zeros(queries.shape[-1]))

    def weights_at_columns(self, queries: Float[AnyArray, "*k q"]) -> Float[AnyArray, "*k n"]:
        """The weights on the `innovations`, at queries that are rows of `columns`."""
        return self.column_model.checked_weights(self.columns(), queries, self.precision)

    def fitted_weights(self, chosen: np.ndarray) -> Float[AnyArray, "k n"]:
        """The weights of the ``chosen`` responses' fitted values."""
        return self.weights_at_columns(self.columns()[chosen])

    def blocks(self, task: str) -> Iterator[np.ndarray]:
        """The responses' indices, as many at a time as can have their weights found together."""
        n, width = self.columns().shape
        return row_blocks(n, n if self.is_least_squares else n * width, task)

    @property
    def column_model(self) -> Model:
        """The model to call on `columns`, where any formula has been applied already."""
        return self.model if self.expansion is None else replaced(self.model, formula=None)

    def extrapolates(self, at: Float[np.ndarray, "..."]) -> np.ndarray:
        """Whether each parsed query lies outside the convex hull of the predictors in use."""
        from cwb.predictors.hull import outside_hull  # late, since it loads SciPy

        queries, observed = self.deviations(at), self.predictors[self.variances > 0]
        used = slice(None) if self.expansion is None else list(self.expansion.used)
        return outside_hull(observed[:, used], queries[..., used]).reshape(queries.shape[:-1])

    # The data at each of the three steps

    @property
    def x(self) -> Float[AnyArray, " n *p"]:
        """The predictors, as they were given."""
        return as_numbers(self.centred, "x") + as_numbers(self.origin, "x")

    @property
    def predictors(self) -> Float[AnyArray, "n p"]:
        """The centred predictors, with an axis for their columns."""
        return as_numbers(self.centred, "x").reshape(len(self.centred), -1)

    @property
    def regressors(self) -> Float[AnyArray, "n q"]:
        """The columns of the formula's terms, or without one the centred predictors."""
        if self.expansion is None:
            return self.predictors
        return self.expansion.columns(self.predictors)

    def columns(self, used: AnyArray = None) -> Float[AnyArray, "n q"]:
        """What the model works on: the regressors, or the ``used`` ones, after any whitening."""
        if used is None:
            columns = self.regressors if self.whitening is None else self.whitening.columns
            return as_numbers(columns, "x")
        chosen = self.regressors * used
        if self.whitening is None or (is_concrete(used) and used.sum() < 2):
            return chosen
        rounding = as_numbers(self.whitening.rounding, "x")
        return whiten(chosen, self._offset(chosen), rounding, self._regressor_names()).columns

    @property
    def precision(self) -> Precision:
        """The responses' weights with a mean of 1, or ``None`` if they are all alike."""
        return relative(self.given_weights)

    @property
    def variances(self) -> Float[AnyArray, " n"]:
        """The responses' variances up to a factor: the reciprocals of their weights."""
        return variances_of(or_ones(self.precision, len(self.centred)))

    # Errors. Only `Forecasts` tells them from their innovations.

    @property
    def trend(self) -> "Design":
        """The design without any model of its errors."""
        return self

    def innovations(self, values: Float[AnyArray, "n c"]) -> Float[AnyArray, "n c"]:
        """The part of each row that the model does not carry over from earlier rows."""
        return values

    def error_weights(self, at: AnyArray, weights: AnyArray) -> Float[AnyArray, "*k n"]:
        """Each innovation's part in the error of the predictions that have these ``weights``."""
        return weights

    def bias_weights(self, rows: Float[AnyArray, "*k n"]) -> Float[AnyArray, "*k n"] | None:
        """Weights on the residuals whose sum is about as large as the bias of these ``rows``."""
        return None

    def new_variances(self, at: AnyArray, residuals: AnyArray) -> AnyArray:
        """The variance of a new response at each parsed query, in units of an innovation's."""
        return np.ones(1)

    def persistence(self, residuals: Float[AnyArray, "n c"]) -> AnyArray:
        """The autocorrelation that is left in innovations which the model takes for independent."""
        return np.float32(0)

    def with_coefficient_error(self, df: AnyArray) -> AnyArray:
        """Degrees of freedom of an estimate's variance, once the errors' own model is in doubt."""
        return df

    @property
    def is_least_squares(self) -> bool:
        """Whether the fit is a projection, whose residuals need no n × n matrix."""
        return self.model.has_weights_of(Global)

    def span(self) -> Float[AnyArray, "n p"]:
        """For least squares, its `weighted_basis`, which starts with the constant."""
        return weighted_basis(basis(self.columns()), or_ones(self.precision, len(self.centred)))

    def residuals(self, vectors: Float[AnyArray, "n size"]) -> tuple[AnyArray, AnyArray]:
        """The residuals, and the ratio of each one's variance to its response's (1 - leverage)."""
        precision = or_ones(self.precision, len(self.centred))
        if self.is_least_squares:
            span, roots = self.span(), root_of(precision)[:, None]
            scaled = residualise(span, roots * self.innovations(as_numbers(vectors, "vectors")))
            # A response that has no weight gets no residual.
            return scaled / (roots + (roots == 0)), (precision > 0) - (span**2).sum(axis=1)
        errors, shares, vectors = [], [], as_numbers(vectors, "vectors")
        for block, rows in self.residual_maker():
            with jax.default_matmul_precision("highest"):
                errors.append(rows @ vectors)
            shares.append((rows**2 * self.variances).sum(axis=1) * precision[block])
        return namespace(errors).concatenate(errors), namespace(shares).concatenate(shares)

    def residual_df(self) -> Float[AnyArray, ""]:
        """The residual degrees of freedom: n less the trace of the hat matrix."""
        precision = or_ones(self.precision, len(self.centred))
        if self.is_least_squares:
            return (precision > 0).sum() - rank(self.span())
        traces = (rows.trace(int(block[0])) for block, rows in self.residual_maker())
        return sum(traces) - (precision == 0).sum()

    def residual_maker(self) -> Iterator[tuple[np.ndarray, AnyArray]]:
        """The matrix that turns responses into residuals, a block of rows at a time."""
        for block in self.blocks("residuals"):
            yield (
                block,
                np.eye(len(block), len(self.centred), block[0]) - self.fitted_weights(block),
            )

    def _is_too_rounded(self, at: np.ndarray) -> bool:
        """Whether rounding these queries to float32 has cost digits that their weights need."""
        if self.whitening is None or self.expansion is not None:
            return bool(is_coarse(at, self.x, at - self.x[0]).any())
        whitened = self.whitening.queries(at, self.origin)
        return bool(jax.device_get(self.whitening).is_coarse(at, whitened).any())

    def _offset(self, regressors: AnyArray) -> AnyArray:
        """What was subtracted from the regressors."""
        if self.expansion is None:
            return as_numbers(self.origin, "x").reshape(-1)
        return np.zeros(regressors.shape[-1])

    def _regressor_names(self) -> tuple[str, ...]:
        if self.expansion is None:
            return self.schema.names
        return tuple(label for label, columns in self.expansion.terms.items() for _ in columns)
