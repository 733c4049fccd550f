"""A table's cells as they are stored, before any is read as a number. Ids need them so."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cwb.data.read.frames import extra, read_frame
from cwb.data.read.options import ReadOptions
from cwb.data.read.packing import plain_file, signature
from cwb.data.read.reading import _read_file
from cwb.predictors.columns import find_column, tidy

_PREVIEW_BYTES = 2**18
# A file with typed columns cannot be cut short, and workbooks are slow to read.
_MOST_TYPED_BYTES = 2**23
_MOST_WORKBOOK_BYTES = 2**18
_ARROW_FORMATS = {b"PAR1": "parquet", b"ARRO": "feather"}


@contextmanager
def unpacked(source: Any) -> Iterator[Any]:
    """A frame as it is, or the path of a plain file that can be read more than once."""
    if isinstance(source, str | os.PathLike):
        with plain_file(Path(source).expanduser()) as path:
            yield path
    else:
        yield source


@dataclass(frozen=True)
class Stored:
    """An `unpacked` source. Its rows come in the order and number that `load_table` gives."""

    source: Any
    options: ReadOptions

    @property
    def is_workbook(self) -> bool:
        return isinstance(self.source, Path) and signature(self.source).startswith(b"PK\x03\x04")

    def columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        """These columns, or all, with every digit that the source has."""
        if not isinstance(self.source, Path):
            return read_frame(_with_exact_integers(self.source), wanted).frame
        frame = self._read(self.source, wanted)
        if kind := _ARROW_FORMATS.get(signature(self.source)[:4]):
            _restore_integers(frame, self.source, kind)
        return frame

    def preview(self, row_word: str, rows: int) -> pd.DataFrame:
        """All columns of what first rows can be had cheaply: none, about `rows`, or all."""
        if _is_polars(self.source):
            is_cheap = _is_in_memory(self.source)
            return (
                replace(self, source=self.source.head(rows)).columns([])
                if is_cheap
                else pd.DataFrame()
            )
        if not isinstance(self.source, Path):
            return self.columns([])
        size = self.source.stat().st_size
        if row_word != "line":
            most = _MOST_WORKBOOK_BYTES if self.is_workbook else _MOST_TYPED_BYTES
            return self.columns([]) if size <= most else pd.DataFrame()
        if size <= _PREVIEW_BYTES:
            return self.columns([])
        with self.source.open("rb") as file:
            start = file.read(_PREVIEW_BYTES)
        end = max(start.rfind(b"\n"), start.rfind(b"\r")) + 1
        # In UTF-16 a line's end may have a second byte.
        end += start[end : end + 1] == b"\0" and end % 2
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "start")
            path.write_bytes(start[:end])
            return self._read(path, [])

    def _read(self, path: Path, wanted: Sequence[str]) -> pd.DataFrame:
        # Under a decimal comma the reader leaves every cell of a text file as text.
        options = replace(self.options, decimal=",")
        options.labels_named = self.options.labels_named
        return _read_file(path, wanted, options, []).frame


def _is_polars(source: Any) -> bool:
    return type(source).__module__.partition(".")[0] == "polars"


def _is_in_memory(source: Any) -> bool:
    return type(source).__name__ != "LazyFrame"


def _with_exact_integers(source: Any) -> Any:
    """Polars' integers as text where they have gaps, since NumPy would make them floats."""
    if not _is_polars(source):
        return source
    lazy = source.lazy()
    gapped = [
        name
        for name, kind in lazy.collect_schema().items()
        if kind.is_integer() and not (_is_in_memory(source) and not source[name].null_count())
    ]
    return lazy.cast(dict.fromkeys(gapped, str))


def _restore_integers(frame: pd.DataFrame, path: Path, kind: str) -> None:
    """Read again the long integers that gaps in their column have turned into floats."""
    file = extra("pyarrow.dataset", "parquet").dataset(path, format=kind)
    names = file.schema.names
    for name, column in frame.items():
        if column.dtype == np.float64 and column.abs().max() >= 2**53:
            stored = names[find_column(name, list(map(tidy, names)))]
            cells = file.to_table(columns=[stored]).column(0)
            frame[name] = cells.to_pandas(integer_object_nulls=True).set_axis(frame.index)
