"""Writing that is all or nothing, for one file or for several in a folder."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path


@contextlib.contextmanager
def staged_file(path: Path, *, suffix: str = ".tmp") -> Iterator[Path]:
    """A draft file that replaces ``path`` in one step, if the block ends well.

    The draft is on disk before it is renamed, and takes the permissions of the file it replaces.
    Its name ends in ``suffix``, from which some writers take their format.
    """
    draft = path.with_name(_draft_name() + suffix)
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
    scratch = nearest_existing(folder) / _draft_name()
    draft, replaced = scratch / "new", scratch / "old"
    with contextlib.ExitStack() as cleanup:
        scratch.mkdir()
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        draft.mkdir()
        replaced.mkdir()
        yield draft
        undo = cleanup.enter_context(contextlib.ExitStack())
        for missing in reversed([p for p in (folder, *folder.parents) if not p.exists()]):
            if not missing.exists():  # a path with ".." names one folder twice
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


def _draft_name() -> str:
    """A hidden name for a file or folder that is then made in the ordinary way.

    What ``tempfile`` makes is for its owner alone, and on Windows a file keeps those permissions
    when it moves. An ordinary draft inherits those of its folder.
    """
    return f".cwb-{secrets.token_hex(8)}"


def _put_back(original: Path, target: Path) -> None:
    if os.path.lexists(original):
        os.replace(original, target)


def nearest_existing(folder: Path) -> Path:
    """The folder itself, or the closest of its parents that exists."""
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
