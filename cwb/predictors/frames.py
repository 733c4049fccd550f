"""Predictors given by name, whose columns may hold labels and dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace, refuse
from cwb.phrases import counted, listed
from cwb.predictors.names import column_names


def numeric_predictors(x: Any) -> tuple[Any, tuple[str, ...] | None]:
    """``x`` as numbers, with its columns' names.

    In a dict or a data frame, a date becomes a decimal year, and a column of text an indicator for
    each label, named ``column=label``. Numbers stay numbers, even as pandas categories.

    >>> x, names = numeric_predictors({"age": [30, 40], "sex": ["m", "f"]})
    >>> x.tolist(), names
    ([[30.0, 0.0, 1.0], [40.0, 1.0, 0.0]], ('age', 'sex=f', 'sex=m'))
    """
    names = column_names(x)
    if isinstance(x, Mapping):
        given = list(x.items())
    elif names is None or isinstance(x, np.ndarray) or _is_numeric(x):
        return x, names
    else:
        given = [(name, x[name] if hasattr(type(x), "columns") else x) for name in names]
    columns = [column for name, values in given for column in _columns(str(name), values)]
    if len({values.shape for _, values in columns}) != 1 or columns[0][1].ndim != 1:
        raise ValueError(f"the columns of x must be vectors of one length: {listed(dict(given))}")
    names, arrays = zip(*columns, strict=True)
    return arrays[0] if len(arrays) == 1 else namespace(arrays).stack(arrays, axis=1), names


def carried_sizes(x: Any) -> np.ndarray | None:
    """The groups' sizes that `from_table`'s predictors carry, alone or as columns of a dict."""
    for column in x.values() if isinstance(x, Mapping) else [x]:
        # A data frame would answer with a column of that name.
        if isinstance(column, np.ndarray) and (sizes := getattr(column, "sizes", None)) is not None:
            return sizes
    return None


def _is_numeric(values: Any) -> bool:
    try:
        as_numbers(values, "x")
    except ValueError:
        return False
    return True


def _columns(name: str, values: Any) -> list[tuple[str, AnyArray]]:
    if not is_concrete(values) or _is_numeric(values):
        return [(name, as_numbers(values, "x"))]
    import pandas as pd

    from cwb.predictors.dates import decimal_years

    column = pd.Series(values if hasattr(values, "iloc") else list(values))
    refuse(column.isna().to_numpy(), f"of x has no {name!r}", "row")
    kind = pd.api.types.infer_dtype(column)
    if kind in ("datetime64", "datetime", "date", "period"):
        dates = column.dt.to_timestamp() if kind == "period" else pd.to_datetime(column)
        return [(name, decimal_years(dates.dt.tz_localize(None).to_numpy("M8[us]")))]
    if kind not in ("string", "categorical"):
        raise ValueError(f"the predictor {name!r} must hold numbers, dates or labels, not a mix")
    labels = column.astype("category").cat.remove_unused_categories().cat
    if (count := len(labels.categories)) == 1 or count == len(column) > 2:
        raise ValueError(
            f"the predictor {name!r} has {counted(count, 'label')} in {len(column):,} rows "
            f"({listed(labels.categories, 3)}), which predicts nothing. If they are numbers or "
            "dates, convert them from text first"
        )
    codes = labels.codes.to_numpy()
    return [(f"{name}={label}", 1.0 * (codes == k)) for k, label in enumerate(labels.categories)]
