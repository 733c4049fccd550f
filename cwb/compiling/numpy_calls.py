"""Functions that are written once, and compile nothing when their values are concrete."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import is_concrete, is_eager, to_device
from cwb.compiling.programs import compiled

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


def on_host(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Run code written for either `namespace`: in NumPy's float64 if eager, and else under jit.

    It suits small linear algebra, which takes far longer to compile than to run. The traced form
    has no derivative, so it is for what is piecewise constant: a p-value, or a choice.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = compiled(*static_argnames)(function)

        @functools.wraps(function)
        def call(*args: Any, **static: Any) -> Any:
            if is_eager(args):
                with np.errstate(all="ignore"):
                    return function(*jax.tree.map(_as_host_float, args), **static)
            with jax.default_matmul_precision("highest"):
                return jitted(*jax.lax.stop_gradient(args), **static)

        return call

    return decorate


def in_numpy(
    function: Callable[..., dict[str, Any]], shapes: dict[str, tuple[int, ...]], *arrays: Any
) -> dict[str, Any]:
    """Run a search whose sizes change as it goes, in NumPy's float64 even under a trace.

    It returns arrays of these ``shapes``, with no derivative. Traced NaN gives NaN.
    """

    def run(*given: Any) -> dict[str, Any]:
        return function(*(np.asarray(each, np.float64) for each in given))

    if is_concrete(arrays):
        return run(*arrays)
    dtype = jnp.result_type(float)

    # Bits are passed, since the callback's thread may not share a ``jax.enable_x64``.
    def called_back(*words: Any) -> dict[str, np.ndarray]:
        given = [np.ascontiguousarray(each).view(dtype)[..., 0] for each in words]
        is_usable = all(np.isfinite(each).all() for each in given)
        found = run(*given) if is_usable else {k: np.full(v, np.nan) for k, v in shapes.items()}
        return {k: np.array(v, dtype)[..., None].view(np.uint8) for k, v in found.items()}

    kinds = {k: jax.ShapeDtypeStruct((*v, dtype.itemsize), np.uint8) for k, v in shapes.items()}
    words = (jax.lax.bitcast_convert_type(jnp.asarray(each, dtype), np.uint8) for each in arrays)
    found = jax.pure_callback(called_back, kinds, *words, vmap_method="sequential")
    return {name: jax.lax.bitcast_convert_type(each, dtype) for name, each in found.items()}


def _as_host_float(leaf: Any) -> Any:
    is_float = hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, np.floating)
    return np.asarray(leaf, np.float64) if is_float else leaf
