"""Compressed files, archives and pipes, as one plain file that can be read more than once."""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from cwb import limits
from cwb.phrases import listed

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zip or xlsx": rb"PK\x03\x04",
    "tar": rb".{257}ustar[\x00 ][0 ]",
}
_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
# A pipe, a compression and an archive.
_MOST_LAYERS = 3


def signature(path: Path) -> bytes:
    """The bytes that tell a file's format. Extensions lie: many programs save text as .xls."""
    with path.open("rb") as file:
        return file.read(265)


@contextmanager
def plain_file(path: Path) -> Iterator[Path]:
    """`path` itself, or a copy of the one file that it packs."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if path.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a folder, not a file.")
    limits.check_file_size(path.stat().st_size, "The file")
    with ExitStack() as stack:
        for _ in range(_MOST_LAYERS):
            if (kind := _packing(path)) is None:
                break
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "table")
            if not _unpack(path, kind, copy):
                break
            path = copy
        yield path


def _packing(path: Path) -> str | None:
    if not path.is_file():
        return "piped"
    start = signature(path)
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.S)), None)


def _unpack(path: Path, kind: str, copy: Path) -> bool:
    """Copy the contents out, unless the file is a workbook."""
    with ExitStack() as stack:
        plain = stack.enter_context(copy.open("wb"))
        packed: Any = stack.enter_context(path.open("rb"))
        with _damage_named(kind):
            if kind in _STREAMS:
                packed = stack.enter_context(_STREAMS[kind](packed))
            elif kind == "tar":
                tar = stack.enter_context(tarfile.open(fileobj=packed))
                packed = tar.extractfile(_only(member.name for member in tar if member.isfile()))
            elif kind != "piped":
                archive = stack.enter_context(zipfile.ZipFile(packed))
                if "[Content_Types].xml" in archive.namelist():
                    unpacked = sum(member.file_size for member in archive.infolist())
                    limits.check_file_size(unpacked, "The unpacked workbook")
                    return False
                packed = stack.enter_context(archive.open(_only(archive.namelist())))
        while True:
            with _damage_named(kind):
                block = packed.read(2**24)
            if not block:
                return True
            plain.write(block)
            limits.check_file_size(plain.tell(), "The part unpacked so far")


@contextmanager
def _damage_named(kind: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # From zipfile, for a password or an unknown method.
        raise ValueError(f"The zip file cannot be unpacked ({error}). Unpack it first.") from None
    except (
        EOFError,
        OSError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        tarfile.TarError,
    ) as error:
        raise ValueError(f"The {kind} file is damaged ({error}).") from None


def _only(members: Iterable[str]) -> str:
    """The one file of an archive, apart from those that macOS adds."""
    files = [name for name in members if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX)", name)]
    if "content.xml" in files:
        raise ValueError("The file is an OpenDocument workbook. Save it as xlsx or CSV.")
    if len(files) != 1:
        raise ValueError(
            f"The archive must hold one file, but holds {listed(files) or 'none'}. "
            "Unpack it, and name the one with the table."
        )
    return files[0]
