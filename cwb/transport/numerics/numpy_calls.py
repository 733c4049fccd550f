"""Functions that are written once, and compile nothing when their values are concrete."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import is_concrete, to_device

P = ParamSpec("P")
T = TypeVar("T")


def numpy_if_concrete(function: Callable[P, T]) -> Callable[P, T]:
    """Run code for either `namespace`: in NumPy's float64, or under a trace in JAX.

    Either way its arguments are rounded to JAX's float, and it returns JAX arrays.
    """

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> T:
        convert = _to_host if is_concrete(args, options) else jnp.asarray
        args, options = jax.tree.map(
            lambda leaf: convert(leaf) if isinstance(leaf, np.ndarray | jax.Array) else leaf,
            (args, options),
        )
        with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
            return jax.tree.map(lambda leaf: to_device(leaf[...]), function(*args, **options))

    return call


def _to_host(array: Any) -> np.ndarray:
    return np.asarray(array).astype(jnp.result_type(float), copy=False).astype(float, copy=False)
