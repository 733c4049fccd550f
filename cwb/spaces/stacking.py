"""Single distributions, joined into one batch."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from cwb.arrays import namespace, to_device
from cwb.modules import replaced
from cwb.spaces.base import SPACES, Distributions, check_responses

Space = TypeVar("Space", bound=Distributions)


def stack(items: Iterable[Space]) -> Space:
    """Join distributions along a new first axis, which undoes iterating over a batch.

    Args:
        items: Distributions of one type and shape, on the same levels or grid and with the same
            names, bounds and scale. `Samples` of unequal size are padded. Sizes and units are kept
            if every item has them.

    >>> import cwb
    >>> stack([cwb.Quantiles([0, 1]), cwb.Quantiles([2, 4])])
    Quantiles(2, 2 levels)
    """
    items = list(items)
    if not items:
        raise ValueError("stack needs at least one distribution")
    for number, item in enumerate(items):
        if not isinstance(item, Distributions):
            raise TypeError(
                f"item {number} must be {SPACES}, got {type(item).__name__}; from_samples makes "
                "distributions from arrays"
            )
    for name in ("sizes", "units"):
        if any(getattr(item, name) is None for item in items):
            items = [replaced(item, **{name: None}) for item in items]
    items = type(items[0]).matched(items)
    for number, item in enumerate(items):
        if difference := _difference(items[0], item):
            raise ValueError(
                f"item {number}, {item!r}, differs from item 0, {items[0]!r}, in its {difference}"
            )
    return jax.tree.map(lambda *leaves: to_device(namespace(leaves).stack(leaves)), *items)


def is_distributions(given: Any) -> bool:
    """Whether it is a batch of distributions, or a list of single ones."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    return isinstance(first, Distributions)


def as_responses(y: Any, name: str = "y") -> Distributions:
    """A checked batch of responses, from a batch or from a list of single ones."""
    if isinstance(y, list | tuple) and is_distributions(y):
        y = stack(y)
    check_responses(y, name)
    return y


def _difference(first: Distributions, other: Distributions) -> str | None:
    if type(first) is not type(other):
        return "type"
    for name in (field.name for field in dataclasses.fields(first)):
        value = getattr(first, name)
        own, theirs = (
            [np.shape(leaf) if hasattr(leaf, "dtype") else leaf for leaf in jax.tree.leaves(each)]
            for each in (value, getattr(other, name))
        )
        if own != theirs:
            return f"shape of {name}" if hasattr(value, "dtype") else name.lstrip("_")
    return None
