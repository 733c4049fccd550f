"""What an accelerator's program must not hold, checked without one."""

import re

import jax

from cwb import backends


def assert_suits_accelerators(run):
    """Lower four vmapped runs of a function of a key for CUDA and TPU."""
    with backends.planned_for("tpu"):
        runs, keys = jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), 4)
        text = jax.export.export(runs, platforms=["cuda", "tpu"])(keys).mlir_module()
    for unwanted in ("callback", "optimization_barrier", "f64>"):
        assert unwanted not in text
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in product or "f32" not in product, product
