"""A directory belongs to one study."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cwb.montecarlo import ChangedStudyError
from cwb.montecarlo.outputs import Outputs
from cwb.montecarlo.store import Chunk, Store, chunk_files


def opened(directory, program):
    return Store(directory, {"key": "07", "program": program})


def restored(store, runs):
    outputs = Outputs(runs)
    for indices, leaves, _ in store.chunks():
        outputs.add(indices, leaves)
    return outputs.leaves[0][outputs.done].tolist()


@pytest.mark.parametrize("programs", [[1, 2], [1, 1, 1], [1, 2, 1, 2]])
def test_of_studies_that_start_together_one_wins(programs, tmp_path, monkeypatch):
    together = threading.Barrier(len(programs), timeout=60)

    def look_together(directory):
        """Every study finds the directory empty before any writes to it."""
        found = chunk_files(directory)
        together.wait()
        return found

    def start(run):
        try:
            store = opened(tmp_path / "new", str(programs[run]))
        except ChangedStudyError:
            return None
        store.save(Chunk(np.array([run]), [np.array([float(programs[run])])]))
        return programs[run]

    with monkeypatch.context() as patch, ThreadPoolExecutor(len(programs)) as pool:
        patch.setattr("cwb.montecarlo.store.chunk_files", look_together)
        winners = list(filter(None, pool.map(start, range(len(programs)))))
    assert winners == [winners[0]] * programs.count(winners[0])
    assert restored(opened(tmp_path / "new", str(winners[0])), len(programs)) == winners
    assert not list(tmp_path.rglob(".*"))


def test_a_running_study_saves_nothing_in_a_directory_that_has_changed_hands(tmp_path):
    first = opened(tmp_path / "study", "1")
    shutil.rmtree(tmp_path / "study")
    opened(tmp_path / "study", "2")
    with pytest.raises(ChangedStudyError, match="function differs"):
        first.save(Chunk(np.array([0]), [np.ones(1)]))
    assert os.listdir(tmp_path / "study") == ["study.json"]


def test_format_1_is_resumed(tmp_path):
    manifest = '{"format": 1, "key": "07", "program": "1"}'
    (tmp_path / "study.json").write_text(manifest)
    np.savez(tmp_path / "runs-000000000-000000001.npz", [5.0, 6.0], indices=np.uint32([0, 1]))
    assert restored(opened(tmp_path, "1"), 3) == [5, 6]
    assert (tmp_path / "study.json").read_text() == manifest
