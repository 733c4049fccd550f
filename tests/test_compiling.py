import jax
import numpy as np

from cwb.compiling import compiled


def test_a_quick_function_nests_in_every_transformation():
    power = compiled("exponent")(lambda x, exponent: x**exponent)
    assert power(2.0, exponent=3) == 8
    assert jax.jit(lambda: power(2.0, exponent=3))() == 8
    slopes = jax.vmap(jax.grad(lambda x: power(x, exponent=3)))(np.array([1.0, 2.0]))
    np.testing.assert_array_equal(slopes, [3, 12])
