"""How a text file is written: its encoding and its separator."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import charset_normalizer

from cwb.data.read.classes import is_class
from cwb.data.read.layout import is_blank, is_value

SEPARATORS = ("\t", ";", ",", "|", " ")
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
# The library scores prose, and by that score reads a short UTF-8 table with "°C" as cp1252.
_RANK = {"cp1252": 1, "latin_1": 2, "utf_16_le": 3, "utf_16_be": 3}
# Above the score of a table full of symbols; below that of binary data or UTF-16 read by the byte.
_MOST_CHAOS = 2.5


def detect_encoding(path: Path, notes: list[str]) -> str:
    """The name of the codec that reads the whole file."""
    matches = charset_normalizer.from_path(
        path,
        # Every byte is decoded but little is scored, since a label's score grows as it repeats.
        steps=2,
        chunk_size=128,
        cp_isolation=_ENCODINGS,
        threshold=_MOST_CHAOS,
        preemptive_behaviour=False,
        enable_fallback=False,
    )
    if not matches:
        raise ValueError(
            "The file is not a table in text, xlsx, Parquet, Feather or Stata: it holds binary "
            "data. If it is text, name its encoding with encoding= (--encoding)."
        )
    candidates = [name for match in matches for name in match.could_be_from_charset]
    encoding = min(candidates, key=lambda name: _RANK.get(name, 0)).replace("_", "-")
    if not encoding.startswith("utf"):
        notes.append(
            f"The file is not UTF-8, so it was read as {encoding}. "
            "If names or labels look wrong, pass encoding= (--encoding)."
        )
    return encoding


def split_records(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def separator_and_width(lines: Sequence[str], candidates: Sequence[str]) -> tuple[str, int]:
    """The separator and field count under which the most text reads as values or classes."""
    lines = [line for line in lines if line.strip()]
    # The end of the inspected lines is past any title.
    lines = lines if len(lines) < 200 else lines[-100:]
    best, best_score = (candidates[0], 1), 0.0
    for separator in candidates:
        rows = [next(split_records([line], separator), []) for line in lines]
        scores: dict[int, float] = {}
        for row in rows:
            if len(row) > 1 and not is_blank(row):
                readable = sum(len(cell) for cell in map(str.strip, row) if _is_readable(cell))
                scores[len(row)] = scores.get(len(row), 0) + readable + 0.5
        # Text and dates hold spaces too, so spaces separate only where nothing else does.
        if separator == " " and len(candidates) > 1:
            if _splits_only_prose(best[0], lines, rows):
                best_score = 0.0
            if best_score > len(rows) / 4:
                continue
        for width, score in scores.items():
            matching = sum(len(row) == width for row in rows)
            if score > best_score and (matching > 1 or len(rows) <= 2):
                best, best_score = (separator, width), score
    return best


def _is_readable(cell: str) -> bool:
    return is_value(cell) or ("\t" not in cell and is_class(cell))


def _splits_only_prose(separator: str, lines: Sequence[str], words: Sequence[list[str]]) -> bool:
    """Whether the lines of values between spaces lack `separator`, and no field by it is one."""
    rows = sum(
        separator not in line and len(row) > 1 and 2 * sum(map(is_value, row)) >= len(row)
        for line, row in zip(lines, words, strict=True)
    )
    split = (line.split(separator) for line in lines if separator in line)
    return rows > max(1, sum(any(is_value(cell.strip()) for cell in row) for row in split))
