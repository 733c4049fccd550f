"""Writing that is all or nothing, for one file or for several in a folder."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path


@contextlib.contextmanager
def staged_file(path: Path, *, suffix: str = ".tmp") -> Iterator[Path]:
    """A draft file that replaces ``path`` in one step, if the block ends well.

    The draft is on disk before it is renamed, and takes the permissions of the file it replaces.
    Its name ends in ``suffix``, from which some writers take their format.
    """
    # Not tempfile's, whose files only their owner may read.
    draft = path.with_name(f".cwb-{secrets.token_hex(8)}{suffix}")
    draft.touch(exist_ok=False)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def staged_folder(
    folder: Path, *, outdated: Iterable[str] = (), confirm: Callable[[], None] = lambda: None
) -> Iterator[Path]:
    """A draft folder whose files move into ``folder`` together, if the block ends well.

    Args:
        folder: Where the files go. It is made if need be.
        outdated: Files to remove from ``folder``, even if the draft has none in their place.
        confirm: Called once all have moved. If it raises, they are moved back.
    """
    with tempfile.TemporaryDirectory(prefix=".cwb-", dir=nearest_existing(folder)) as scratch:
        draft, replaced = Path(scratch, "new"), Path(scratch, "old")
        draft.mkdir()
        replaced.mkdir()
        yield draft
        with contextlib.ExitStack() as undo:
            for missing in reversed([p for p in (folder, *folder.parents) if not p.exists()]):
                if not missing.exists():
                    missing.mkdir()
                    undo.callback(missing.rmdir)
            drafted = os.listdir(draft)
            for name in sorted({*drafted, *outdated}):
                target = folder / name
                if os.path.lexists(target):
                    undo.callback(_put_back, replaced / name, target)
                    os.replace(target, replaced / name)
                else:
                    undo.callback(target.unlink, missing_ok=True)
                if name in drafted:
                    os.replace(draft / name, target)
            confirm()
            undo.pop_all()


def _put_back(kept: Path, target: Path) -> None:
    if os.path.lexists(kept):
        os.replace(kept, target)


def nearest_existing(folder: Path) -> Path:
    """The folder itself, or the closest of its parents that exists."""
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
