"""Running cwb's code on a user's mesh of devices.

JAX puts a mesh in the types of arrays: how each is sharded over explicit axes, and under
``shard_map`` over which axes it varies. Every loop and gather would have to state those types.
cwb never communicates between devices, so the types are taken off on entry and put back on return.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

P = ParamSpec("P")
T = TypeVar("T")


def on_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """``function``, which now takes arrays that are sharded or that vary under ``shard_map``."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, options))
        arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        types = [jax.typeof(array) for array in arrays.values()]
        meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        varying = _varying(*arrays.values()) if meshes[0].manual_axes else None
        if mesh is None and not varying:
            return function(*args, **options)

        def of_arrays(arrays: dict[int, Any]) -> T:
            args, options = jax.tree.unflatten(
                structure, (dict(enumerate(leaves)) | arrays).values()
            )
            return function(*args, **options)

        run = functools.partial(_as_if_invariant, of_arrays, varying) if varying else of_arrays
        if mesh is None:
            return run(arrays)
        if is_outside_traces():
            with jax.set_mesh(None):
                return run(jax.tree.map(_on_one_device, arrays))
        # XLA then shares out the work as the inputs' shardings suggest.
        everywhere = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=everywhere)(arrays)

    return call


def is_outside_traces() -> bool:
    """Whether no transformation is under way, which is when JAX lets the mesh be set."""
    with contextlib.suppress(ValueError), jax.set_mesh(None):
        return True
    return False


def _on_one_device(array: jax.Array) -> jax.Array:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = _on_one_device(jax.random.key_data(array))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
    return jax.device_put(np.asarray(array))


def _varying(*arrays: Any) -> frozenset:
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


def _as_if_invariant(function: Callable[[Any], T], axes: frozenset, arrays: Any) -> T:
    """``function`` of arrays that vary over ``axes``, traced as though they did not."""

    def invariant(array: Any) -> Any:
        # Marking a shared value as varying is what sums its derivative over the devices.
        if missing := axes - _varying(array):
            array = jax.lax.pcast(array, tuple(missing), to="varying")
        return _retype.bind(array, varying=frozenset())

    inputs = jax.tree.map(invariant, arrays)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
    # A user's statistic may close over traced values. If those vary, JAX must follow the types.
    if _varying(*program.consts):
        return function(arrays)
    closed = [invariant(c) if isinstance(c, jax.core.Tracer) else c for c in program.consts]
    outputs = jax.core.eval_jaxpr(program.jaxpr, closed, *jax.tree.leaves(inputs))
    outputs = [_retype.bind(output, varying=axes) for output in outputs]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _retyped(aval: Any, varying: frozenset) -> Any:
    if aval.sharding.mesh.empty:  # a constant
        aval = aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=varying))


def _transpose(change: Any, given: Any, varying: frozenset) -> list[Any]:
    return [_retype.bind(change, varying=given.aval.manual_axis_type.varying)]


# The identity, whose result is said to vary over these axes.
_retype = Primitive("retype")
_retype.def_impl(lambda array, varying: array)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda _, array, varying: [array])
ad.deflinear2(_retype, _transpose)
batching.defvectorized(_retype)
