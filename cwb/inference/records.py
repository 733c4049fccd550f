"""What the statistics' records share: a status, a short repr, and NaN in place of a failure.

A statistic is written once for `namespace`, so a concrete call runs in NumPy and compiles nothing.
Its record goes to the device at the end.
"""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from cwb.arrays import AnyArray, as_host, as_jax, is_concrete, namespace
from cwb.result import Status

T = TypeVar("T")


class Record:
    """A statistic's answer. Its numbers are NaN unless its status is ``CONVERGED``."""

    status: jax.Array

    @property
    def converged(self) -> jax.Array:
        """Whether the input was usable and every solve behind the answer converged."""
        return as_jax(as_host(self.status) == Status.CONVERGED.value)

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if name != "status"}
        parts = [f"{name}={_brief(value)}" for name, value in shown.items()]
        if is_concrete(self.status) and (status := worst(self.status)):
            parts.append(Status(status).name.lower())
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass_transform(frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """Make a subclass of `Record` an immutable pytree."""
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def worst(*statuses: AnyArray) -> AnyArray:
    """One status for several batches of solves: the gravest."""
    xp = namespace(statuses)
    return xp.stack([xp.asarray(status).max() for status in statuses]).max().astype(np.int32)


def status_if(flag: AnyArray, status: Status = Status.BAD_INPUT) -> AnyArray:
    """``status`` where ``flag`` is set, else ``CONVERGED``."""
    return namespace(flag).where(flag, status.value, Status.CONVERGED.value).astype(np.int32)


def nan_if_failed(status: AnyArray, value: AnyArray) -> AnyArray:
    """``value``, with NaN wherever ``status``, which spans its leading axes, is a failure."""
    xp = namespace(status, value)
    failed = xp.asarray(status).reshape(status.shape + (1,) * (value.ndim - status.ndim))
    return xp.where(failed, np.nan, value)


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if value.size > 6 or not is_concrete(value):
        return f"<{' × '.join(map(str, value.shape))}>"
    text = np.array2string(
        np.asarray(value), separator=", ", formatter={"float_kind": "{:.5g}".format}
    )
    return " ".join(text.split())
