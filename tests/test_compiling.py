import gc

import chex
import jax
import numpy as np

from cwb.compiling import compiled, programs


def test_a_quick_function_nests_in_every_transformation():
    power = compiled("exponent")(lambda x, exponent: x**exponent)
    assert power(2.0, exponent=3) == 8
    assert jax.jit(lambda: power(2.0, exponent=3))() == 8
    slopes = jax.vmap(jax.grad(lambda x: power(x, exponent=3)))(np.array([1.0, 2.0]))
    np.testing.assert_array_equal(slopes, [3, 12])


def test_dropped_programs_are_freed_and_the_users_are_kept(monkeypatch):
    def live(name):
        gc.collect()
        executables = jax.devices()[0].client.live_executables()
        return sum(each.hlo_modules()[0].name == f"jit_{name}" for each in executables)

    @compiled()
    def ours(x):
        return jax.lax.fori_loop(0, 3, lambda _, y: jax.numpy.sin(y), x)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def theirs(x):
        return ours(x)

    monkeypatch.setattr(programs, "_programs", programs._Programs())
    monkeypatch.setattr(programs, "_MOST_OPERATIONS", 2.5 * programs._OVERHEAD)
    expected = theirs(np.ones(1))
    for size in range(1, 7):
        ours(np.ones(size))
    assert (live("ours"), live("theirs")) == (2, 1)
    assert theirs(np.ones(1)) == expected == ours(np.ones(1))
