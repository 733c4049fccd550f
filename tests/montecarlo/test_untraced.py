"""Studies of functions that JAX cannot trace."""

import enum
import functools
import subprocess
import sys
from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import cwb
from cwb.montecarlo import ChangedStudyError, FailedRunsWarning

KEY = jax.random.key(7)
UNIFORM = np.array([jax.random.uniform(jax.random.fold_in(KEY, run)) for run in range(8)])
untraced = functools.partial(cwb.monte_carlo, key=KEY, runs=8, traced=False)


def rival(key):
    x = np.arange(4.0)[:, None]
    return LinearRegression().fit(x, jax.random.uniform(key) * x[:, 0]).coef_[0]


def estimated(key):
    return cwb.from_samples([jax.random.uniform(key) + np.array([-1.0, 0, 1])]).mean()[0, 0]


def branching(key):
    u = jax.random.uniform(key)
    return u if u > 0 else -u


def seeding(key):
    np.random.default_rng(key)


@pytest.mark.parametrize("function", [rival, estimated, branching])
def test_the_runs_have_the_same_keys(function):
    study = untraced(function)
    np.testing.assert_allclose(study.values, UNIFORM, atol=1e-6)
    assert study.summary().loc["value", "mean"] == pytest.approx(UNIFORM.mean(), abs=1e-6)


@pytest.mark.parametrize("function", [rival, estimated, branching, seeding])
def test_tracing_such_a_function_names_the_option(function):
    with pytest.raises((TypeError, ValueError)) as caught:
        cwb.monte_carlo(function, KEY, 3)
    assert "traced=False" in str(caught.value)


def test_a_plain_fault_is_not_put_down_to_tracing():
    with pytest.raises(KeyError) as caught:
        cwb.monte_carlo(lambda key: {}["absent"], KEY, 3)
    assert caught.value.args == ("absent",)


def test_a_whole_number_in_the_first_run_cuts_off_no_later_one(tmp_path):
    def mixed(key):
        u = float(jax.random.uniform(key))
        return 0 if u == UNIFORM[0] else np.nan if u == UNIFORM[5] else u

    with pytest.warns(FailedRunsWarning, match="1 of 8"):
        study = untraced(mixed, directory=tmp_path, chunk_size=1)
    expected = np.r_[0, UNIFORM[1:5], np.nan, UNIFORM[6:]]
    np.testing.assert_array_equal(study.values, expected)
    np.testing.assert_array_equal(cwb.load_study(tmp_path).values, expected)


def test_an_error_loses_no_run_and_none_is_repeated(tmp_path):
    calls = []

    def fragile(key):
        calls.append(key)
        if len(calls) == 4:
            raise RuntimeError("once")
        return {"u": jax.random.uniform(key)}

    with pytest.raises(RuntimeError, match="This was run 3"):
        untraced(fragile, directory=tmp_path)
    for resumed in (3, 8):
        study = untraced(fragile, directory=tmp_path)
        assert (study.resumed, len(calls)) == (resumed, 9)
        np.testing.assert_array_equal(study.values["u"], UNIFORM)


def test_a_changed_function_is_refused(tmp_path):
    def study(n=3, entry=0.0, fit_intercept=True, helper=lambda u: u + 1, key=KEY):
        settings, table = {"n": n}, np.append(np.zeros(5000), entry)
        model = LinearRegression(fit_intercept=fit_intercept)

        def run(key):
            model.fit([[0], [1]], [0, 1])
            return helper(float(jax.random.uniform(key))) * settings["n"] + table.sum()

        return untraced(run, key=key, directory=tmp_path)

    study()
    for change, named in [
        ({"n": 4}, "settings"),
        ({"entry": 1.0}, "table"),
        ({"fit_intercept": False}, "model"),
        ({"helper": lambda u: u + 2}, "code of helper"),
        ({"key": jax.random.key(8)}, "key differs"),
    ]:
        with pytest.raises(ChangedStudyError, match=named):
            study(**change)
    with pytest.raises(ChangedStudyError, match="function differs"):
        cwb.monte_carlo(jax.random.uniform, KEY, 8, directory=tmp_path)
    assert study().resumed == 8


SETTINGS = {
    "class": "class C:\n n = {}\ndef run(key): return C.n",
    "default": "@dataclass\nclass C:\n n: int = {}\ndef run(key): return C().n",
    "method": "class A:\n def n(self): return {}\nclass B(A): ...\ndef run(key): return B().n()",
    "property": "class C:\n n = property(lambda _: {})\nc = C()\ndef run(key): return c.n",
    "bound": "class C:\n def n(_): return {}\n def run(s, k): return s.n()\nrun = C().run",
    "enum": "class E(enum.Enum):\n A = {}\ndef run(key): return E.A.value",
    "lambdas": "m = [lambda: {}, lambda: 0]\ndef run(key): return m[0]()",
    "closures": "m = [(lambda n: lambda: n)(n) for n in (0, {}, 9)]\ndef run(key): return m[1]()",
    "field": "@dataclass(slots=True)\nclass C:\n x: object\n"
    "c = C(np.insert(np.zeros(2000), 1000, {}))\ndef run(key): return c.x.sum()",
    "columns": "d = pd.DataFrame([[1, 2]], columns=np.roll([1, 0], {}))\nrun = lambda k: d[0][0]",
}


@pytest.mark.parametrize("source", SETTINGS.values(), ids=SETTINGS)
def test_a_setting_is_noticed_wherever_the_script_keeps_it(source, tmp_path):
    def study(setting):
        script = {"__name__": __name__, "dataclass": dataclass, "enum": enum, "np": np, "pd": pd}
        exec(source.format(setting), script)
        return untraced(script["run"], directory=tmp_path)

    assert (study(1).values == 1).all()
    assert study(1).resumed == 8
    with pytest.raises(ChangedStudyError, match="function differs"):
        study(2)


def test_resuming_with_a_generator_of_its_own_warns(tmp_path):
    def study(runs):
        rng = np.random.default_rng(0)
        return untraced(lambda key: rng.normal(), runs=runs, directory=tmp_path)

    study(2)
    with pytest.warns(UserWarning, match="generator in rng"):
        assert study(4).resumed == 2


def test_a_finished_study_comes_back_as_it_was(tmp_path):
    @jax.tree_util.register_dataclass
    @dataclass
    class Scores:
        by_norm: dict
        label: str = field(default="mine", metadata={"static": True})

    def run(key):
        return Scores({1: 0.0, np.inf: jax.random.uniform(key)})

    for resumed in (0, 8):
        study = untraced(run, directory=tmp_path)
        assert (study.resumed, study.values.label) == (resumed, "mine")
    assert cwb.load_study(tmp_path).mean().by_norm[np.inf] == pytest.approx(UNIFORM.mean())


def test_a_masked_entry_has_failed():
    with pytest.warns(FailedRunsWarning):
        study = untraced(lambda key: np.ma.array([1, 99], mask=[False, True]))
    np.testing.assert_array_equal(study.mean(), [1, np.nan])


def test_another_process_resumes_the_study(tmp_path):
    script = """if True:
        import abc, functools, sys, jax, numpy as np, scipy.stats, cwb
        class Design(abc.ABC):
            law = scipy.stats.norm()
            def __init__(self):
                self.kinds, self.grid = {"a", "b", "c"}, cwb.Grid([(0, 1)], (3,))
            def run(self, size, key):
                return size * ("a" in {"a", "b"}) * len(self.kinds) * np.pi
        run = functools.partial(Design().run, 2)
        study = cwb.monte_carlo(run, jax.random.key(0), 2, directory=sys.argv[1], traced=False)
        print(study.resumed)
    """
    command = [sys.executable, "-c", script, tmp_path]
    assert [int(subprocess.check_output(command)) for _ in range(2)] == [0, 2]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda key: np.ones(1 + (branching(key) == UNIFORM[2])), r"run 2 gave \[\(2,\)\]"),
        (lambda key: {float(branching(key)): 1}, "same structure"),
        (lambda key: "text", "returned a str"),
        (lambda key: None, "no arrays"),
        (lambda key: key, "random key"),
    ],
)
def test_outputs_that_make_no_study_are_named(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        untraced(function)
