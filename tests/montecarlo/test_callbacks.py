"""A study's program does not show the Python that it calls back, so that has a digest too."""

import functools
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental import io_callback
from scipy import special, stats

import cwb
from cwb.montecarlo import ChangedStudyError

KEY, NUMBER = jax.random.key(0), jax.ShapeDtypeStruct((), np.float32)
FACTOR = 2


def pure(callback, u):
    return jax.pure_callback(callback, NUMBER, u, vmap_method="sequential")


def impure(callback, u):
    return io_callback(callback, NUMBER, u)


def in_a_loop(callback, u):
    return jax.lax.fori_loop(0, 2, lambda _, u: jax.jit(lambda u: pure(callback, u))(u), u)


def study(callback, runs, folder, call=pure):
    def run(key):
        return call(callback, jax.random.uniform(key))

    return cwb.monte_carlo(run, KEY, runs, directory=folder, chunk_size=2)


def times(factor):
    return lambda u: np.float32(factor * u)


def times_the_global(u):
    return np.float32(FACTOR * u)


def through_a_helper(u):
    return times_the_global(u)


@pytest.mark.parametrize(
    ("before", "after", "call"),
    [
        (lambda u: np.sin(u), lambda u: np.cos(u), pure),
        (np.sin, np.cos, pure),
        (times(2), times(3), impure),
        (times(np.array(2.0)), times(np.array(3.0)), in_a_loop),
        (functools.partial(np.add, np.float32(1)), functools.partial(np.add, np.float32(2)), pure),
    ],
)
def test_a_changed_callback_is_refused_and_the_same_one_resumes(before, after, call, tmp_path):
    study(before, 2, tmp_path, call)
    with pytest.raises(ChangedStudyError, match="callback 1"):
        study(after, 4, tmp_path, call)
    assert cwb.load_study(tmp_path).runs == 2
    assert study(before, 4, tmp_path, call).resumed == 2


def test_runs_whose_callbacks_were_not_recorded_are_not_added_to(tmp_path):
    study(np.sin, 2, tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    del manifest["settings"]
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    with pytest.raises(ChangedStudyError, match="did not record the function's callbacks"):
        study(np.cos, 4, tmp_path)
    assert cwb.load_study(tmp_path).runs == 2


def test_a_changed_global_is_named(tmp_path, monkeypatch):
    study(through_a_helper, 2, tmp_path)
    monkeypatch.setitem(globals(), "FACTOR", 3)
    with pytest.raises(ChangedStudyError, match="FACTOR"):
        study(through_a_helper, 2, tmp_path)


def test_a_counter_and_a_traced_shape_are_not_settings(tmp_path):
    calls = []

    def counting(_, u):
        return pure(lambda v: calls.append(1) or np.asarray(v, u.dtype), u)

    study(None, 2, tmp_path, counting)
    assert calls and study(None, 4, tmp_path, counting).resumed == 2


def test_a_callback_that_returns_nothing_may_change(tmp_path):
    def logging(log, u):
        jax.debug.callback(log, u)
        return u

    study(lambda u: None, 2, tmp_path, logging)
    assert study(lambda u: str(u), 4, tmp_path, logging).resumed == 2


def with_libraries(_, u):
    normal = stats.norm(1, 2)
    return pure(through_a_helper, pure(special.erf, u)) + pure(
        lambda v: np.float32(normal.cdf(v)), u
    )


def test_an_unchanged_study_resumes_in_a_new_process(tmp_path):
    study(None, 2, tmp_path, with_libraries)
    script = (
        "import sys; from tests.montecarlo.test_callbacks import study, with_libraries;"
        "assert study(None, 4, sys.argv[1], with_libraries).resumed == 2"
    )
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=root, check=True)
