"""Predictor values as people write them, to rows of numbers and back."""

import csv
import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from cwb.arrays import as_list
from cwb.phrases import counted, listed
from cwb.predictors.columns import matches, suggestion, tidy
from cwb.predictors.dates import (
    SUFFIX_OF_PERIOD,
    decimal_years,
    month_numbers,
    parse_dates,
    period_values,
)
from cwb.predictors.matching import match_queries, named_columns
from cwb.predictors.numerals import number


def parse_queries(at: Any, names: Sequence[str] | None, x: Any = None) -> np.ndarray:
    """Turn queries into predictor rows.

    A query has one field for each column of the table: a number, a date, or the label of a
    categorical predictor, whose indicator columns are named ``column=label``.

    Args:
        at: Queries, each a string with commas between its fields, or a sequence of fields.
            A dict or a data frame is matched by name.
        names: The names of the predictors' columns. None takes every field as a number or date.
        x: The predictors, if they are known. Their values say what a date can mean.

    Returns:
        Shape ``(k,)`` for one name, else ``(k, p)``.

    Example:
        >>> parse_queries(["45,male"], ["age", "sex=female", "sex=male"]).tolist()
        [[45.0, 0.0, 1.0]]
    """
    if names is not None and named_columns(at, len(_predictors(names))) is not None:
        rows = match_queries(at, names, (len(names),), x).reshape(-1, len(names))
        return rows[:, 0] if len(names) == 1 else rows
    queries = at.to_numpy().tolist() if hasattr(at, "columns") else as_list(_on_host(at))
    if not queries:
        raise ValueError("at= (--at) needs at least one value.")
    if names is None:
        names = [f"predictor {position + 1}" for position in range(len(_fields(queries[0])))]
    predictors = _predictors(names)
    is_flat = not any(np.iterable(query) and len(_fields(query)) > 1 for query in queries)
    if len(predictors) > 1 and is_flat and not all(isinstance(query, str) for query in queries):
        queries = [queries]
    known = np.empty((0, len(names))) if x is None else np.reshape(x, (-1, len(names)))
    rows = np.array([_row(query, predictors, known) for query in queries])
    return rows[:, 0] if len(names) == 1 else rows


def describe_queries(rows: Any, names: Sequence[str]) -> dict[str, list[Any]]:
    """For each column of the table, its value in every row: a number or a label's text.

    Example:
        >>> describe_queries([[45, 0, 1]], ["age", "sex=female", "sex=male"])
        {'age': [45.0], 'sex': ['male']}
    """
    remaining = np.asarray(rows, dtype=np.float64).reshape(-1, len(names))
    described: dict[str, list[Any]] = {}
    for column, labels in _predictors(names):
        block, remaining = np.hsplit(remaining, [max(1, len(labels))])
        described[column] = [_label(row, labels) if labels else float(row[0]) for row in block]
    return described


def _label(indicators: np.ndarray, labels: Sequence[str]) -> str:
    if indicators.max() == 1 == np.count_nonzero(indicators):
        return labels[int(indicators.argmax())]
    return " + ".join(
        f"{share:g} × {label}" for share, label in zip(indicators, labels, strict=True)
    )


def _on_host(at: Any) -> Any:
    return np.atleast_1d(np.asarray(at)) if hasattr(at, "shape") else at


def _predictors(names: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Each column of the table with its labels; a number has none, even with = in its name."""
    indicators = Counter(name.partition("=")[0] for name in names if "=" in name)
    predictors: list[tuple[str, list[str]]] = []
    for name in names:
        column, is_split, label = name.partition("=")
        if not is_split or indicators[column] < 2:
            predictors.append((name, []))
        elif predictors and predictors[-1][0] == column and predictors[-1][1]:
            predictors[-1][1].append(label)
        else:
            predictors.append((column, [label]))
    return predictors


def _fields(query: Any) -> list[Any]:
    if isinstance(query, str):
        return next(csv.reader([" ".join(query.splitlines())], skipinitialspace=True), [""])
    return as_list(query)


def _row(query: Any, predictors: Sequence[tuple[str, list[str]]], known: np.ndarray) -> list[float]:
    width = known.shape[1]
    is_one_label = isinstance(query, str) and len(predictors) == 1 and query in predictors[0][1]
    fields = [query] if is_one_label else _fields(query)
    if len(fields) == width > len(predictors) and not any(isinstance(f, str) for f in fields):
        return [_value(field, "an indicator", known[:0, 0]) for field in fields]
    if len(fields) != len(predictors):
        raise ValueError(
            f"The query {query!r} has {counted(len(fields), 'value')}, but there "
            f"{'is' if len(predictors) == 1 else 'are'} {counted(len(predictors), 'predictor')} "
            f"({listed(column for column, _ in predictors)}). Commas separate one query's values, "
            "and the decimal mark is a point."
        )
    row: list[float] = []
    for field, (column, labels) in zip(fields, predictors, strict=True):
        if not labels:
            row.append(_value(field, column, known[:, len(row)]))
            continue
        if isinstance(field, float | np.floating) and not matches(field, labels):
            field = f"{field:.15g}"
        found = matches(field, labels) or matches(tidy(field).removeprefix(f"{column}="), labels)
        if len(found) != 1:
            hint = suggestion(field, labels, "labels")
            raise ValueError(f"The predictor {column!r} has no label {str(field)!r}. {hint}")
        row.extend(float(position == found[0]) for position in range(len(labels)))
    return row


def _value(field: Any, column: str, known: np.ndarray) -> float:
    """A number as it is, or a date in the unit of the predictor whose values are ``known``."""
    if isinstance(field, np.datetime64):
        field = field.astype("datetime64[us]").item()
    text = field.isoformat() if isinstance(field, datetime.date) else tidy(field)
    value = np.nan if "," in text else number(text, ".")
    period = next((key for key, end in SUFFIX_OF_PERIOD.items() if column.endswith(end)), None)
    if period == "monthofyear" and text.isalpha():
        return month_numbers(text)[0]
    season = re.fullmatch(r"(\d{4})[-/–](\d{2}|\d{4})", text)
    is_yearly = known.size and not period and (known % 1 == 0).all()
    if season and is_yearly and int(season[2]) % 100 == (int(season[1]) + 1) % 100:
        return float(season[1])
    if np.isnan(value):
        dates = parse_dates([text], "ymd", column, [])
        if not np.isnat(dates[0]) and re.search(r"\d{4}", text):
            value = (period_values(dates, period) if period else decimal_years(dates))[0]
            if known.size and not period and not 1000 <= known.max() < 10_000:
                raise ValueError(
                    f"The query's value {text!r} is a date, but {column!r} runs from "
                    f"{known.min():.6g} to {known.max():.6g}, and not over years. Give a number."
                )
    if not np.isfinite(value):
        raise ValueError(
            f"The query's value {text!r} for {column!r} is neither a finite number nor a date "
            "such as 2020-06-15."
        )
    return float(value)
