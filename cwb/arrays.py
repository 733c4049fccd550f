"""Small tools for code that runs both on concrete values and under a JAX trace."""

import functools
import numbers
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

# A NumPy array on the host, or a JAX array or tracer.
AnyArray = Any
T = TypeVar("T")

# The share of a spread that the rounding of its values may reach without a word.
COARSEST = 0.01
# Operations that take about a millisecond.
_NEGLIGIBLE = 2**21


def is_concrete(*trees: Any) -> bool:
    """Whether every value in ``trees`` is known now, rather than traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager(*trees: Any) -> bool:
    """Whether ``trees`` are concrete and no trace is under way, where even constants are traced."""
    return is_concrete(trees, jax.device_put(0))


def power_of_two(count: int) -> int:
    """The least power of two that is ``count`` or more."""
    return 2 ** (count - 1).bit_length()


def padded_size(count: int) -> int:
    """``count`` rounded up to 2, 4, 6, 8, 12, 16, 24, 32, 40, 48, 56, 64, 80, ...: few compile."""
    step = max(power_of_two(count) // (4 if count <= 32 else 8), 2)
    return -(-max(count, 1) // step) * step


def capacity(count: int, cost: int) -> int:
    """A coarser `padded_size`, for items that each ``cost`` about so many operations.

    It is a power of two, and no fewer than take a negligible time, up to 128.
    """
    count = max(count, min(128, power_of_two(_NEGLIGIBLE // cost + 1) // 2))
    return power_of_two(count) if count <= 1024 else padded_size(count)


def as_numbers(value: Any, name: str) -> AnyArray:
    """Convert user input: to NumPy float64 if it is concrete, else to JAX's float."""
    if not is_concrete(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind in "mMc":
            raise TypeError("got None, dates or complex numbers")
        return np.asarray(array, np.float64)
    except (TypeError, ValueError) as cause:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {cause}") from None


def as_count(count: Any, name: str, least: int = 1) -> int:
    """A static whole number."""
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {count!r}")
    return int(count)


def as_positive(value: Any, name: str) -> float:
    """Convert a setting that must be a concrete, positive number."""
    if not is_concrete(value):
        raise TypeError(f"{name} is static: pass a number, not a traced value")
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not (is_number and 0 < value < np.inf):
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def as_list(option: Any) -> list[Any]:
    """An option that takes one item or several, as a list."""
    if option is None:
        return []
    return [option] if isinstance(option, str) or not np.iterable(option) else list(option)


def to_device(value: AnyArray) -> jax.Array:
    """Convert to JAX's float, keeping concrete values concrete inside a trace."""
    with jax.ensure_compile_time_eval():
        if isinstance(value, np.ndarray):
            # Converted on the host, where a new shape compiles nothing.
            return jax.device_put(value.astype(jnp.result_type(float)))
        return jnp.asarray(value, float)


def as_host(tree: T) -> T:
    """Concrete arrays in NumPy, where indexing and arithmetic compile nothing; tracers stay."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if _is_on_device(leaf) else leaf, tree)


def as_jax(tree: Any) -> Any:
    """The inverse of `as_host`. Concrete values stay concrete, even inside a trace."""
    leaves, structure = jax.tree.flatten(tree)
    on_host = {k: leaf for k, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)}
    with jax.ensure_compile_time_eval():
        moved = dict(enumerate(leaves)) | jax.device_put(on_host)
    return jax.tree.unflatten(structure, moved.values())


def _is_on_device(leaf: Any) -> bool:
    is_known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return is_known and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def namespace(*arrays: AnyArray) -> Any:
    """NumPy where all values are concrete, so that they keep float64; else ``jax.numpy``."""
    return np if is_concrete(arrays) else jnp


def epsilon() -> float:
    """The rounding unit of JAX's float, which the data have even when NumPy holds them."""
    return float(np.finfo(jax.dtypes.result_type(float)).eps)


def rounding_of(values: AnyArray) -> AnyArray:
    """How far each value may have moved on its way into float32, or into its trace's type.

    Whole numbers that the type can count to are taken as exact.
    """
    xp = namespace(values)
    values = values if xp is np else jax.lax.stop_gradient(values)
    half_step = float(np.finfo(np.float32 if xp is np else values.dtype).eps) / 2
    exact = (values == xp.round(values)) & (abs(values) <= 1 / half_step)
    return xp.where(exact, 0, xp.ldexp(half_step / 2, xp.frexp(values)[1]))


def name_first(flags: AnyArray, noun: str = "item") -> str:
    """Name the first flagged entry of a batch for a message, as in ``item 3 (and 2 more)``."""
    flags = np.asarray(flags)
    if flags.ndim == 0:
        return f"the {noun}"
    found = np.argwhere(flags).tolist()
    index = found[0][0] if flags.ndim == 1 else tuple(found[0])
    return f"{noun} {index}" + (f" (and {len(found) - 1} more)" if len(found) > 1 else "")


def refuse(flags: AnyArray, problem: str, noun: str = "item") -> None:
    """Raise a ``ValueError`` that names the first flagged entry, if there is one."""
    if np.any(flags):
        raise ValueError(f"{name_first(flags, noun)} {problem}")


def indicator(mask: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """1 inside a domain and 0 outside it. With no mask, the domain is everything."""
    return np.ones(shape) if mask is None else mask.astype(float)


def matmul(left: AnyArray, right: AnyArray) -> jax.Array:
    """A matrix product at full precision, which accelerators do not give float32 by default."""
    return jnp.matmul(left, right, precision="highest")


def einsum(subscripts: str, *operands: AnyArray) -> jax.Array:
    """``jax.numpy.einsum`` at full precision."""
    return jnp.einsum(subscripts, *operands, precision="highest")


def sum_rows(rows: jax.Array) -> jax.Array:
    """The sum over the first axis. A few rows are added one by one, which XLA fuses."""
    return functools.reduce(jnp.add, rows) if len(rows) <= 8 else rows.sum(axis=0)


def along(vector: AnyArray, axis: int, ndim: int) -> AnyArray:
    """Reshape ``vector`` to broadcast along ``axis`` of the last ``ndim`` axes of an array."""
    return vector.reshape((-1,) + (1,) * (ndim - axis - 1))


def apply_along(matrix: AnyArray, array: AnyArray, axis: int) -> jax.Array:
    """Multiply one axis of ``array`` by a matrix of shape (new, old)."""
    return jnp.moveaxis(matmul(jnp.moveaxis(array, axis, -1), matrix.T), -1, axis)


def apply_per_axis(matrices: Any, array: AnyArray) -> jax.Array:
    """Multiply each of the last ``len(matrices)`` axes of ``array`` by its (new, old) matrix."""
    for axis, matrix in enumerate(matrices, start=-len(matrices)):
        array = apply_along(matrix, array, axis)
    return array
