"""How a text file is written: its encoding and its separator."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from cwb.data.read.layout import is_blank, is_value

SEPARATORS = ("\t", ";", ",", "|", " ")
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def detect_encoding(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in _ENCODING_OF_MARK.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > 0.04 * len(start) + 2:
        raise ValueError("The file is not a table in text, xlsx or Parquet: it holds binary data.")
    if _decodes(path, "utf-8"):
        return "utf-8"
    encoding = "cp1252" if _decodes(path, "cp1252") else "latin-1"
    notes.append(
        f"The file is not UTF-8, so it was read as {encoding}. "
        "If names or labels look wrong, pass encoding= (--encoding)."
    )
    return encoding


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding) as file:
            while file.read(2**22):
                pass
    except UnicodeError:
        return False
    return True


def split_records(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def separator_and_width(lines: Sequence[str], candidates: Sequence[str]) -> tuple[str, int]:
    """The separator and field count under which the most text reads as numbers and dates."""
    lines = [line for line in lines if line.strip()]
    # The end of the inspected lines is past any title.
    lines = lines if len(lines) < 200 else lines[-100:]
    best, best_score = (candidates[0], 1), 0.0
    for separator in candidates:
        rows = [next(split_records([line], separator), []) for line in lines]
        scores: dict[int, float] = {}
        for row in rows:
            if len(row) > 1 and not is_blank(row):
                readable = sum(len(cell.strip()) for cell in row if is_value(cell.strip()))
                scores[len(row)] = scores.get(len(row), 0) + readable + 0.5
        # Text and dates hold spaces too, so spaces separate only where nothing else does.
        is_fallback = separator == " " and len(candidates) > 1
        for width, score in scores.items():
            matching = sum(len(row) == width for row in rows)
            if is_fallback and best_score > 0.5 * len(rows) / 2:
                continue
            if score > best_score and (matching > 1 or len(rows) <= 2):
                best, best_score = (separator, width), score
    return best
