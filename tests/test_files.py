import os

import pytest

from cwb.files import staged_file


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
