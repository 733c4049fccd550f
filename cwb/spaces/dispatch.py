"""What operations on any type of distribution need: its module, and checks on their input."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray
from cwb.spaces import bures, isotonic
from cwb.spaces.base import Distributions, invalid
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.quantiles import Quantiles


def replace_invalid(y: Any) -> tuple[Any, jax.Array]:
    """``y``, or a valid stand-in if any of it is invalid, and whether that was so."""
    bad = invalid(y).any()
    return jax.tree.map(lambda leaf: jnp.where(bad, 1, leaf), y), bad


def degenerate_rows(weights: AnyArray) -> AnyArray:
    """Which rows do not sum to 1 up to rounding, or are so large that rounding swamps the 1."""
    size, miss = abs(weights).sum(axis=-1), abs(weights.sum(axis=-1) - 1)
    resolved = size * np.finfo(weights.dtype).eps < 1e-3
    return ~((miss <= 1e-5 * (1 + size)) & (miss < 1e-3) & resolved)


def space_of(y: Distributions) -> Any:
    """The module that holds the geometry of ``y``'s type."""
    if isinstance(y, Quantiles):
        return isotonic
    if isinstance(y, Gaussians):
        return bures
    from cwb.spaces.entropic import comparisons

    return comparisons


def renamed(y: Distributions, names: tuple[str, ...] | None) -> Distributions:
    static = tuple(names if field == "names" else vars(y)[field] for field in y._static)
    return y.tree_unflatten(static, jax.tree.leaves(y))


def check_pair(a: Any, b: Any) -> None:
    if not isinstance(a, Distributions) or type(a) is not type(b):
        raise TypeError(
            "a and b must both be Quantiles, Gaussians or Densities, got "
            f"{type(a).__name__} and {type(b).__name__}; convert one with its to_* methods"
        )
    if a.dimension != b.dimension:
        raise ValueError(f"a has dimension {a.dimension}, but b has {b.dimension}")
