"""Finished chunks on disk, so that a study can be killed and resumed."""

import contextlib
import json
import os
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from filelock import FileLock

from cwb.files import staged_file

_FORMAT = 1
_CAUSES = {
    "format": "they were saved by another version of cwb",
    "key": "the key differs",
    "program": "the function differs (its code, a setting it closes over, or a library version)",
}


class ChangedStudyError(ValueError):
    """A directory holds the runs of a different study."""


class Store:
    """A directory with `study.json`, which says whose runs these are, and a file per chunk."""

    def __init__(self, directory: str | os.PathLike[str], identity: dict[str, str]) -> None:
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        self._manifest = self.directory / "study.json"
        self._expected = {"format": _FORMAT, **identity}
        if not self._manifest.exists() and not self._chunk_files():
            self._claim()
        self._require_ours()

    def save(self, indices: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
        """Save the outputs of the runs numbered `indices`."""
        path = self.directory / f"runs-{indices[0]:09d}-{indices[-1]:09d}.npz"
        with staged_file(path) as draft, draft.open("wb") as file:
            np.savez(file, *leaves, indices=indices)
            # The directory may have been deleted since, and taken by another study.
            self._require_ours()

    def restore(self, leaves: Sequence[np.ndarray], done: np.ndarray) -> None:
        """Copy every saved run that `leaves` has a row for into that row, and mark it done."""
        for path in self._chunk_files():
            try:
                with path.open("rb") as file, np.load(file) as chunk:
                    indices = chunk["indices"]
                    saved = [chunk[f"arr_{position}"] for position in range(len(leaves))]
            except FileNotFoundError:
                # Another process of this study has found it damaged.
                continue
            except (EOFError, KeyError, ValueError, zipfile.BadZipFile):
                warnings.warn(f"{path} is damaged; its runs will be redone", stacklevel=2)
                path.unlink(missing_ok=True)
                continue
            wanted = indices < len(done)
            for leaf, rows in zip(leaves, saved, strict=True):
                # NumPy saves bfloat16 and its kin as bare bytes; the view restores the type.
                leaf[indices[wanted]] = rows.view(leaf.dtype)[wanted]
            done[indices[wanted]] = True

    def _claim(self) -> None:
        """Write the manifest, unless a study that started at the same time does so first."""
        lock = self.directory / ".study.lock"
        with FileLock(lock):
            if not self._manifest.exists():
                with staged_file(self._manifest) as draft:
                    draft.write_text(json.dumps(self._expected))
        # Once there is a manifest, the lock has nothing left to guard.
        with contextlib.suppress(OSError):
            lock.unlink()

    def _require_ours(self) -> None:
        try:
            found = dict(json.loads(self._manifest.read_bytes()))
        except (FileNotFoundError, TypeError, ValueError):
            raise self._refusal("its study.json is missing or damaged") from None
        for field, cause in _CAUSES.items():
            if found.get(field) != self._expected[field]:
                raise self._refusal(cause)

    def _chunk_files(self) -> list[Path]:
        return sorted(self.directory.glob("runs-*.npz"))

    def _refusal(self, cause: str) -> ChangedStudyError:
        return ChangedStudyError(
            f"the runs in {self.directory} cannot be resumed: {cause}. "
            "Choose another directory, or delete this one to start again."
        )
