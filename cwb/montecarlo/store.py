"""Finished chunks on disk, so that a study can be killed and resumed, or opened later."""

import contextlib
import io
import json
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from filelock import FileLock

from cwb.files import staged_file
from cwb.montecarlo import fingerprints
from cwb.montecarlo.structure import dtypes

# Format 1 lacks the structure in its chunks.
FORMATS = (1, 2)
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

    The digests of the identity's ``settings``, and of the ``callbacks``, are compared only where
    the directory recorded them.

    Attributes:
        incomparable: The settings that an earlier release digested in a way that cannot be redone.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str],
        identity: dict[str, Any],
        callbacks: dict[str, str] | None = None,
    ) -> None:
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        self._manifest = self.directory / "study.json"
        self._expected = {"format": FORMATS[-1], **identity}
        self._digests = identity.get("settings", callbacks or {})
        self.incomparable: set[str] = set()
        if not self._manifest.exists() and not self._chunk_files():
            with self._locked():
                # Another study may have started at the same time.
                if not self._manifest.exists():
                    self._write_manifest(self._expected)
        self._require_ours()

    def record_callbacks(self, digests: dict[str, str]) -> None:
        """Record what some runs have left unchanged. The rest, such as a counter, is no setting."""
        with self._locked():
            manifest = self._require_ours()
            if "settings" not in manifest:
                unchanged = dict(self._digests.items() & digests.items())
                self._write_manifest(manifest | {"settings": unchanged})

    def save(self, chunk: Chunk) -> None:
        """Write one file, whole or not at all."""
        path = self.directory / f"runs-{chunk.indices[0]:09d}-{chunk.indices[-1]:09d}.npz"
        structure = np.bytes_(json.dumps(chunk.structure))
        with staged_file(path) as draft, draft.open("wb") as file:
            np.savez(file, *chunk.leaves, indices=chunk.indices, structure=structure)
            # The directory may have been deleted since, and taken by another study.
            self._require_ours()

    def chunks(self) -> Iterator[Chunk]:
        """Every saved chunk. A damaged one is deleted, so that its runs are done again."""
        for path in self._chunk_files():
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

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """The right to write the manifest."""
        lock = self.directory / ".study.lock"
        with FileLock(lock):
            yield
        with contextlib.suppress(OSError):
            lock.unlink()

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        with staged_file(self._manifest) as draft:
            draft.write_text(json.dumps(manifest))

    def _require_ours(self) -> dict[str, Any]:
        """The manifest, if it is this study's."""
        manifest = read_manifest(self.directory)
        if manifest is None:
            raise self.refusal("its study.json is missing or damaged")
        if manifest.get("format") not in FORMATS:
            raise ChangedStudyError(f"the runs in {self.directory} {TOO_NEW}")
        for field, cause in _CAUSES.items():
            if manifest.get(field) != self._expected[field]:
                raise self.refusal(cause)
        for name, saved in manifest.get("settings", {}).items():
            is_same = fingerprints.compare(saved, self._digests.get(name, ""))
            if is_same is None:
                self.incomparable.add(name)
            elif not is_same:
                raise self.refusal(f"the function differs (in {name})")
        return manifest

    def _chunk_files(self) -> list[Path]:
        return chunk_files(self.directory)


TOO_NEW = "were saved by a later version of cwb. Upgrade it, or choose another directory."


def chunk_files(directory: Path) -> list[Path]:
    """In the order of their first runs."""
    return sorted(directory.glob("runs-*.npz"))


def read_manifest(directory: Path) -> dict[str, Any] | None:
    """``None`` if it is missing or damaged."""
    with contextlib.suppress(FileNotFoundError, TypeError, ValueError):
        return dict(json.loads((directory / "study.json").read_bytes()))
    return None


def read_chunk(path: Path) -> Chunk | None:
    """``None`` if it is damaged."""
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
    except (EOFError, KeyError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return None
    # A fault in the archive's index can hide all later entries.
    return Chunk(indices, leaves, structure) if leaves else None
