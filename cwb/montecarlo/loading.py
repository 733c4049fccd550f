"""A saved study, opened without its function."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cwb.montecarlo import store
from cwb.montecarlo.structure import rebuild
from cwb.montecarlo.study import Studies, Study


def load_study(directory: str | os.PathLike[str]) -> Study | Studies:
    """Open the runs that `monte_carlo` saved, whichever release saved them. Nothing is written.

    Args:
        directory: The one given to `monte_carlo`. Its study may be unfinished, or still running.

    Returns:
        A `Study` of every saved run, in order. Its `values` have the function's structure, with a
        named tuple for any class but `Result` and cwb's four spaces. The first release saved no
        structure, so its `values` are a list, in the order of `jax.tree.leaves`. For a study with
        ``over``, the `Studies` of every setting that was ever run there.

    Warns:
        UserWarning: A file is damaged, or runs are missing before the last.

    >>> import tempfile
    >>> import cwb, jax
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = cwb.monte_carlo(jax.random.uniform, jax.random.key(0), 8, directory=folder)
    ...     load_study(folder).values.shape
    (8,)
    """
    folders = sorted({path.parent for path in Path(directory).glob("*/runs-*.npz")})
    settings: dict[Path, Any] = {
        each: (store.read_manifest(each) or {}).get("setting") for each in folders
    }
    if (saved := [each for each in folders if settings[each]]) and not store.chunk_files(
        Path(directory)
    ):
        saved.sort(key=lambda each: [(isinstance(v, str), v) for v in settings[each].values()])
        return Studies([settings[each] for each in saved], list(map(_study, saved)))
    return _study(Path(directory))


def _study(directory: Path) -> Study:
    chunks = _chunks(directory)
    # Processes that share a directory may have saved a run twice.
    indices, rows = np.unique(np.concatenate([c.indices for c in chunks]), return_index=True)
    if len(missing := np.setdiff1d(np.arange(indices[-1]), indices)):
        warnings.warn(
            f"{directory} lacks {len(missing)} runs (first: run {missing[0]}), so later runs are "
            "not in the rows of their numbers",
            stacklevel=3,
        )
    leaves = [np.concatenate(each)[rows] for each in zip(*(c.leaves for c in chunks), strict=True)]
    structure = next((c.structure for c in chunks if c.structure is not None), None)
    values = leaves if structure is None else rebuild(structure, iter(leaves))
    return Study(values, chunk_size=0, resumed=len(indices))


def _chunks(directory: Path) -> list[store.Chunk]:
    if not directory.is_dir():
        raise FileNotFoundError(f"there is no directory {directory}")
    manifest = store.read_manifest(directory)
    if manifest and manifest.get("format") not in store.FORMATS:
        raise ValueError(f"the runs in {directory} {store.TOO_NEW}")
    chunks = []
    for path in store.chunk_files(directory):
        if chunk := store.read_chunk(path):
            chunks.append(chunk)
        else:
            warnings.warn(f"{path} is damaged; its runs are left out", stacklevel=4)
    if not chunks:
        inside = [str(path.parent) for path in sorted(directory.glob("*/study.json"))]
        inside += [str(path.parent) for path in sorted(directory.glob("runs/*/study.json"))]
        hint = f", but it holds the studies {', '.join(inside)}" if inside else ""
        raise FileNotFoundError(f"{directory} has no saved runs{hint}")
    return chunks
