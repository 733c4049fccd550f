"""What an accelerator's program must not hold, checked without one."""

import re

import jax

from cwb import backends


def assert_suits_accelerators(run):
    """Lower four vmapped runs of a function of a key for CUDA and TPU."""
    with backends.planned_for("tpu"):
        runs, keys = jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), 4)
        text = jax.export.export(runs, platforms=["cuda", "tpu"])(keys).mlir_module()
    # A barrier on a flag is how a branch is made to steer the CPU's compiler.
    unsuited = re.findall(r"callback.*|.{0,80}f64>|optimization_barrier \S+ : tensor<i1>", text)
    assert not unsuited, unsuited
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in product or "f32" not in product, product
