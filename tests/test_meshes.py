"""cwb on a user's mesh. JAX fixes its devices at the start, so each check has its own process."""

import gc
import subprocess
import sys
import warnings
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import cwb
from benchmarks.solvers import CASES

AT = np.array([0.2, 0.4, 0.6, 1.3], np.float32)
WHOLE, SPLIT = PartitionSpec(), PartitionSpec("queries")


def predictions(fit, at):
    result = cwb.predict(fit, at)
    return result.value.mean(), result.value.covariance(), result.status


def statistics(fit, at):
    # The responses depend on the queries, so that their types too differ between devices.
    key, y = jax.random.key(0), jax.tree.map(lambda leaf: leaf + 0 * at.sum(), fit.y)
    local, fit = (cwb.fit(fit.x, y, model, fit.solver) for model in (cwb.Local(), cwb.Global()))
    numbers = [
        cwb.r_squared(fit).value,
        cwb.permutation_test(fit, key, 19).statistic,
        cwb.anova(y, np.arange(len(y)) % 2, key, permutations=19).statistic,
        cwb.change_point(y, key, permutations=19).statistic,
        cwb.squared_distance(y[0], y[1]).value,
        cwb.predict(local, 0.5).value.mean()[0],
    ]
    return [
        cwb.bootstrap(fit, at, key, resamples=39).estimate,
        cwb.contrast(fit, at, 0.0, key, resamples=39).estimate,
        cwb.predictive(fit, at).value.mean(),
        *(number + 0 * at for number in numbers),
    ]


def on_mesh(work, name):
    """A fit, sharded queries, their mesh, and ``work`` for each device's share of them."""
    fit = cwb.fit(*CASES[name].data(jax.random.key(0), 12), solver=CASES[name].solver)
    mesh = jax.make_mesh((2,), ("queries",))
    mapped = jax.shard_map(work, mesh=mesh, in_specs=(WHOLE, SPLIT), out_specs=SPLIT)
    return fit, jax.device_put(AT, NamedSharding(mesh, SPLIT)), mesh, mapped


def lowers(work, name):
    """JAX checks the types of a mesh before it compiles."""
    fit, at, mesh, mapped = on_mesh(work, name)
    jax.jit(work).lower(fit, at)
    with jax.set_mesh(mesh):
        jax.jit(mapped).lower(fit, at)


def agrees(work, name):
    fit, at, mesh, mapped = on_mesh(work, name)
    expected = jax.jit(work)(fit, AT)
    for context in (None, mesh):
        with jax.set_mesh(context):
            found = [function(fit, at) for function in (work, jax.jit(work), jax.jit(mapped))]
        # A plain call does its statistics in float64, and a traced one in float32.
        answers = jax.device_get([expected, *found])
        chex.assert_trees_all_close(*answers, rtol=1e-5, atol=CASES[name].tolerance)


def derivatives_agree():
    """The responses are shared, so their derivative is a sum over the devices."""

    def work(arguments, at):
        fit, power = arguments
        effect = cwb.bootstrap(fit, at, jax.random.key(0), lambda q: q.values.std() ** power)
        return cwb.predict(fit, at).value.values.std(axis=1) + effect.estimate

    def slopes(function, at):
        def total(y, power, at):
            return function((cwb.fit(fit.x, y), power), at).sum()

        return jax.device_get(jax.jit(jax.grad(total, (0, 1, 2)))(fit.y, 2.0, at))

    fit, at, _, mapped = on_mesh(work, "Quantiles")
    found = slopes(work, AT), slopes(work, at), slopes(mapped, at)
    chex.assert_trees_all_close(*found, rtol=1e-3, atol=1e-6)


def studies_agree():
    def studies():
        at, key = jnp.asarray(AT), jax.random.key(0)

        def closed(key):
            return predictions(cwb.fit(*CASES["Quantiles"].data(key)), at)[0]

        plain = CASES["Quantiles"].predictions
        return [cwb.monte_carlo(run, key, 5).values for run in (closed, plain)]

    expected = studies()
    with jax.set_mesh(jax.make_mesh((2, 1), ("a", "b"))):
        chex.assert_trees_all_close(studies(), expected, atol=1e-5)


@pytest.mark.parametrize(
    "check",
    [
        "agrees(predictions, 'Quantiles'), agrees(statistics, 'Quantiles')",
        "for name in CASES: lowers(predictions, name)",
        "derivatives_agree(), studies_agree()",
        *(
            pytest.param(
                f"for name in {names}: agrees(predictions, name), lowers(statistics, name)",
                marks=pytest.mark.slow,
            )
            for names in (list(CASES)[1:5], list(CASES)[5:])
        ),
    ],
)
def test_on_two_devices(check):
    command = [sys.executable, "-m", "tests.test_meshes", check]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    gc.set_threshold(100_000, 20, 100)  # as in conftest.py
    jax.config.update("jax_num_cpu_devices", 2)
    warnings.simplefilter("ignore", UserWarning)
    exec(sys.argv[1])
