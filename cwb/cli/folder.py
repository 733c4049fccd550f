"""The output folder, which gets all of a run's files or none."""

import os
from collections.abc import Sequence
from pathlib import Path

from cwb.files import nearest_existing


def check_folder(folder: Path, names: Sequence[str], source: Path) -> None:
    """Refuse, before any work, a folder that cannot take these files."""
    nearest = nearest_existing(folder)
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
