import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cwb
from cwb import backends
from cwb.montecarlo import ChangedStudyError, FailedRunsWarning
from cwb.montecarlo.chunks import chunk_function

KEY = jax.random.key(7)


def draw(key):
    return {"bits": jax.random.bits(key, (3,)), "normal": jax.random.normal(key)}


def loop(function, runs):
    outputs = [function(jax.random.fold_in(KEY, run)) for run in range(runs)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


@pytest.mark.parametrize("chunk_size", [None, 1, 4, 100])
def test_a_run_depends_on_the_key_and_its_number_alone(chunk_size):
    study = cwb.monte_carlo(draw, KEY, 10, chunk_size=chunk_size)
    expected = loop(draw, 10)
    np.testing.assert_array_equal(study.values["bits"], expected["bits"])
    np.testing.assert_allclose(study.values["normal"], expected["normal"], rtol=1e-6)


def test_old_style_keys_give_the_same_runs():
    study = cwb.monte_carlo(draw, jax.random.PRNGKey(7), 10)
    np.testing.assert_array_equal(study.values["bits"], loop(draw, 10)["bits"])


def test_the_function_is_traced_once(tmp_path):
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(draw, n=1)
    assert cwb.monte_carlo(counted, KEY, 10, chunk_size=4, directory=tmp_path).runs == 10


def test_chunks_fit_the_memory_budget():
    def hungry(key):
        matrix = jax.random.normal(key, (100, 100))
        return (matrix @ matrix).sum()

    size = cwb.monte_carlo(hungry, KEY, 200, memory=2e6).chunk_size
    assert 1 < size <= 2e6 / (2 * 4 * 100**2)
    assert cwb.monte_carlo(hungry, KEY, 2, memory=1).chunk_size == 1


def test_light_runs_share_large_chunks_that_still_fit_the_budget():
    def light(key):
        return jnp.sort(jax.random.normal(key, (100,)))

    roomy, tight = (cwb.monte_carlo(light, KEY, 3000, memory=memory) for memory in (256e6, 3e5))
    assert roomy.chunk_size == 1000
    assert 32 < tight.chunk_size <= 3e5 / (4 * 100)
    np.testing.assert_allclose(tight.values, roomy.values, atol=1e-6)


def heavy(key):
    """A loop whose length differs from run to run, on an array that fills a CPU by itself."""
    start = jax.random.uniform(key, (2**15,)) * jax.random.uniform(key)
    return jax.lax.while_loop(lambda a: a.max() > 0.01, lambda a: a / 2, start)[:3]


@pytest.mark.parametrize("options", [{}, {"chunk_size": 7}, {"memory": 1}])
def test_heavy_runs_take_turns_and_stay_in_order(options, tmp_path):
    study = cwb.monte_carlo(heavy, KEY, 100, directory=tmp_path, **options)
    np.testing.assert_allclose(study.values, loop(jax.jit(heavy), 100), rtol=1e-6)
    np.testing.assert_array_equal(cwb.load_study(tmp_path).values, study.values)


def test_a_heavy_run_computes_only_the_branch_that_it_takes():
    taken = []

    def branching(key):
        mean = jax.random.uniform(key, (2**15,)).mean()
        jax.lax.cond(mean > 2, lambda: jax.debug.callback(taken.append, mean), lambda: None)
        return mean

    assert cwb.monte_carlo(branching, KEY, 8, chunk_size=4).mean() == pytest.approx(0.5, abs=0.01)
    assert not taken


def test_an_accelerators_chunk_fills_its_own_memory_unless_told_otherwise(monkeypatch):
    def size(device_bytes, **options):
        monkeypatch.setattr(backends, "usable_bytes", lambda: device_bytes)
        with backends.planned_for("gpu"):
            study = cwb.monte_carlo(heavy, KEY, 100, **options)
        np.testing.assert_allclose(study.values, expected, rtol=1e-6)
        return study.chunk_size

    expected = loop(jax.jit(heavy), 100)
    assert 1 < size(4e6) <= 4e6 / (4 * 2**15)
    assert size(40e9) == size(4e6, memory=256e6) == 100


def test_failed_entries_are_counted_kept_and_left_out_of_their_own_statistics():
    def sometimes(key):
        u = jax.random.uniform(key)
        return {"u": u, "risky": jnp.stack([jnp.where(u < 0.3, jnp.nan, u), 1 / (u < 0.9)])}

    u = loop(jax.random.uniform, 40).astype(float)
    failed = (u < 0.3) | (u >= 0.9)
    with pytest.warns(FailedRunsWarning, match=f"{failed.sum()} of 40 runs failed"):
        study = cwb.monte_carlo(sometimes, KEY, 40)

    kept = u[u >= 0.3]
    np.testing.assert_array_equal(study.failed, failed)
    assert np.isinf(study.values["risky"][:, 1]).sum() == (u >= 0.9).sum() > 0
    assert repr(study) == f"Study(runs=40, failed={failed.sum()})"
    assert study.mean()["u"] == pytest.approx(u.mean())
    assert study.summary().loc["risky[0]"].to_dict() == pytest.approx(
        {
            "mean": kept.mean(),
            "standard_error": kept.std(ddof=1) / np.sqrt(len(kept)),
            "median": np.median(kept),
            "runs": 40,
            "failed": 40 - len(kept),
        }
    )


def test_a_result_that_did_not_converge_is_a_failure():
    responses = cwb.Quantiles(np.arange(12.0).reshape(4, 3))

    def local_fit(key):
        x = jax.random.uniform(key, (4,))
        return cwb.predict(cwb.fit(x, responses, cwb.Local(0.25, "uniform")), 0.5)

    x = loop(lambda key: jax.random.uniform(key, (4,)), 30)
    too_few = (abs(x - 0.5) <= 0.25).sum(axis=1) < 2
    with pytest.warns(FailedRunsWarning):
        study = cwb.monte_carlo(local_fit, KEY, 30)
    np.testing.assert_array_equal(study.failed, too_few)
    assert (study.values.status[too_few] == cwb.Status.DEGENERATE_WEIGHTS).all()
    assert np.isfinite(study.mean().values).all()


def test_a_study_grows_shrinks_and_changes_chunk_size_without_recomputing(tmp_path):
    expected = loop(draw, 10)["bits"]
    for runs, chunk_size, resumed in [(6, 4, 0), (10, 3, 6), (5, None, 5)]:
        study = cwb.monte_carlo(draw, KEY, runs, chunk_size=chunk_size, directory=tmp_path)
        assert study.resumed == resumed
        np.testing.assert_array_equal(study.values["bits"], expected[:runs])


def test_every_type_of_output_survives_the_disk(tmp_path):
    def typed(key):
        u = jax.random.uniform(key)
        return u > 0.5, u.astype(jnp.bfloat16), u * 1j, jnp.zeros((0, 2))

    first, second = (cwb.monte_carlo(typed, KEY, 4, directory=tmp_path) for _ in range(2))
    assert second.resumed == 4
    chex.assert_trees_all_equal(first.values, second.values, strict=True)


def test_a_damaged_chunk_is_redone(tmp_path):
    cwb.monte_carlo(draw, KEY, 10, chunk_size=4, directory=tmp_path)
    chunk = sorted(tmp_path.glob("*.npz"))[1]
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.warns(UserWarning, match="damaged"):
        study = cwb.monte_carlo(draw, KEY, 10, chunk_size=4, directory=tmp_path)
    assert study.resumed == 6
    np.testing.assert_array_equal(study.values["bits"], loop(draw, 10)["bits"])


def test_a_constant_passed_as_a_hidden_argument_is_part_of_the_study(tmp_path):
    # JAX reads this setting when it is imported, so the study needs a process of its own.
    script = """if True:
        import sys, jax, numpy as np, pytest, cwb.montecarlo as mc
        def study(entry):
            table = np.append(np.zeros(99), entry)
            inner = jax.jit(lambda index: jax.lax.dynamic_index_in_dim(table, index))
            mc.monte_carlo(lambda _: inner(99), jax.random.key(0), 1, directory=sys.argv[1])
        study(1)
        study(1)
        pytest.raises(mc.ChangedStudyError, study, 2)
    """
    environment = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    subprocess.run([sys.executable, "-c", script, tmp_path], env=environment, check=True)


def test_a_changed_study_is_refused_and_the_saved_runs_are_kept(tmp_path):
    def study(key=KEY, scale=1.0, entry=0.0, name="a"):
        table = np.linspace(0, 1, 100_000, dtype=np.float32)
        table[54_321] = entry
        table = jnp.asarray(table)
        return cwb.monte_carlo(
            lambda key: {name: scale * jax.random.choice(key, table)}, key, 4, directory=tmp_path
        )

    study()
    with pytest.raises(ChangedStudyError, match="key differs"):
        study(key=jax.random.key(8))
    for change in [{"scale": 1.000001}, {"entry": 2.0}, {"name": "b"}]:
        with pytest.raises(ChangedStudyError, match="function differs"):
            study(**change)
    assert study().resumed == 4

    (tmp_path / "study.json").unlink()
    with pytest.raises(ChangedStudyError, match="missing or damaged"):
        study()


def test_the_progress_bar_counts_runs(capsys, monkeypatch):
    monkeypatch.setattr("cwb.montecarlo.outputs._SECONDS_BEFORE_BAR", 0)
    cwb.monte_carlo(draw, KEY, 10, progress=False)
    assert capsys.readouterr().err == ""
    cwb.monte_carlo(draw, KEY, 10, progress="label")
    shown = capsys.readouterr().err
    assert "label" in shown
    assert "10/10" in shown


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"runs": 2.5}, "runs must be"),
        ({"chunk_size": -1}, "chunk_size must be"),
        ({"memory": "1GB"}, "memory must be"),
        ({"devices": []}, "devices is empty"),
        ({"key": 0}, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, "single key"),
        ({"key": jax.random.key(0, impl="rbg")}, "depend on its chunk"),
        ({"function": 3}, "callable"),
        ({"function": lambda key: None}, "no arrays"),
        ({"function": lambda key: key}, "returned a random key"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cwb.monte_carlo(**{"function": draw, "key": KEY, "runs": 3} | change)


def test_a_chunk_lowers_for_accelerators():
    def run(key_data, index):
        return jax.tree.leaves(draw(jax.random.fold_in(jax.random.wrap_key_data(key_data), index)))

    exported = jax.export.export(chunk_function(run, jax.devices()[:1]), platforms=["cuda", "tpu"])(
        jax.random.key_data(KEY), np.arange(4, dtype=np.uint32)
    )
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()
