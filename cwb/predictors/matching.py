"""Queries matched to the predictors by name, with their labels and dates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cwb.arrays import AnyArray, as_numbers, is_concrete, namespace
from cwb.data.notes import DataWarning
from cwb.phrases import listed
from cwb.predictors.columns import matches, suggestion
from cwb.predictors.names import column_names, shown_names, terms
from cwb.warnings import warn_caller

Columns = list[tuple[str, Any]]


def match_queries(
    at: Any, names: Sequence[str] | None, shape: tuple[int, ...], x: Any = None
) -> Any:
    """``at`` as numbers in the order of predictors whose rows have this ``shape``.

    The predictors ``x``, if known, say what a date can mean.

    >>> match_queries({"Sex": "m", "age": [30, 40]}, ["age", "sex=f", "sex=m"], (3,)).tolist()
    [[30.0, 0.0, 1.0], [40.0, 0.0, 1.0]]
    """
    shown = shown_names(names, shape[0] if shape else 1)
    columns = named_columns(at, len(terms(shown, len(shown))))
    if columns is None:
        return _by_position(at, shown, shape, x)
    # JAX sorts a dict's keys, so their order means nothing once it has been traced.
    is_ordered = not isinstance(at, Mapping) or len(at) == 1 or (bool(names) and is_concrete(at))
    rows = _by_name(columns, shown, x, is_named=bool(names), is_ordered=is_ordered)
    return rows if shape else rows[..., 0]


def named_columns(at: Any, width: int) -> Columns | None:
    """The names and values in a dict, a frame, one row or a list of rows; else ``None``.

    With one predictor, which ``width`` counts, a series is a column and not a row.
    """
    if getattr(getattr(at, "dtype", None), "names", None):
        return [(name, at[name]) for name in at.dtype.names]
    at = _as_mapping(at) if hasattr(at, "_asdict") else at
    at = list(map(_as_mapping, at)) if isinstance(at, list | tuple) else at
    if isinstance(at, list | tuple) and at and all(isinstance(row, Mapping) for row in at):
        if any(row.keys() != at[0].keys() for row in at):
            raise ValueError("the queries in `at` do not all have the same names")
        at = {name: [row[name] for row in at] for name in at[0]}
    if isinstance(at, Mapping):
        return [(str(name), values) for name, values in at.items()]
    is_series = hasattr(at, "iloc") and at.ndim == 1
    if is_series and width > 1:
        return list(at.items()) if all(isinstance(name, str) for name in at.index) else None
    names = column_names(at)
    if names is None:
        return None
    if hasattr(type(at), "columns"):
        if len(set(names)) < len(names):
            raise ValueError(f"`at` has a name twice, among {listed(names)}")
        return [(name, at[name]) for name in names]
    values = np.asarray(at)
    return list(
        zip(names, [values] if len(names) == 1 and values.ndim < 2 else values.T, strict=True)
    )


def _as_mapping(row: Any) -> Any:
    """A named tuple, or a row of a frame, as a dict."""
    if hasattr(row, "_asdict"):
        return {name: value for name, value in row._asdict().items() if name != "Index"}
    is_row = hasattr(row, "iloc") and row.ndim == 1 and all(isinstance(n, str) for n in row.index)
    return dict(row) if is_row else row


def _by_position(at: Any, names: Sequence[str], shape: tuple[int, ...], x: Any) -> Any:
    try:
        return as_numbers(at, "at")
    except ValueError:
        if at is None or np.asarray(at, object).ndim > 2 or _is_complex(at):
            raise
    from cwb.predictors.queries import parse_queries

    several = len(terms(names, len(names))) > 1
    is_flat = np.asarray(at, object).ndim == 1
    if several and is_flat and not any(np.iterable(q) and _has_fields(q) for q in at):
        return parse_queries([list(at)], names, x).reshape(shape)
    rows = parse_queries(at, names, x).reshape(-1, *shape)
    return rows if np.asarray(at, object).ndim else rows[0]


def _is_complex(at: Any) -> bool:
    return any(isinstance(value, complex) for value in np.asarray(at, object).flat)


def _has_fields(query: Any) -> bool:
    return not isinstance(query, str) or "," in query


def _by_name(
    columns: Columns, names: Sequence[str], x: Any, is_named: bool, is_ordered: bool
) -> AnyArray:
    predictors = terms(names, len(names))
    places = [_places(name, names, predictors) for name, _ in columns]
    given = [name for name, _ in columns]
    if not any(places) and is_ordered:
        places = [[j] for j in range(len(names))]
        if len(columns) != len(places):
            places = list(predictors.values())
        if len(columns) != len(places):
            raise ValueError(
                f"`at` has {listed(given) or 'no columns'}, but the predictors are "
                f"{listed(predictors)}"
            )
        if is_named:
            warn_caller(
                f"`at` has {listed(given)}, but the predictors are {listed(predictors)}. No name "
                "matches, so they are taken by position.",
                DataWarning,
            )
    for name, place in zip(given, places, strict=True):
        if not place:
            hint = suggestion(name, predictors, "predictors")
            raise ValueError(f"`at` has {name!r}, which is not a predictor. {hint}")
    order = np.array([j for place in places for j in place], int)
    for name, own in predictors.items():
        counts = np.bincount(order, minlength=len(names))[own]
        if (counts != 1).any():
            fault = "gives the predictor {!r} twice" if counts.max() > 1 else "has no {!r}"
            raise ValueError(f"`at` {fault.format(name)}. The predictors are {listed(predictors)}.")
    blocks = [
        _numbers(
            values,
            [names[j] for j in place],
            None if x is None else np.reshape(x, (len(x), -1))[:, place],
        )
        for (_, values), place in zip(columns, places, strict=True)
    ]
    try:
        batch = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    except ValueError:
        raise ValueError(f"the columns of `at` differ in length: {listed(given)}") from None
    xp = namespace(blocks)
    rows = xp.concatenate([xp.broadcast_to(b, (*batch, b.shape[-1])) for b in blocks], axis=-1)
    return rows[..., np.argsort(order)]


def _places(name: str, names: Sequence[str], predictors: dict[str, list[int]]) -> list[int]:
    """The columns that a name stands for: a predictor's, an indicator, or a date's period."""
    known = list((predictors | {own: [j] for j, own in enumerate(names)}).items())
    found = matches(name, [own for own, _ in known])
    if not found:
        from cwb.predictors.dates import SUFFIX_OF_PERIOD

        for suffix in SUFFIX_OF_PERIOD.values():
            found += matches(name + suffix, [own for own, _ in known])
    if len(found) > 1:
        raise ValueError(f"{name!r} in `at` could be {' or '.join(known[j][0] for j in found)}")
    return known[found[0]][1] if found else []


def _numbers(values: Any, names: Sequence[str], x: Any) -> AnyArray:
    """One predictor's values, with a last axis for its columns."""
    if len(names) == 1:
        try:
            return as_numbers(values, "at")[..., None]
        except ValueError:
            pass
    if not is_concrete(values):
        raise TypeError(f"a label cannot be traced; give the indicators {listed(names)}")
    from cwb.predictors.queries import parse_queries

    fields = np.asarray(values)
    rows = parse_queries([[field] for field in fields.flat], names, x)
    return rows.reshape(*fields.shape, len(names))
