"""Derivative rules that hold at every order.

JAX forgets a ``custom_jvp`` rule when it linearises a loop, so a second derivative through
``lax.map`` or ``scan`` would silently miss terms. It cannot forget a primitive's.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# From a value, its inputs and their changes, which are ``None`` where zero, to the value's change.
Rule = Callable[[jax.Array, tuple, tuple], jax.Array]

_identity = Primitive("with_derivative")


def with_derivative(rule: Rule, value: jax.Array, *inputs: Any) -> jax.Array:
    """``value``, which depends on ``inputs`` by a ``rule`` that closes over no tracer."""
    return _identity.bind(jax.lax.stop_gradient(value), *inputs, rule=rule)


def _jvp(primals: tuple, tangents: tuple, rule: Rule) -> tuple[jax.Array, jax.Array]:
    value = _identity.bind(*primals, rule=rule)
    changes = tuple(None if isinstance(change, ad.Zero) else change for change in tangents[1:])
    if all(change is None for change in changes):
        return value, jnp.zeros_like(value)
    return value, rule(value, tuple(primals[1:]), changes)


def _batch(arguments: tuple, axes: tuple, rule: Rule) -> tuple[jax.Array, int]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    value = jax.vmap(lambda value: value, axes[0], axis_size=size)(arguments[0])
    batched = jax.vmap(rule, (0, tuple(axes[1:]), tuple(axes[1:])))
    return _identity.bind(value, *arguments[1:], rule=batched), 0


_identity.def_impl(lambda value, *_, rule: value)
_identity.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_identity, lambda _, value, *__, rule: [value])
ad.primitive_jvps[_identity] = _jvp
batching.primitive_batchers[_identity] = _batch
