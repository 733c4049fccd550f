"""The base class of regression models."""

import abc
import dataclasses
import inspect
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace, to_device
from cwb.models.precision import Precision, keyword, or_ones, relative
from cwb.modules import Fields, from_saved_fields, saved_fields
from cwb.spaces.embedding import Embedding

# How far the sum of a row of weights may differ from 1 by rounding.
_ROUNDING = 1e-3


class Model(eqx.Module):
    """A rule that turns predictors into signed weights. Subclass it to bring your own.

    Declare the fields and define `weights`. That is enough for fits, R², the test of no effect,
    intervals, backtests and plots. It is an ``equinox.Module``: fields are traced under ``jit``,
    ``vmap`` and ``grad``, unless declared with ``equinox.field(static=True)``.

    >>> import cwb, jax
    >>> class Nearby(cwb.Model):
    ...     width: float
    ...
    ...     def weights(self, x, at):
    ...         return jax.nn.softmax(-((at[:, None] - x) ** 2).sum(axis=2) / self.width**2)
    >>> fit = cwb.fit([0, 1], cwb.Quantiles([[0, 1], [2, 5]]), Nearby(0.5))
    >>> cwb.predict(fit, 0.5).value.values.tolist()
    [1.0, 3.0]
    """

    # The class's name in a saved fit. A subclass must set its own name to be saved.
    saved_as: ClassVar[str]

    @abc.abstractmethod
    def weights(self, x: Float[Array, "n p"], at: Float[Array, "k p"]) -> Float[Array, "k n"]:
        """From ``(n, p)`` predictors and ``(k, p)`` queries to ``(k, n)`` rows that sum to 1.

        Both are in the predictors' own units, with the predictors' mean subtracted, so only
        differences have a meaning. A row of NaN says that there is no prediction at that query.

        To serve ``fit(weights=)``, also take ``precision=None``: ``(n,)`` weights with a mean of 1.
        """

    def has_weights_of(self, kind: type["Model"]) -> bool:
        """Whether the model inherits ``kind``'s `weights`, so that ``kind``'s short cuts apply."""
        return type(self).weights is kind.weights

    @property
    def runs_on_host(self) -> bool:
        """Whether `weights` takes NumPy float64 where it can, and its rows need no check."""
        return False

    @property
    def why_nan(self) -> str:
        """What a message says of a query whose weights are NaN."""
        return "the model gives NaN there"

    def takes_precision(self) -> bool:
        """Whether `weights` takes a precision weight for each response."""
        return "precision" in inspect.signature(self.weights).parameters

    def for_predictors(self, names: tuple[str, ...] | None, count: int) -> Self:
        """The model adapted to ``count`` columns of predictors, or an error if it cannot be."""
        return self

    def own_design(
        self, schema: Any, centred: AnyArray, origin: AnyArray, weights: Precision
    ) -> Any:
        """A subclass of `Design` for these predictors, if `weights` alone will not do."""
        return None

    def tuned(
        self, x: AnyArray, embed: Callable[[], Embedding], precision: Precision = None
    ) -> tuple[Self, Any]:
        """The model with its choices from the responses filled in, and a record of the search.

        The record is ``None`` only if nothing was chosen. A tuned model needs a stricter test. If
        this also takes ``units=None``, it is given the numbers of any units to keep together.
        """
        return self, None

    def checked_weights(
        self, x: AnyArray, at: AnyArray, precision: Precision = None
    ) -> Float[AnyArray, "*k n"]:
        """`weights` for centred input in any of `predict`'s shapes, with NaN rows where faulty."""
        x = as_numbers(x, "x")
        single = at.ndim < x.ndim
        x = x.reshape(len(x), -1)
        at = at.reshape(-1, x.shape[1])
        if self.runs_on_host:
            rows = self.weights(x, at, **keyword(precision))
        else:
            with jax.default_matmul_precision("highest"):
                x, at, options = jax.tree.map(to_device, (x, at, keyword(precision)))
                rows = self._normalised(self.weights(x, at, **options), len(at), len(x))
        return rows[0] if single else rows

    def weights_among(
        self,
        x: Float[AnyArray, "n p"],
        at: Float[AnyArray, "k p"],
        members: Bool[AnyArray, "k n"],
        counts: np.ndarray,
        precision: Precision = None,
    ) -> Float[AnyArray, "k n"]:
        """The weights when each query may draw on its ``members`` alone.

        ``counts`` holds the number of members of each query, since a shape cannot be traced. A row
        whose members number otherwise is NaN.
        """
        rows = []
        for k, count in enumerate(counts):
            xp = namespace(x, at, members, precision)
            order = xp.argsort(~members[k], stable=True)
            chosen = order[:count]
            shares = None if precision is None else relative(xp.asarray(precision)[chosen])
            row = self.checked_weights(xp.asarray(x)[chosen], at[k], shares) if count else x[:0, 0]
            xp = namespace(row, order)
            row = xp.pad(row, (0, len(x) - count))[xp.argsort(order)]
            rows.append(xp.where((members[k].sum() == count) & (count > 0), row, np.nan))
        return namespace(rows).stack(rows)

    def nested_residual_matrices(
        self,
        x: Float[AnyArray, "n p"],
        tested: Bool[np.ndarray, " p"],
        searched: bool,
        precision: Precision = None,
    ) -> Float[AnyArray, "models n n"]:
        """Residual-maker matrices: without the ``tested`` predictors, and then with them.

        If the model was ``searched`` for, the latter cover whatever the search could have chosen.
        """
        name = type(self).__name__
        if searched:
            raise UntestableError(
                f"{name} tuned itself on these responses, which would make a p-value too small. "
                "Fix its settings, or define nested_residual_matrices"
            )
        if not tested.all():
            raise UntestableError(
                f"{name} has no valid test of some predictors given the rest. That needs a fit "
                "to the rest that leaves none of their effect in its residuals, which weights "
                "alone do not give. Test all predictors together, or define "
                "nested_residual_matrices"
            )
        fitted = or_ones(precision, len(x)) / len(x), self.checked_weights(x, x, precision)
        return namespace(fitted).stack([np.eye(len(x)) - rows for rows in fitted])

    # Summaries and files

    def describe(self, names: tuple[str, ...] | None) -> tuple[str, dict[str, str]]:
        """Its name for a summary, and its settings."""
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        numeric = {k: f"{v:.4g}" for k, v in settings.items() if isinstance(v, numbers.Real)}
        return type(self).__name__, numeric

    def scores_of_predictors(self) -> tuple[str, AnyArray] | None:
        """A heading and a number for each column of x, by which a summary lists the predictors."""
        return None

    def remarks(self, search: Any, names: tuple[str, ...] | None) -> list[str]:
        """What a summary, and a warning from `fit`, should say of the record that `tuned` gave."""
        return []

    def to_fields(self) -> Fields:
        """The settings from which `from_fields` makes the model again."""
        return saved_fields(self, "model_")

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        """The model that a saved fit holds."""
        return from_saved_fields(cls, fields, "model_")

    def _normalised(self, rows: Any, queries: int, count: int) -> AnyArray:
        source = f"{type(self).__name__}.weights"
        rows = as_numbers(rows, f"what {source} returns")
        if rows.shape != (queries, count):
            raise ValueError(
                f"{source} must return a row for each of {queries} queries and a column for each "
                f"of {count} observations, but its result has shape {rows.shape}"
            )
        with np.errstate(all="ignore"):
            totals = rows.sum(axis=1, keepdims=True)
            balanced = abs(totals - 1) <= _ROUNDING
            if is_concrete(rows) and (wrong := np.isfinite(totals) & ~balanced).any():
                raise ValueError(
                    f"each row of {source} must sum to 1, but one sums to {totals[wrong][0]:.6g}"
                )
            return rows / namespace(rows).where(balanced, totals, np.nan)


class UntestableError(ValueError):
    """The model does not allow a valid test of this kind."""


def check_model(
    model: Any, names: tuple[str, ...] | None, count: int, precision: Precision = None
) -> Model:
    """Refuse a model that does not suit the data; else adapt it to ``count`` columns."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a cwb.Model, such as cwb.Global() or cwb.Local(), got {model!r}"
        )
    if precision is not None and not model.takes_precision():
        raise ValueError(
            "weights= needs a model whose weights method takes precision=, and that of "
            f"{type(model).__name__} does not"
        )
    return model.for_predictors(names, count)
