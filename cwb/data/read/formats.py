"""Telling a file's format by its contents. Extensions lie: many programs save text as .xls."""

import importlib
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "OpenDocument": rb"PK\x03\x04.{26}mimetype",
    "zip": rb"PK\x03\x04",
    "tar": rb".{257}ustar[\x00 ][0 ]",
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1\x00",
    # Before Stata 13, a file starts with its version, byte order and type.
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SPSS": rb"\$FL[23]",
    "old or encrypted Excel": rb"\xd0\xcf\x11\xe0",
    "SAS CPORT": rb"\*\*COMPRESSED\*\*",
    "FCS (flow cytometry)": rb"FCS\d\.\d {4}",
    "R data": rb"RD[AX]\d\n|X\n\x00",
    "HDF5 or netCDF": rb"\x89HDF|CDF[\x01\x02\x05]",
}


def format_of(path: Path) -> str:
    """The name of the file's format, which is "text" unless its first bytes say otherwise."""
    with path.open("rb") as file:
        start = file.read(265)
    name = next((name for name, mark in _SIGNATURES.items() if re.match(mark, start, re.S)), "text")
    if name != "zip":
        return name
    with damage_named("zip or xlsx"):
        return "xlsx" if zipfile.Path(path, "[Content_Types].xml").exists() else name


@contextmanager
def damage_named(file_format: str) -> Iterator[None]:
    """Reword any error that a library raises on a damaged file, whatever its type."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip()
        raise ValueError(
            f"The {file_format} file is damaged or cannot be read as a table ({cause})."
        ) from error


def extra(module: str, name: str) -> ModuleType:
    """Import a module that only the extra of this `name` installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This kind of file needs the {name} extra: pip install {package} ({error})"
        ) from None
