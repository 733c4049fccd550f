"""Results as pandas tables and xarray data sets."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from cwb.arrays import AnyArray, is_concrete, namespace
from cwb.phrases import distinct, shown_names
from cwb.predictors.array import Predictors
from cwb.predictors.queries import named_queries
from cwb.result import Result, Status
from cwb.spaces.base import Distributions


def to_pandas(result: Result, at: Any = None) -> pd.DataFrame:
    """A row per item: the queries, the value or its moments, and the diagnostics.

    Distributions give ``mean_COL``, ``sd_COL`` and ``corr_COL_COL``; a number gives ``value``.

    >>> import cwb
    >>> y = cwb.Quantiles([[0, 2], [4, 8]], names="hours")
    >>> to_pandas(cwb.barycenter(y, [0.5, 0.5]), at=1.5).iloc[0, :4].to_dict()
    {'x': 1.5, 'mean_hours': 3.5, 'sd_hours': 1.5, 'converged': True}
    """
    shape = _batch_shape(result)
    value = result.value
    if isinstance(value, Distributions):
        names = moment_names(response_names(value))
        rows = moment_rows(*value.host_moments()).reshape(-1, len(names))
        columns = dict(zip(names, rows.T, strict=True))
    elif not isinstance(value, tuple) and np.shape(value) == shape:
        columns = {"value": np.ravel(value)}
    else:
        raise ValueError("a transport map has no table with one row per item; use to_xarray")
    columns |= {name: field.ravel() for name, field in _diagnostics(result).items()}
    index = pd.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
    return pd.DataFrame(_labels(at, shape, columns) | columns, index=index)


def to_xarray(result: Result, at: Any = None) -> Any:
    """A data set of the value, with named coordinates, its moments and the diagnostics.

    The batch dimension is ``item``. Densities give ``mass`` and ``density`` over one dimension per
    column, quantiles give ``quantiles`` over ``level``, and samples give ``points`` over ``point``
    and ``column``, with their ``mass``.
    """
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs xarray: pip install 'cwb[xarray]'") from None
    shape = _batch_shape(result)
    batch = ("item",) if len(shape) == 1 else tuple(f"item_{k}" for k in range(len(shape)))
    variables = {name: (batch, field) for name, field in _diagnostics(result).items()}
    coordinates: dict[str, Any] = {}
    value = result.value
    if isinstance(value, Distributions):
        names = response_names(value)
        means, covariances = value.host_moments()
        coordinates |= {"column": names, "other_column": names}
        variables["means"] = (*batch, "column"), means
        variables["covariances"] = (*batch, "column", "other_column"), covariances
        axes, arrays = value.labelled_arrays(distinct(names, [*variables, *coordinates, *batch]))
        coordinates |= axes
        variables |= {name: ((*batch, *inner), array) for name, (inner, array) in arrays.items()}
    else:
        parts = ("matrix", "offset") if isinstance(value, tuple) else ("value",)
        for name, array in zip(parts, jax.tree.leaves(value), strict=True):
            inner = (f"axis_{k}" for k in range(array.ndim - len(shape)))
            variables[name] = (*batch, *inner), np.asarray(array)
    dimensions = [name for axes, _ in variables.values() for name in axes]
    labels = _labels(at, shape, [*variables, *coordinates, *dimensions])
    coordinates |= {name: (batch, np.reshape(column, shape)) for name, column in labels.items()}
    return xarray.Dataset(variables, coordinates)


def response_names(y: Distributions) -> list[str]:
    """The variables' names, or ``y``, or ``y1``, ``y2`` and so on."""
    return list(shown_names(y.names, y.dimension, "y"))


def query_columns(at: Any, count: int) -> dict[str, Any]:
    """``count`` queries by column, under their own names, or else as ``x``."""
    # A pandas series is a column if it has ``count`` values, and else a single query.
    is_row = isinstance(at, pd.Series) and len(at) != count
    columns: dict[str, Any]
    if isinstance(at, Predictors) and at.schema is not None:
        columns = at.schema.table(at)
    elif named := named_queries(at, 2 if is_row else 1):
        is_table = any(np.ndim(values) for _, values in named)
        columns = {
            name: [values] * count if is_table and not np.ndim(values) else _listed(values)
            for name, values in named
        }
    else:
        rows = np.atleast_1d(np.asarray(at))
        rows = np.atleast_1d(np.asarray(at, object)) if rows.dtype.kind == "U" else rows
        rows = rows.reshape(1, -1) if count == 1 and rows.ndim == 1 else rows
        rows = rows.reshape(-1, rows.shape[-1] if rows.size != count and rows.ndim > 1 else 1)
        rows = rows.astype(float) if rows.dtype.kind in "iu" else rows
        columns = dict(zip(shown_names(None, rows.shape[1]), map(_listed, rows.T), strict=True))
    for column in columns.values():
        if len(column) != count:
            raise ValueError(f"at holds {len(column)} queries, but there are {count} items")
    return columns


def moment_names(names: Sequence[str]) -> list[str]:
    """The names of the columns that `moment_rows` gives."""
    pairs = [f"corr_{first}_{second}" for first, second in itertools.combinations(names, 2)]
    return distinct([*(f"{kind}_{name}" for kind in ("mean", "sd") for name in names), *pairs])


def moment_rows(means: AnyArray, covariances: AnyArray) -> AnyArray:
    """Means, standard deviations and correlations along the last axis; traced values will do."""
    xp = namespace(means, covariances)
    deviations = xp.sqrt(xp.diagonal(covariances, axis1=-2, axis2=-1))
    first, second = np.triu_indices(means.shape[-1], 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        scales = deviations[..., first] * deviations[..., second]
        return xp.concatenate(
            [means, deviations, covariances[..., first, second] / scales], axis=-1
        )


def _listed(values: Any) -> list[Any]:
    """The values as a list, made by pandas, since NumPy turns nanosecond dates into integers."""
    return pd.Index(np.atleast_1d(values)).tolist()


def _batch_shape(result: Result) -> tuple[int, ...]:
    if not is_concrete(result):
        raise TypeError("a result is exported outside jit, vmap and grad; return it first")
    return result.status.shape


def _diagnostics(result: Result) -> dict[str, np.ndarray]:
    status = np.asarray(result.status)
    fields = ("iterations", "error", "folded", "edge", "mismatch", "fallback")
    return {
        "converged": np.asarray(status == Status.CONVERGED),
        "status": np.asarray(np.array([code.name.lower() for code in Status])[status]),
        **{name: np.asarray(getattr(result, name)) for name in fields},
    }


def _labels(at: Any, shape: tuple[int, ...], taken: Iterable[str]) -> dict[str, Any]:
    if at is None:
        return {}
    columns = query_columns(at, int(np.prod(shape)))
    return dict(zip(distinct(columns, taken), columns.values(), strict=True))
