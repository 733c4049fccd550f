"""Finished chunks on disk, so that a study can be killed and resumed, or opened later."""

import contextlib
import io
import json
import os
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from filelock import FileLock

from cwb.files import staged_file
from cwb.montecarlo.structure import dtypes

# Format 1 lacks the structure in its chunks.
FORMATS = (1, 2)
TOO_NEW = "were saved by a later version of cwb. Upgrade it, or choose another directory."
_CAUSES = {
    "key": "the key differs",
    "program": "the function differs (its code, a setting it closes over, or a library version)",
}


class ChangedStudyError(ValueError):
    """A directory holds the runs of a different study."""


class Chunk(NamedTuple):
    """The leaves of some runs' outputs, a row a run, and their structure if that is known."""

    indices: np.ndarray
    leaves: Sequence[np.ndarray]
    structure: Any = None


class Store:
    """A directory with `study.json`, which says whose runs these are, and a file per chunk.

    Args:
        identity: The study's ``key`` and ``program``, and any ``setting``.
        digest_settings: Gives a digest of each name that the study's Python code reads. If there
            are any, a new directory is claimed only after the first runs.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str],
        identity: dict[str, Any],
        digest_settings: Callable[[], dict[str, str]] = dict,
    ) -> None:
        self.directory, self._identity = Path(directory), identity
        self.directory.mkdir(parents=True, exist_ok=True)
        self._manifest = self.directory / "study.json"
        self._digest_settings, self._settings = digest_settings, digest_settings()
        self._is_claimed = self._manifest.exists() or bool(chunk_files(self.directory))
        if self._is_claimed or not self._settings:
            self.claim()

    def claim(self) -> None:
        """Take a new directory for this study, and refuse the directory of any other."""
        if not self._is_claimed:
            # What the runs have changed, such as a counter, is state and not a setting.
            settings = dict(self._settings.items() & self._digest_settings().items())
            manifest = {"format": FORMATS[-1], **self._identity, "settings": settings}
            lock = self.directory / ".study.lock"
            with FileLock(lock):
                if not self._manifest.exists():  # Another study may have started meanwhile.
                    with staged_file(self._manifest) as draft:
                        draft.write_text(json.dumps(manifest))
            # Once there is a manifest, the lock has nothing left to guard.
            with contextlib.suppress(OSError):
                lock.unlink()
            self._is_claimed = True
        self._require_ours()

    def save(self, chunk: Chunk) -> None:
        """Write one file, whole or not at all."""
        path = self.directory / f"runs-{chunk.indices[0]:09d}-{chunk.indices[-1]:09d}.npz"
        structure = np.bytes_(json.dumps(chunk.structure))
        with staged_file(path) as draft, draft.open("wb") as file:
            np.savez(file, *chunk.leaves, indices=chunk.indices, structure=structure)
            # The directory may have been deleted since, and taken by another study.
            self.claim()

    def chunks(self) -> Iterator[Chunk]:
        """Every saved chunk. A damaged one is deleted, so that its runs are done again."""
        for path in chunk_files(self.directory) if self._is_claimed else ():
            # Another process of this study may have found it damaged.
            with contextlib.suppress(FileNotFoundError):
                if chunk := read_chunk(path):
                    yield chunk
                else:
                    warnings.warn(f"{path} is damaged; its runs will be redone", stacklevel=2)
                    path.unlink()

    def refusal(self, cause: str) -> ChangedStudyError:
        """The error for runs that this study must not add to."""
        return ChangedStudyError(
            f"the runs in {self.directory} cannot be resumed: {cause}. They still open with "
            "cwb.load_study. To start again, choose another directory or delete this one."
        )

    def _require_ours(self) -> None:
        manifest = read_manifest(self.directory)
        if manifest is None:
            raise self.refusal("its study.json is missing or damaged")
        if manifest.get("format") not in FORMATS:
            raise ChangedStudyError(f"the runs in {self.directory} {TOO_NEW}")
        for field, cause in _CAUSES.items():
            if manifest.get(field) != self._identity[field]:
                raise self.refusal(cause)
        if self._settings and "settings" not in manifest:
            raise self.refusal(
                "the release that saved them did not record the function's callbacks"
            )
        for name, digest in manifest.get("settings", {}).items():
            if self._settings.get(name) != digest:
                raise self.refusal(f"the function differs (in {name})")


def chunk_files(directory: Path) -> list[Path]:
    """The chunks' files, in the order of their first runs."""
    return sorted(directory.glob("runs-*.npz"))


def read_manifest(directory: Path) -> dict[str, Any] | None:
    """The contents of `study.json`, or ``None`` if that is missing or damaged."""
    with contextlib.suppress(FileNotFoundError, TypeError, ValueError):
        return dict(json.loads((directory / "study.json").read_bytes()))
    return None


def read_chunk(path: Path) -> Chunk | None:
    """The runs in a file, or ``None`` if the file is damaged."""
    # Read apart, so that a fault of the disk is not taken for damage.
    content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content) as saved:
            count = len(set(saved.files) - {"indices", "structure"})
            indices, leaves = saved["indices"], [saved[f"arr_{k}"] for k in range(count)]
            structure = json.loads(saved["structure"].item()) if "structure" in saved else None
        if structure is not None:
            # NumPy saves bfloat16 and its kin as bare bytes.
            types = map(jnp.dtype, dtypes(structure))
            leaves = [leaf.view(dtype) for leaf, dtype in zip(leaves, types, strict=True)]
        else:  # Format 1 saved no types, and only bfloat16 has two bytes.
            leaves = [leaf.view(jnp.bfloat16) if leaf.dtype == "V2" else leaf for leaf in leaves]
    except (EOFError, KeyError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return None
    # A fault in the archive's index can hide all later entries.
    return Chunk(indices, leaves, structure) if leaves else None
