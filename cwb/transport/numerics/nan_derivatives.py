"""The derivative of an answer that is NaN.

Failed items are blanked by a ``where``, whose derivative is a plausible zero. A product with NaN
would not do instead: in reverse mode it would spoil the derivatives of the items that are sound.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cwb.compiling import on_any_mesh
from cwb.transport.numerics.derivatives import with_derivative
from cwb.unconverged import noticed

P = ParamSpec("P")
T = TypeVar("T")


def nan_has_no_derivative(function: Callable[P, T]) -> Callable[P, T]:
    """Give each NaN that ``function`` returns a derivative of NaN, and leave the rest alone.

    It marks cwb's entry points, so it also makes them work `on_any_mesh`, and shows a study
    what they return.
    """

    @functools.wraps(function)
    def linked(*args: P.args, **options: P.kwargs) -> T:
        found = noticed(function(*args, **options))
        inputs = list(filter(_is_traced_float, jax.tree.leaves((args, options))))

        def link(leaf: Any) -> Any:
            return with_derivative(_rule, leaf, leaf, *inputs) if _is_traced_float(leaf) else leaf

        return jax.tree.map(link, found) if inputs else found

    return on_any_mesh(linked)


def without_derivative(values: T, subject: str) -> T:
    """``values``, for a computation that must raise if it is differentiated."""

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(f"{subject} has no derivative; use jax.lax.stop_gradient")

    def mark(leaf: Any) -> Any:
        return with_derivative(refuse, leaf, leaf) if _is_traced_float(leaf) else leaf

    return jax.tree.map(mark, values)


def with_nan_derivative(value: T, inputs: Any, is_used: Any) -> T:
    """``value``, whose derivative in the ``inputs`` is unknown: NaN if it ``is_used``, else 0."""
    if not (traced := list(filter(_is_traced_float, jax.tree.leaves(inputs)))):
        return value

    def rule(value: jax.Array, inputs: tuple, changes: tuple) -> jax.Array:
        return jnp.broadcast_to(inputs[0] * changes[1], value.shape)

    total = sum(leaf.sum() for leaf in traced)
    return with_derivative(rule, value, jnp.where(is_used, jnp.nan, 0), total)  # type: ignore


def _is_traced_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _rule(value: jax.Array, _: tuple, changes: tuple) -> jax.Array:
    own, *moved = changes
    kept = jnp.zeros_like(value) if own is None else own
    sums = [_spoil.bind(c).sum().astype(value.dtype) for c in moved if c is not None]
    if not sums:
        return kept
    spoilt = jnp.broadcast_to(functools.reduce(jnp.add, sums), value.shape)
    return jnp.where(jnp.isnan(value), _on_output.bind(spoilt), kept)


def _linear(name: str, function: Callable[[jax.Array], jax.Array], back: Callable) -> Primitive:
    """An elementwise ``function`` that JAX treats as linear, with the transpose ``back``."""
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda change: change)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    ad.deflinear2(primitive, lambda change, _: [back(change)])
    batching.defvectorized(primitive)
    return primitive


_spoil: Primitive = _linear(
    "nan_unless_zero", lambda c: jnp.where(c == 0, c, jnp.nan), lambda c: _spoil.bind(c)
)
# A NaN that comes back may be just zero times a failed item that the caller has masked.
_on_output = _linear(
    "failed_item", lambda c: c, lambda c: _spoil.bind(jnp.where(jnp.isnan(c), 0, c))
)
