"""What the statistics' records share: a status, a short repr, and NaN in place of a failure."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from cwb.arrays import AnyArray, is_concrete
from cwb.compiling import compiled
from cwb.result import Status

T = TypeVar("T")


class Record:
    """A statistic's answer. Its numbers are NaN unless its status is ``CONVERGED``."""

    status: jax.Array

    @property
    def converged(self) -> jax.Array:
        """Whether the input was usable and every solve behind the answer converged."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if name != "status"}
        parts = [f"{name}={_brief(value)}" for name, value in shown.items()]
        if is_concrete(self.status) and np.any(self.status):
            parts.append(Status(int(np.max(self.status))).name.lower())
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass_transform(frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """Make a subclass of `Record` an immutable pytree."""
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


@compiled()
def worst(*statuses: AnyArray) -> jax.Array:
    """One status for several batches of solves: the gravest."""
    return jnp.stack([jnp.max(status) for status in statuses]).max().astype(jnp.int32)


@compiled("status")
def status_if(flag: AnyArray, status: Status = Status.BAD_INPUT) -> jax.Array:
    """``status`` where ``flag`` is set, else ``CONVERGED``."""
    return jnp.where(flag, status.value, Status.CONVERGED.value).astype(jnp.int32)


@compiled()
def nan_if_failed(status: AnyArray, value: AnyArray) -> jax.Array:
    """``value``, with NaN wherever ``status``, which spans its leading axes, is a failure."""
    failed = jnp.reshape(status, jnp.shape(status) + (1,) * (jnp.ndim(value) - jnp.ndim(status)))
    return jnp.where(failed, jnp.nan, value)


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
