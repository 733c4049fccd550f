"""Named arrays in an ``.npz`` file that is written atomically and read with every check."""

import io
import os
import zipfile
from collections.abc import Mapping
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
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                if size <= limits.MAX_MEMORY_BYTES:
                    return {
                        name.removesuffix(".npy"): _array(archive.read(name))
                        for name in archive.namelist()
                    }
        # Damage surfaces from zipfile, zlib and NumPy under a dozen different types.
        except Exception as cause:
            raise damaged(path, str(cause) or type(cause).__name__) from None
    raise ValueError(
        f"{path} would unpack to {size / 1e9:,.1f} GB, over the limit of "
        f"{limits.MAX_MEMORY_BYTES / 1e9:.0f} GB. Fit again on fewer groups or a coarser grid."
    )


def damaged(path: Path, cause: str) -> ValueError:
    """The error for a file that cannot be trusted."""
    return ValueError(
        f"{path} is damaged or incomplete ({cause.rstrip('.')}). Copy it again, or fit again."
    )


def _array(content: bytes) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
