"""Sources whose columns already have types: data frames, and the files of other programs."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from cwb import limits
from cwb.data.read.formats import damage_named, extra
from cwb.data.read.request import Request
from cwb.data.read.table import Table
from cwb.phrases import listed
from cwb.predictors.columns import folded, made_unique, tidy
from cwb.predictors.numerals import evidence_of_decimal

if TYPE_CHECKING:
    import polars as pl

_PYREADSTAT_READERS = {"SAS transport": "read_xport", "SAS": "read_sas7bdat", "SPSS": "read_sav"}
TYPED_FORMATS = ("Parquet", "Feather", "Stata", *_PYREADSTAT_READERS)
_NON_RESPONSE = re.compile(r"refus|know|missing|applic|answer|respon|sure|\b(dk|n/?a|niu)\b")
_HEAD_ROWS = 200

Source: TypeAlias = "str | os.PathLike | pd.DataFrame | pl.DataFrame | pl.LazyFrame | Mapping"
# For each column, the label of each code.
ValueLabels = dict[str, dict[float, str]]


def read_frame(source: Any, request: Request) -> Table:
    """Take the columns requested of a pandas or Polars frame, or of a dict of columns."""
    if type(source).__module__.partition(".")[0] == "polars":
        lazy = source.lazy()
        head = lazy.head(_HEAD_ROWS).collect()
        positions = request.positions(list(map(tidy, head.columns)), lambda p: head[:, p].to_list())
        chosen = lazy.select([head.columns[position] for position in positions]).collect()
        # Convert each column separately, since to_pandas would need pyarrow.
        source = {column.name: _from_polars(column) for column in chosen}
    if isinstance(source, Mapping):
        source = pd.DataFrame(source)
    if not isinstance(source, pd.DataFrame):
        raise TypeError(
            f"Expected a path, or a pandas or Polars frame; got {type(source).__name__}."
        )
    if in_index := [name for name in source.index.names if name and name not in source.columns]:
        source = source.reset_index(in_index)
    names, head = list(map(tidy, source.columns)), source.head(_HEAD_ROWS).to_numpy(object)
    positions = request.positions(names, lambda position: head[:, position].tolist())
    frame = source.set_axis(made_unique(names), axis="columns").iloc[:, positions]
    return Table(frame, request, set(evidence_of_decimal(head[:50].ravel())))


def _chosen(names: Sequence[str], request: Request) -> list[str]:
    return [names[position] for position in request.positions(list(map(tidy, names)))]


def _from_polars(column: "pl.Series") -> ArrayLike:
    if getattr(column.dtype, "time_zone", None):
        column = column.dt.replace_time_zone(None)
    # Use pandas' nullable integers: NumPy would round long integers with gaps to floats.
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    is_categorical = type(column.dtype).__name__ in ("Categorical", "Enum")
    return pd.Categorical(column.to_numpy()) if is_categorical else column.to_numpy()


def read_typed(path: Path, file_format: str, request: Request) -> Table:
    """Read the columns requested of a file in one of the `TYPED_FORMATS`."""
    if file_format in ("Parquet", "Feather"):
        frame, value_labels = _read_arrow(path, file_format, request), ValueLabels()
    elif file_format == "Stata":
        frame, value_labels = _read_stata(path, request)
    else:
        frame, value_labels = _read_sas_or_spss(path, file_format, request)
    for name, label_of in value_labels.items():
        # Keep the codes of ids that share a label, as two schools may share a name.
        would_merge_ids = request.is_id(name) and len({*label_of.values()}) < len(label_of)
        if name in frame and not would_merge_ids:
            frame[name] = _labelled(frame[name], label_of, request)
    return read_frame(frame.set_axis(frame.index + 1), request)


def _read_arrow(path: Path, file_format: str, request: Request) -> pd.DataFrame:
    datasets, arrow = extra("pyarrow.dataset", "parquet"), extra("pyarrow", "parquet")
    # Write an empty frame, so that pandas registers its period type with Arrow. Otherwise periods
    # are read as counts from 1970.
    pd.DataFrame().to_parquet(engine="pyarrow")
    with damage_named(file_format):
        file = datasets.dataset(path, format=file_format.lower())
        rows = file.count_rows()
    names = [name for name in file.schema.names if not name.startswith("__index_")]
    chosen = _chosen(names, request)
    limits.check_file_size(8 * rows * len(chosen), "The unpacked table")
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    with damage_named(file_format):
        columns = file.to_table(columns={name: datasets.field(name) for name in chosen})
        return columns.to_pandas(ignore_metadata=True, date_as_object=False, types_mapper=exact.get)


def _read_stata(path: Path, request: Request) -> tuple[pd.DataFrame, ValueLabels]:
    with pd.read_stata(path, iterator=True) as file:
        with damage_named("Stata"):
            names = list(file.variable_labels())
        # Apply the labels later, since pandas refuses repeated ones. Only the private `_lbllist`
        # says which set of labels each column has.
        set_of, chosen = dict(zip(names, file._lbllist, strict=True)), _chosen(names, request)
        with damage_named("Stata"):
            frame, sets = file.read(columns=chosen, convert_categoricals=False), file.value_labels()
    return frame, {name: sets[set_of[name]] for name in chosen if set_of[name] in sets}


def _read_sas_or_spss(
    path: Path, file_format: str, request: Request
) -> tuple[pd.DataFrame, ValueLabels]:
    """pyreadstat converts the dates, and blanks the values that the file declares missing."""
    read = getattr(extra("pyreadstat", "sas-spss"), _PYREADSTAT_READERS[file_format])
    with damage_named(file_format):
        metadata = read(path, metadataonly=True, encoding=request.encoding)[1]
    chosen = _chosen(metadata.column_names, request)
    limits.check_file_size(8 * (metadata.number_rows or 0) * len(chosen), "The unpacked table")
    with damage_named(file_format):
        frame, metadata = read(path, usecols=chosen, encoding=request.encoding)
    return frame, metadata.variable_value_labels


def _labelled(column: pd.Series, label_of: Mapping[float, str], request: Request) -> pd.Series:
    """The column with its value labels in place of their codes, which may share a label."""
    column = column.mask(column.isin(request.missing_numbers or []))
    codes = column.dropna().unique()
    label_of = {code: label_of[code] for code in codes if label_of.get(code)}
    bare = [code for code in codes if code not in label_of]
    if label_of and not bare:
        return column.map(label_of).astype("category")
    # Keep the number where a label only describes a point of a scale, as "90 or older" does.
    points = [
        code
        for code, label in label_of.items()
        if column.dtype.kind in "iuf" and len(bare) > len(label_of)
        if float(min(bare)) - 1 <= code <= float(max(bare)) + 1
        if not _NON_RESPONSE.search(folded(label)) and folded(label) not in request.missing_texts
    ]
    if labels := [label_of.pop(code) for code in sorted(points)]:
        request.notes.append(
            f"Read {listed(labels)} in {column.name!r} as the numbers that they label. "
            "missing= (--missing) drops such rows."
        )
    return column.astype(object).replace(label_of) if label_of else column
