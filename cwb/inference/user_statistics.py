"""A user's statistic, applied to batches of distributions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cwb.arrays import is_concrete
from cwb.spaces.base import Distributions

Statistic = Callable[[Any], PyTree]


def for_each_item(statistic: Statistic) -> Callable[[Distributions], PyTree]:
    """Apply a user's function to a batch: all at once if JAX can trace it, else one by one.

    The function is never cached in compiled form, since it may read a variable that changes.
    """

    def as_floats(y: Distributions) -> PyTree:
        values = statistic(y)
        if values is None or isinstance(values, Distributions):
            raise TypeError(f"statistic must return numbers, got {type(values).__name__}")
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf, float), values, is_leaf=lambda v: isinstance(v, list)
        )

    def measure(batch: Distributions) -> PyTree:
        try:
            return jax.vmap(as_floats)(batch)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            if not is_concrete(batch):
                raise
        return in_turn(as_floats, batch)

    return measure


def in_turn(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """``jax.lax.map``, but a plain loop on concrete values, which compiles nothing anew."""
    if not is_concrete(items):
        return jax.lax.map(function, items)
    leaves, structure = jax.tree.flatten(jax.device_get(items))
    values = [
        function(jax.tree.unflatten(structure, jax.device_put(item)))
        for item in zip(*leaves, strict=True)
    ]
    stack = np.stack if is_concrete(values) else jnp.stack
    return jax.tree.map(lambda *parts: jnp.asarray(stack(parts)), *values)
