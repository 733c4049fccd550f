"""Saved studies open without their functions."""

import json
import shutil
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cwb
from cwb.montecarlo import ChangedStudyError, FailedRunsWarning, structure
from tests.montecarlo.saved import GRID, KEY, RUNS, Pair, everything, first_release, untraced

STUDIES = Path(__file__).with_name("studies")


def expected(function):
    return jax.jit(jax.vmap(lambda run: function(jax.random.fold_in(KEY, run))))(np.arange(RUNS))


def assert_is_everything(values):
    [pair] = values["types"][3]
    assert (type(pair).__name__, pair._fields) == ("Pair", Pair._fields)
    values["types"][3][0] = Pair(*pair)
    chex.assert_trees_all_close(values, expected(everything), rtol=1e-5)
    assert values["types"][1].dtype == jnp.bfloat16
    assert (values["grid"].grid, values["grid"].names) == (GRID, ("a", "b"))
    assert values["line"].converged.all()
    chex.assert_trees_all_equal_shapes_and_dtypes(values, expected(everything))


def test_format_1_opens_as_its_leaves():
    study, values = cwb.load_study(STUDIES / "v1"), expected(first_release)
    # That release's `Result` ended at `edge`.
    values["line"] = list(vars(values["line"]).values())[:6]
    leaves = jax.tree.leaves(values)
    chex.assert_trees_all_close(study.values, leaves, rtol=1e-5)
    chex.assert_trees_all_equal_dtypes(study.values, leaves)
    assert (study.runs, study.resumed, study.failed.sum()) == (RUNS, RUNS, 0)


def test_format_2_opens_with_its_structure():
    assert_is_everything(cwb.load_study(STUDIES / "v2").values)


def test_a_result_gets_the_fields_that_it_was_saved_without():
    result = cwb.barycenter(cwb.Quantiles([[0, 1], [2, 4]]), np.eye(2))
    saved = structure.describe(result)
    saved |= {name: saved[name][:6] for name in ("fields", "children")}
    rebuilt = structure.rebuild(saved, iter(jax.tree.leaves(result)))
    chex.assert_trees_all_equal(rebuilt, result)
    chex.assert_trees_all_equal_shapes_and_dtypes(rebuilt, result)


@pytest.mark.parametrize("traced", [True, False])
def test_a_study_opens_as_it_was_returned(traced, tmp_path):
    study = cwb.monte_carlo(everything, KEY, RUNS, directory=tmp_path, traced=traced)
    loaded = cwb.load_study(str(tmp_path))
    assert loaded.summary().equals(study.summary())
    assert_is_everything(loaded.values)


def test_a_study_that_cannot_be_resumed_says_how_to_open_it(tmp_path):
    folder = shutil.copytree(STUDIES / "v1", tmp_path / "study")
    with pytest.raises(ChangedStudyError, match="load_study"):
        cwb.monte_carlo(jax.random.normal, KEY, RUNS, directory=folder)
    assert cwb.load_study(folder).runs == RUNS


def test_a_study_saved_before_responses_had_sizes_opens_whole_and_is_not_added_to(tmp_path):
    folder = shutil.copytree(STUDIES / "v2_untraced", tmp_path / "study")
    with pytest.raises(ChangedStudyError, match="load_study"):
        cwb.monte_carlo(untraced(0.01), KEY, RUNS + 2, directory=folder, traced=False)
    study, fresh = cwb.load_study(folder), cwb.monte_carlo(untraced(), KEY, RUNS, traced=False)
    np.testing.assert_allclose(study.values[0].values, fresh.values[0].values, rtol=1e-6)
    np.testing.assert_allclose(study.values[1], fresh.values[1], rtol=1e-6)


def test_failed_solves_stay_failed(tmp_path):
    def sometimes(key):
        found = cwb.squared_distance(*cwb.Quantiles(jnp.eye(2).sort()))
        return cwb.Result(**vars(found) | {"status": jax.random.randint(key, (), 0, 2)})

    with pytest.warns(FailedRunsWarning):
        study = cwb.monte_carlo(sometimes, KEY, 9, directory=tmp_path)
    np.testing.assert_array_equal(cwb.load_study(tmp_path).failed, study.values.status == 1)


def test_damage_and_gaps_are_reported_and_nothing_is_deleted(tmp_path):
    whole = cwb.monte_carlo(jax.random.normal, KEY, 9, chunk_size=3, directory=tmp_path).values
    first, second, _ = sorted(tmp_path.glob("*.npz"))
    shutil.copy(first, tmp_path / "runs-copy.npz")
    second.write_bytes(second.read_bytes()[:50])
    (tmp_path / "study.json").unlink()
    with pytest.warns(UserWarning, match="damaged"), pytest.warns(match="lacks 3 runs .*run 3"):
        study = cwb.load_study(tmp_path)
    np.testing.assert_array_equal(study.values, whole[[0, 1, 2, 6, 7, 8]])
    assert second.exists()


def test_what_is_no_study_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no directory"):
        cwb.load_study(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match=r"no saved runs.*v1.*v2"):
        cwb.load_study(STUDIES)
    (tmp_path / "study.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ValueError, match="later version"):
        cwb.load_study(tmp_path)


@pytest.mark.filterwarnings("ignore:.*is damaged")
def test_no_flipped_bit_spoils_the_other_runs(tmp_path):
    def run(key):
        return {"u": jax.random.uniform(key), "v": jax.random.normal(key)}

    study = cwb.monte_carlo(run, jax.random.key(0), 4, chunk_size=2, directory=tmp_path)
    path = max(tmp_path.glob("runs-*.npz"))
    content = path.read_bytes()
    for place, byte in enumerate(content):
        path.write_bytes(content[:place] + bytes([byte ^ 1]) + content[place + 1 :])
        opened = cwb.load_study(tmp_path)
        assert opened.runs in (2, 4)
        np.testing.assert_array_equal(opened.values["v"], study.values["v"][: opened.runs])
