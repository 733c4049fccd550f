"""The weights behind an interval, at queries that may leave predictors to be averaged over."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from cwb.arrays import AnyArray, as_host, as_numbers, is_concrete, namespace
from cwb.backends import equal_batches
from cwb.blocks import in_turn
from cwb.faults import report
from cwb.grid import Grid
from cwb.inference.distances import embedding_to_restore
from cwb.inference.sizes import affine_directions
from cwb.inference.user_statistics import Measure, Statistic, as_table
from cwb.models.design import Design
from cwb.predictors.queries import named_queries
from cwb.regression import Fit, predict
from cwb.result import Result
from cwb.solvers.batches import barycenters

# A resample's error is put through the statistic at so many of the responses' own predictions.
_STRATA = 4


class Side(NamedTuple):
    """What an interval needs of the predictions at k queries.

    Attributes:
        rows: Their weights on the responses.
        error_rows: Those of `Design.error_weights`.
        offsets: From each prediction to those that stand for its average, in the embedding.
        curvature: The mean of the statistic over the responses, less its value at their mean.
    """

    rows: Float[AnyArray, "k n"]
    error_rows: Float[AnyArray, "k n"]
    offsets: Float[AnyArray, "k strata size"]
    curvature: Float[AnyArray, "k entries"]

    @classmethod
    def at(cls, design: Design, at: AnyArray) -> "Side":
        """For parsed queries that give every predictor."""
        rows = design.weights(at)
        both = [each.reshape(-1, rows.shape[-1]) for each in (rows, design.error_weights(at, rows))]
        return cls(both[0], both[1], np.zeros((len(both[0]), 1, 1)), np.zeros((len(both[0]), 1)))

    @classmethod
    @jax.default_matmul_precision("highest")
    def averaged(
        cls,
        design: Design,
        at: AnyArray,
        is_given: Bool[np.ndarray, " p"],
        vectors: Float[AnyArray, "n size"],
        order: AnyArray,
        statistic: Callable[[AnyArray], Float[AnyArray, "k entries"]],
    ) -> "Side":
        """With each response's own value in the other columns. The strata are even in ``order``."""
        n, xp = len(vectors), namespace(design, at, vectors, order)
        own = design.x.reshape(n, -1) * ~is_given
        places, counts = np.arange(n), np.ones(n, int)
        if is_concrete(own):
            own, places, counts = np.unique(own, axis=0, return_inverse=True, return_counts=True)
        strata = xp.asarray(places.ravel())[
            order[(n * (np.arange(_STRATA) + 0.5) / _STRATA).astype(int)]
        ]
        batches, size = equal_batches(len(own), n + 4 * vectors.shape[1])
        # The last batch is filled up with responses that count for nothing.
        chosen = np.arange(batches * size).reshape(batches, size)
        shares = np.pad(counts / n, (0, chosen.size - len(own))).reshape(chosen.shape)

        def one_query(query: AnyArray) -> "Side":
            def side_of(chosen: AnyArray) -> "Side":
                queries = xp.where(is_given, query, xp.asarray(own)[chosen % len(own)])
                return cls.at(design, queries.reshape(-1, *design.origin.shape))

            def sums(batch: tuple[AnyArray, AnyArray]) -> list[AnyArray]:
                side = side_of(batch[0])
                parts = side.rows, side.error_rows, statistic(xp.nan_to_num(side.rows) @ vectors)
                return [batch[1] @ part for part in parts]

            rows, error_rows, mean = (part.sum(axis=0) for part in in_turn(sums, (chosen, shares)))
            centre = xp.nan_to_num(rows) @ vectors
            offsets = xp.nan_to_num(side_of(strata).rows) @ vectors - centre
            return cls(rows, error_rows, offsets, mean - statistic(centre[None])[0])

        return in_turn(one_query, xp.asarray(at).reshape(-1, len(is_given)), "queries")


def side_at(
    fit: Fit, at: AnyArray, is_given: Bool[np.ndarray, " p"], measure: Measure
) -> tuple[Side, Result]:
    """The `Side` of parsed queries, and a batch of their predictions."""
    if is_given.all():
        result = as_host(predict(fit, at, grid=measure.grid))
        batch = result if result.status.ndim else jax.tree.map(lambda leaf: leaf[None], result)
        return Side.at(fit.design, at), batch
    vectors, shifts = (
        as_numbers(measure.embedding.vectors, "y"),
        affine_directions(measure.embedding)[0],
    )
    order = namespace(vectors, shifts).argsort((vectors * shifts[0]).sum(axis=1))
    side = Side.averaged(fit.design, at, is_given, vectors, order, measure.table)
    result = barycenters(fit.y, side.rows, fit.solver, fit.embedding, measure.grid)
    return side, as_host(report(result))


def averaged(
    fit: Fit, at: Any, statistic: Statistic, grid: Grid | None
) -> tuple[Result, np.ndarray]:
    """The mean predictions at queries that leave predictors out, and the statistic's average."""
    (parsed,), is_given = parse_sides(fit.design, [at], average=True)
    measure = Measure(statistic, embedding_to_restore(fit), grid)
    side, prediction = side_at(fit, parsed, is_given, measure)
    return prediction, as_table(measure.of_items(prediction.value)) + side.curvature


def parse_sides(
    design: Design, sides: Sequence[Any], average: bool
) -> tuple[list[AnyArray], Bool[np.ndarray, " p"]]:
    """The queries, and the columns that they give. Any others get the first response's values."""
    schema, parsed, masks = design.schema, [], []
    for given in sides:
        is_given = np.ones(len(schema.columns), bool)
        if average and (named := named_queries(given, len(schema.predictors))) is not None:
            columns = [j for name, _ in named for j in schema.resolve(name, "`at`").columns]
            is_given = np.isin(np.arange(len(is_given)), columns)
            first = design.x.reshape(-1, len(is_given))[0]
            given = dict(named) | {schema.names[j]: first[j] for j in np.flatnonzero(~is_given)}
        parsed.append(design.parse(given))
        masks.append(is_given)
    if (differs := masks[0] != masks[-1]).any():
        raise ValueError(
            f"only one of at and baseline gives {schema.owner(int(differs.argmax())).name!r}. Give "
            "it in both, or in neither to average over it"
        )
    return parsed, masks[0]
