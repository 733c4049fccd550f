"""Named arrays in an ``.npz`` file that is written atomically and read with every check."""

import contextlib
import io
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cwb import limits
from cwb.files import staged_file


def write_archive(path: Path, arrays: Mapping[str, Any]) -> None:
    """Put the whole file in place, or leave what was there."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it exists and is not a plain file. Name a file.")
    try:
        with staged_file(target) as draft, draft.open("wb") as file:
            np.savez_compressed(file, **arrays)
    except OSError as cause:
        raise type(cause)(f"Cannot write {path}: {cause.strerror or cause}.") from None


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """Every array in the file. Checksums are verified, and nothing is unpickled."""
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} is not a saved fit: it is not an .npz archive.")
        # Catch everything: zipfile, zlib and NumPy raise a dozen types of error for damage.
        with as_damage(path, Exception), zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            what = f"{path} would unpack to {size:,} bytes,"
            remedy = "Fit again on fewer groups or a coarser grid"
            limits.check_count(size, limits.MAX_MEMORY_BYTES, what, remedy)
            members = ((name, io.BytesIO(archive.read(name))) for name in archive.namelist())
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(content, allow_pickle=False)
                for name, content in members
            }


@contextlib.contextmanager
def as_damage(path: Path, *errors: type[Exception]) -> Iterator[None]:
    """Report these errors as damage to the file, unless its fit is merely too large."""
    try:
        yield
    except limits.LimitError:
        raise
    except errors as error:
        cause = f"it has no field {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"{path} is damaged or incomplete ({cause.rstrip('.') or type(error).__name__}). Copy "
            "it again, or fit again."
        ) from None
