"""Sources whose columns already have types: data frames, and Parquet, Feather and Stata files."""

import importlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from cwb import limits
from cwb.data.read.cells import Table
from cwb.predictors import numerals
from cwb.predictors.columns import find_columns, made_unique, tidy


def typed_table(frame: pd.DataFrame, wanted: Sequence[str]) -> Table:
    names = [tidy(name) for name in frame.columns]
    cells = frame.head(50).to_numpy(object).ravel()
    hints = set(numerals.evidence_of_decimal(cell for cell in cells if isinstance(cell, str)))
    chosen = frame.set_axis(made_unique(names), axis="columns").iloc[:, find_columns(wanted, names)]
    return Table(chosen, "row", hints)


def read_frame(source: Any, wanted: Sequence[str]) -> Table:
    """Take the `wanted` columns of a pandas or Polars frame, or of a dict of columns."""
    if type(source).__module__.partition(".")[0] == "polars":
        lazy = source.lazy()
        names = lazy.collect_schema().names()
        chosen = [names[position] for position in find_columns(wanted, list(map(tidy, names)))]
        # Column by column, since to_pandas would need pyarrow.
        source = {column.name: _from_polars(column) for column in lazy.select(chosen).collect()}
    if isinstance(source, Mapping):
        source = pd.DataFrame(source)
    if not isinstance(source, pd.DataFrame):
        raise TypeError(
            f"Expected a path, or a pandas or Polars frame; got {type(source).__name__}."
        )
    index_names = [name for name in source.index.names if name and name not in source.columns]
    return typed_table(source.reset_index(index_names) if index_names else source, wanted)


def _from_polars(column: Any) -> Any:
    if getattr(column.dtype, "time_zone", None):
        column = column.dt.replace_time_zone(None)
    is_categorical = type(column.dtype).__name__ in ("Categorical", "Enum")
    return pd.Categorical(column.to_numpy()) if is_categorical else column.to_numpy()


def extra(module: str, name: str) -> ModuleType:
    """Import a module that only the extra of this `name` installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This kind of file needs the {name} extra: pip install {package} ({error})"
        ) from None


def read_arrow(path: Path, kind: str, wanted: Sequence[str]) -> Table:
    """Read the `wanted` columns, or all, of a file whose `kind` is Parquet or Feather."""
    datasets, arrow = extra("pyarrow.dataset", "parquet"), extra("pyarrow", "parquet")
    # pandas teaches Arrow its periods on first use. Until then they are read as counts from 1970.
    pd.DataFrame().to_parquet(engine="pyarrow")
    try:
        file = datasets.dataset(path, format=kind.lower())
        names = [name for name in file.schema.names if not name.startswith("__index_")]
        chosen = [names[position] for position in find_columns(wanted, list(map(tidy, names)))]
        limits.check_file_size(8 * file.count_rows() * len(chosen), "The unpacked table")
        columns = file.to_table(columns={name: datasets.field(name) for name in chosen})
        frame = columns.to_pandas(ignore_metadata=True, date_as_object=False)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"The {kind} file is damaged ({str(error).strip()}).") from None
    frame.index += 1
    return typed_table(frame, [])


def read_stata(path: Path, wanted: Sequence[str]) -> Table:
    """Read the `wanted` columns of a Stata file, or all, with its dates and value labels."""
    # pandas lets through whatever unpacking a damaged file raises.
    try:
        with pd.read_stata(path, iterator=True) as file:
            names = list(file.variable_labels())
    except Exception as error:
        raise ValueError(f"The Stata file cannot be read ({error}).") from error
    chosen = [names[position] for position in find_columns(wanted, list(map(tidy, names)))]
    try:
        frame = pd.read_stata(path, columns=chosen)
    except Exception as error:
        raise ValueError(f"The Stata file cannot be read ({str(error).strip()}).") from error
    # Labels for only some values, such as "refused" for 99, do not make the numbers labels.
    for name, column in frame.select_dtypes("category").items():
        if not all(isinstance(label, str) for label in column.cat.categories):
            frame[name] = column.astype(object)
    frame.index += 1
    return typed_table(frame, [])
