import os

import pytest

from cwb.files import staged_file, staged_folder


def test_an_interrupted_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), staged_file(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.skipif(os.name != "posix", reason="permission bits are POSIX's")
def test_a_new_file_has_the_usual_permissions_and_a_replaced_one_its_own(tmp_path):
    usual, path = tmp_path / "usual", tmp_path / ("n" * 255)
    usual.touch()
    with staged_file(path) as draft:
        draft.write_text("first")
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(0o440)
    with staged_file(path) as draft:
        draft.write_text("second")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("second", 0o440)


@pytest.mark.skipif(os.name != "posix", reason="permission bits are POSIX's")
def test_files_are_drafted_in_ordinary_folders(tmp_path):
    """On Windows a file keeps the permissions that it inherited where it was made."""
    usual, before = tmp_path / "usual", os.umask(0o002)
    try:
        usual.mkdir()
        with staged_folder(usual / "out") as draft:
            (draft / "table.csv").write_text("new")
            modes = {each.stat().st_mode for each in usual.rglob("*") if each.is_dir()}
    finally:
        os.umask(before)
    assert modes == {usual.stat().st_mode}
    assert sorted(each.name for each in usual.rglob("*")) == ["out", "table.csv"]
    assert (usual / "out" / "table.csv").stat().st_mode & 0o777 == 0o664
