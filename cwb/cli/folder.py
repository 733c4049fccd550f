"""The output folder, which gets all of a run's files or none."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path


def check_folder(folder: Path, names: Sequence[str], source: Path) -> None:
    """Refuse, before any work, a folder that cannot take these files."""
    nearest = _nearest_existing(folder)
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out {folder}: {nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"--out {folder}: no permission to write in {nearest}.")
    for target in (folder / name for name in names):
        if target.exists() and not target.is_file():
            raise IsADirectoryError(f"--out {folder}: {target} is in the way, and is not a file.")
        if target.exists() and source.exists() and target.samefile(source):
            raise FileExistsError(
                f"--out {folder}: writing {target.name} would replace the input. Choose another."
            )


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A draft folder whose files move into ``folder`` together, if the block ends well."""
    with tempfile.TemporaryDirectory(prefix=".cwb-", dir=_nearest_existing(folder)) as scratch:
        draft, replaced = Path(scratch, "new"), Path(scratch, "old")
        draft.mkdir()
        replaced.mkdir()
        yield draft
        with contextlib.ExitStack() as undo:
            for missing in reversed([p for p in (folder, *folder.parents) if not p.exists()]):
                if not missing.exists():
                    missing.mkdir()
                    undo.callback(missing.rmdir)
            for file in sorted(draft.iterdir()):
                target = folder / file.name
                if os.path.lexists(target):
                    undo.callback(_put_back, replaced / file.name, target)
                    os.replace(target, replaced / file.name)
                else:
                    undo.callback(target.unlink, missing_ok=True)
                os.replace(file, target)
            undo.pop_all()


def _put_back(kept: Path, target: Path) -> None:
    if os.path.lexists(kept):
        os.replace(kept, target)


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
